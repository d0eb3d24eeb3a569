"""From the text of cells to numbers, with errors that name the row.

A column is parsed a batch of rows at a time, and its parser remembers enough to check the whole.
"""

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ionchan.base.errors import InputError
from ionchan.records.levels import Kind, Levels, classify, with_unusable
from ionchan.records.options import ReadOptions, TimeUnit, spelled

TRUTHS = {"true": 1.0, "yes": 1.0, "1": 1.0, "1.0": 1.0, "1,0": 1.0}
TRUTHS |= {"false": 0.0, "no": 0.0, "0": 0.0, "0.0": 0.0, "0,0": 0.0}
CLASS_WORDS = dict.fromkeys(["open", "opened", "opening", "o", "true", "yes"], 1.0)
CLASS_WORDS |= dict.fromkeys(["closed", "close", "closing", "shut", "c", "false", "no"], 0.0)

_PLAIN = re.compile(r"[-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,'’ \xa0\u202f])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?")
_WITH_UNIT = re.compile(
    r"(.*[\d.])[ \xa0\u202f]*([mnuµμ]?s(?:ec)?|[pnf]a)", re.IGNORECASE | re.DOTALL
)
# East Asian keyboards type full-width forms of ASCII.
_AS_ASCII = {code + 0xFEE0: code for code in range(0x21, 0x7F)} | {ord("−"): ord("-")}

# What could be a decimal fraction or a whole number of thousands.
_AMBIGUOUS = re.compile(r"\s*[-+]?[1-9]\d{0,2}[.,]\d{3}\s*")


def bare(cell: str) -> str:
    """A number's text with no padding, typographic minus or thousands separators."""
    text = cell.strip().strip("\u200b\ufeff\x1a").translate(_AS_ASCII)
    if not _PLAIN.fullmatch(text) and (grouped := _GROUPED.fullmatch(text)):
        return text.replace(grouped[1], "")
    return text


def number(cell: str) -> float | None:
    """The finite number in a cell, written with a decimal point or comma, or else None."""
    text = bare(cell)
    value = float(text.replace(",", ".")) if _PLAIN.fullmatch(text) else math.inf
    return value if math.isfinite(value) else None


def quantity(cell: str) -> tuple[str, str]:
    """A cell's number and its unit of time or current, as in ``0.171 ms``; or the cell and ""."""
    match = _WITH_UNIT.fullmatch(cell.strip()) if len(cell) < 100 else None
    return (match[1], match[2].casefold()) if match and number(match[1]) is not None else (cell, "")


def time_unit(cell: str) -> TimeUnit | None:
    """The unit of a cell that holds a time with one."""
    unit = quantity(cell)[1]
    return TimeUnit.of(unit) if "s" in unit else None


def word(cell: str) -> str:
    """A cell in lower case, with no padding."""
    return cell.strip().translate(_AS_ASCII).casefold()


def is_value(cell: str) -> bool:
    """Whether a cell holds a number or the name of a class."""
    return word(cell) in CLASS_WORDS or number(cell) is not None or bool(quantity(cell)[1])


def is_failed_number(cell: str) -> bool:
    """Whether a cell holds NaN, infinity or a spreadsheet's error."""
    return bool(re.fullmatch(r"[-+]?(nan|inf|infinity)|[#<]?n/?a>?|#\S+[!?]", word(cell)))


class ColumnParser:
    """A column of one file, which holds ``what``."""

    def __init__(self, name: str, what: str) -> None:
        self.name = name
        self.what = what

    def parse(self, cells: Sequence[str], rows: Sequence[int]) -> NDArray[Any]:
        """The values of some cells, which lie in the numbered ``rows``."""
        raise NotImplementedError

    def finish(self) -> None:
        """Refuse what only the whole column shows to be wrong."""

    def error(self, row: int, cell: str, expected: str) -> InputError:
        """The error for a cell that is not what was expected."""
        place = f"{self.name}, row {row}: the {self.what}"
        if not cell.strip():
            return InputError(
                f"{place} is missing. Fill it in or delete the row; if the file is cut off, "
                "copy it again."
            )
        return InputError(
            f"{place} is {cell.strip()[:40]!r}, which is not {expected}. "
            "Correct it or delete the row."
        )


