"""The cells of a table's columns in use, with no row of data left out in silence."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, pairwise
from operator import itemgetter

from ionchan.base.errors import InputError
from ionchan.records.formats.column_map import ColumnMap
from ionchan.records.formats.sheets import Row, Sheet
from ionchan.records.formats.titles import is_comment, is_sum

_INTERVAL_ROLES = ("duration", "level", "start", "end", "time")
_CLOSING_ROWS = 20


@dataclass
class Rows:
    """Iterates over batches of row numbers and of cells by role.

    Rows that hold no interval are passed over, and counted in ``notes`` unless they are empty.
    """

    sheet: Sheet
    column_map: ColumnMap
    notes: list[int] = field(default_factory=list)

    def __iter__(self) -> Iterator[tuple[Sequence[int], dict[str, list[str]]]]:
        columns = self.column_map.columns
        width = max(columns.values()) + 1
        key = next(role for role in _INTERVAL_ROLES if role in columns)
        titled = self.column_map.title(key).role is not None
        ending: list[int] = []
        last: tuple[int, Row] = (0, [])
        numbers: Sequence[int]
        for numbers, rows in self._batches():
            lengths = set(map(len, rows))
            regular = (
                min(lengths) >= width
                and all(map(str.strip, map(itemgetter(columns[key]), rows)))
                and "#" not in "".join(map(itemgetter(0), rows))
            )
            ending = [*ending, *map(len, rows[-3:])][-3:]
            last = (numbers[-1], rows[-1])
            if (
                self.sheet.delimiter == ","
                and titled
                and max(lengths) > len(self.column_map.titles)
            ):
                self._check_commas(numbers, rows)
            if not regular:
                numbers, rows = self._sifted(numbers, rows, width)
            if rows:
                yield numbers, {role: list(map(itemgetter(i), rows)) for role, i in columns.items()}
        cut_short = len(ending) == 3 and ending[2] < ending[1] == ending[0]
        if self.sheet.ends_in_mid_line and cut_short and any(last[1][columns[key] :][:1]):
            raise InputError(
                f"{self.sheet.name}, row {last[0]}: the file ends in the middle of this row, so it "
                "is cut off. Copy it again, or delete the row."
            )

    @property
    def _telling(self) -> list[int]:
        """The columns of which a row of data fills at least one."""
        columns = self.column_map.columns.items()
        return [i for role, i in columns if role in _INTERVAL_ROLES or role.startswith("trace")]

    def _batches(self) -> Iterator[tuple[Sequence[int], list[Row]]]:
        """The sheet's batches, less the rows of sums that close the table."""
        batches = self.sheet.batches(self.column_map.start)
        telling = self._telling
        for (numbers, rows), (_, following) in pairwise(chain(batches, [(range(0), [])])):
            kept = len(rows)
            if len(following) < _CLOSING_ROWS:
                for index in range(len(rows) - 1, -1, -1):
                    row = rows[index]
                    if is_sum(row) or any(is_sum(row[i : i + 1]) for i in telling):
                        self.notes.append(numbers[index])
                        kept = index
                    elif any(map(str.strip, row)):
                        break
            if kept:
                yield numbers[:kept], rows[:kept]

    def details(self) -> tuple[str, ...]:
        """What was read and what was passed over, once all the rows have been."""
        details = [self.column_map.describe()]
        if self.column_map.start:
            details.append(f"intervals start in row {self.column_map.start + self.sheet.first_row}")
        if self.notes:
            details.append(
                f"rows with notes and no interval, passed over: {len(self.notes):,}, "
                f"from row {min(self.notes)}"
            )
        return tuple(details)

    def _sifted(
        self, numbers: Sequence[int], rows: list[Row], width: int
    ) -> tuple[list[int], list[Row]]:
        telling = self._telling
        kept_numbers, kept = [], []
        for number, row in zip(numbers, rows, strict=True):
            row += [""] * (width - len(row))
            if any(row[i].strip(" \t\xa0\x1a") for i in telling) and not is_comment(row):
                kept_numbers.append(number)
                kept.append(row)
            elif any(cell.strip(" \t\xa0\x1a") for cell in row):
                self.notes.append(number)
        return kept_numbers, kept

    def _check_commas(self, numbers: Sequence[int], rows: list[Row]) -> None:
        """Refuse a row that is longer than the titles because a decimal comma split a number."""
        for number, row in zip(numbers, rows, strict=True):
            if len(row) <= len(self.column_map.titles):
                continue
            for role in ("duration", "start"):
                index = self.column_map.columns.get(role, len(row))
                pair = [cell.strip() for cell in row[index : index + 2]]
                if len(pair) == 2 and pair[0].lstrip("-").isdigit() and pair[1][:1].isdigit():
                    raise InputError(
                        f"{self.sheet.name}, row {number}: has more cells than there are titles, "
                        f"so '{','.join(pair)}' may be one number with a decimal comma. Use "
                        "decimal points, or semicolons between columns, or title every column."
                    )