class NumberColumn(ColumnParser):
    """Finite numbers, all with one decimal mark. ``delimiter`` hints at which mark is usual."""

    def __init__(self, name: str, what: str, delimiter: str | None = None) -> None:
        super().__init__(name, what)
        self._usual_mark = "," if delimiter == ";" else "."
        self._delimiter = delimiter
        self._first_with: dict[str, tuple[int, str]] = {}
        self._surely_decimal = False
        self._has_whole_numbers = False

    def parse(self, cells: Sequence[str], rows: Sequence[int]) -> NDArray[Any]:
        text = "\n".join(cells)
        values = _floats(text, cells)
        if values is None:
            for row, cell in zip(rows, cells, strict=True):
                if number(cell) is None:
                    raise self.error(row, cell, "a finite number")
            cells = [bare(cell) for cell in cells]
            text = "\n".join(cells)
            values = np.array(text.replace(",", ".").split("\n"), dtype=np.float64)
        for mark in ".,":
            if mark in text and mark not in self._first_with:
                marked = (pair for pair in zip(rows, cells, strict=True) if mark in pair[1])
                self._first_with[mark] = next(marked)
        if self._first_with and not self._surely_decimal:
            marked_cells = (cell for cell in cells if "." in cell or "," in cell)
            self._surely_decimal = not all(map(_AMBIGUOUS.fullmatch, marked_cells))
        self._has_whole_numbers |= text.count(".") + text.count(",") < len(cells)
        return values

    def finish(self) -> None:
        if len(self._first_with) == 2:
            (row, cell), (later_row, later) = sorted(self._first_with.values())
            raise InputError(
                f"{self.name}, row {later_row}: the {self.what} is '{later.strip()}', but in row "
                f"{row} it is '{cell.strip()}'. Use one decimal mark, and no thousands separator."
            )
        for mark, (row, cell) in self._first_with.items():
            doubtful = self._has_whole_numbers or mark == self._delimiter
            if mark != self._usual_mark and doubtful and not self._surely_decimal:
                raise InputError(
                    f"{self.name}, row {row}: in the {self.what} '{cell.strip()}', the '{mark}' "
                    "could mark decimals or thousands. Save the file with no thousands "
                    "separator, or with another number of decimals."
                )


class TimeColumn(NumberColumn):
    """Times in ``unit``. If the first cell has a unit, ``in_cells``, each must have its own."""

    def __init__(
        self,
        name: str,
        what: str,
        delimiter: str | None,
        unit: TimeUnit | None,
        in_cells: TimeUnit | None,
    ) -> None:
        super().__init__(name, what, delimiter)
        self._unit = in_cells and unit

    def parse(self, cells: Sequence[str], rows: Sequence[int]) -> NDArray[Any]:
        if self._unit is None:
            return super().parse(cells, rows)
        scales = []
        for row, cell in zip(rows, cells, strict=True):
            if (unit := time_unit(cell)) is None:
                raise self.error(row, cell, "a time with its unit, as the first is")
            scales.append(self._unit.per_second / unit.per_second)
        return super().parse([quantity(cell)[0] for cell in cells], rows) * np.array(scales)


class AmplitudeColumn(NumberColumn):
    """Amplitudes beside levels. A record does without them, so what is no number becomes NaN."""

    def parse(self, cells: Sequence[str], rows: Sequence[int]) -> NDArray[Any]:
        values = _floats("\n".join(cells), cells)
        if values is None:
            return np.array([number(quantity(cell)[0]) for cell in cells], dtype=np.float64)
        return values


class UnknownColumn(ColumnParser):
    """The state after each dwell. The values say where it is unknown, as at a segment's end."""

    def parse(self, cells: Sequence[str], rows: Sequence[int]) -> NDArray[Any]:
        unknown = {cell: not word(cell) or is_failed_number(cell) for cell in set(cells)}
        return np.fromiter(map(unknown.__getitem__, cells), bool, len(cells))


class LevelColumn(NumberColumn):
    """Levels, amplitudes, the words open and closed, or labels of which the user names the open."""

    def __init__(
        self, name: str, what: str, options: ReadOptions, delimiter: str | None = None
    ) -> None:
        super().__init__(name, what, delimiter)
        self._options = options
        self._open_labels = {x for x in options.open_levels or () if isinstance(x, str)}
        self._dark_labels = {x for x in options.unusable_levels or () if isinstance(x, str)}
        self._labels: set[str] = set()
        self._in_words: bool | None = None
        self._unit = ""

    def parse(self, cells: Sequence[str], rows: Sequence[int]) -> NDArray[Any]:
        if self._in_words is None:
            self._unit = quantity(cells[0])[1]
            self._in_words = bool(self._open_labels) or number(quantity(cells[0])[0]) is None
        if not self._in_words:
            if self._unit:
                pairs = zip(cells, map(quantity, cells), strict=True)
                cells = [text if unit == self._unit else cell for cell, (text, unit) in pairs]
            return super().parse(cells, rows)
        meanings = {}
        for cell in dict.fromkeys(cells):
            label = word(cell)
            self._labels.add(label)
            if label in self._dark_labels:
                meanings[cell] = -1.0
            elif self._open_labels and label:
                meanings[cell] = float(label in self._open_labels)
            elif label in CLASS_WORDS:
                meanings[cell] = CLASS_WORDS[label]
            else:
                raise self._unknown(rows[cells.index(cell)], cell)
        return np.fromiter(map(meanings.__getitem__, cells), np.int16, len(cells))

    def classify(self, values: NDArray[Any], kind: Kind = "unknown") -> Levels:
        """The levels that the parsed values mean."""
        if not self._in_words:
            return classify(values, self._options, self.name, kind)
        if absent := sorted(self._open_labels - self._labels):
            raise InputError(
                f"{self.name}: no {self.what} is '{absent[0]}', which {spelled('open_levels')} "
                f"names. Choose among: {', '.join(sorted(self._labels)[:8])}."
            )
        if not self._open_labels:
            self._options.refuse(self.name, "classes in words", "open_levels", "threshold")
        dark = values < 0
        if dark.all():
            raise InputError(f"{self.name}: {spelled('unusable_levels')} leaves no interval.")
        return with_unusable(Levels(values[~dark]), dark) if dark.any() else Levels(values)

    def _unknown(self, row: int, cell: str) -> InputError:
        if self._labels - {word(cell)} or not cell.strip():
            return self.error(row, cell, "'open' or 'closed'")
        error = self.error(row, cell, "'open', 'closed' or a number")
        return InputError(f"{error} For other labels, list the open in {spelled('open_levels')}.")


class TruthColumn(ColumnParser):
    """True or false, yes or no, 1 or 0."""

    def parse(self, cells: Sequence[str], rows: Sequence[int]) -> NDArray[Any]:
        meanings = {}
        for cell in dict.fromkeys(cells):
            if word(cell) not in TRUTHS:
                raise self.error(rows[cells.index(cell)], cell, "true or false")
            meanings[cell] = TRUTHS[word(cell)]
        return np.fromiter(map(meanings.__getitem__, cells), bool, len(cells))


class FlagColumn(NumberColumn):
    """SCAN's flags, which are one byte each."""

    def parse(self, cells: Sequence[str], rows: Sequence[int]) -> NDArray[Any]:
        values = super().parse(cells, rows)
        wrong = (values != np.rint(values)) | (values < -128) | (values > 255)
        if wrong.any():
            raise self.error(rows[wrong.argmax()], cells[wrong.argmax()], "one of SCAN's flags")
        return values.astype(np.int16)


class LabelColumn(ColumnParser):
    """Labels of segments. The values say where the label changes."""

    _last: str | None = None

    def parse(self, cells: Sequence[str], rows: Sequence[int]) -> NDArray[Any]:
        codes = {self._last: 0}
        coded = {}
        for cell in dict.fromkeys(cells):
            if not word(cell) or is_failed_number(cell):
                raise self.error(rows[cells.index(cell)], cell, "a label")
            coded[cell] = codes.setdefault(word(cell), len(codes))
        self._last = word(cells[-1])
        labels = np.fromiter(map(coded.__getitem__, cells), np.int32, len(cells))
        return np.diff(labels, prepend=0) != 0


def _floats(text: str, cells: Sequence[str]) -> NDArray[np.float64] | None:
    """The cells as floats, if all are plain finite numbers. ``text`` holds one on each line."""
    try:
        plain = text.replace(",", ".").split("\n") if "," in text else cells
        values = np.fromiter(map(float, plain), np.float64)
    except ValueError:
        return None
    sound = len(values) == len(cells) and "_" not in text and np.isfinite(values).all()
    return values if sound else None
