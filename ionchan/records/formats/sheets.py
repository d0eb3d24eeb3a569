"""Text files, workbooks and DataFrames, each as one stream of rows of text."""

import csv
import re
import statistics
import warnings
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import Any

from ionchan.base import files
from ionchan.base.errors import InputError, suggestion
from ionchan.records.formats.cells import is_value

Row = list[str]
SPACES = " "

# How many rows are searched for the titles, and used to tell what the columns hold.
_HEAD = 500
_ROWS_AT_ONCE = 4096
# A unit belongs to the number before it.
_SPACED_UNIT = re.compile(r"(?<=\d) ([mnuµμ]?s|[pnf]A)(?!\S)")
_DELIMITERS = ("\t", ";", ",", "|", SPACES)


@dataclass(frozen=True)
class Sheet:
    """The first rows of a table, and the rest, which can be read once.

    Empty rows are kept, so that rows are counted as the user's editor counts them.
    """

    name: str
    head: list[Row]
    rest: Iterator[Row]
    delimiter: str | None = None
    ends_in_mid_line: bool = False
    first_row: int = 1

    def batches(self, start: int) -> Iterator[tuple[range, list[Row]]]:
        """The rows from index ``start`` on, some thousands at a time, with their numbers."""
        rows = chain(self.head[start:], self.rest)
        number = self.first_row + start
        while batch := list(islice(rows, _ROWS_AT_ONCE)):
            yield range(number, number + len(batch)), batch
            number += len(batch)


@contextmanager
def text_sheet(path: Path, delimiters: tuple[str, ...] = _DELIMITERS) -> Iterator[Sheet]:
    """A text file, split at whichever of ``delimiters`` gives the most values in a typical row."""
    with files.open_text(path) as stream:
        lines = list(islice(stream, _HEAD))
        scores = {candidate: _values_per_row(lines, candidate) for candidate in delimiters}
        # Spaces and commas also occur within numbers and notes; tabs and semicolons do not.
        sure = [candidate for candidate in "\t;" if scores.get(candidate, 0) >= 2]
        delimiter = max(sure or delimiters, key=scores.__getitem__)
        rows = _split(chain(lines, stream), delimiter, str(path))
        yield Sheet(str(path), list(islice(rows, _HEAD)), rows, delimiter, _ends_in_mid_line(path))


@contextmanager
def workbook_sheets(path: Path, choice: str | int | None) -> Iterator[list[Sheet]]:
    """The chosen sheet of an .xlsx workbook, or else all that are not empty."""
    import openpyxl

    # Given a stream, openpyxl does not judge the file by its ending.
    with files.reading(path), path.open("rb") as stream, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")
        with _workbook_errors(path):
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        with closing(book):
            sheets = []
            for page in _chosen(book.worksheets, choice, path):
                rows = _workbook_rows(page, path)
                head = list(islice(rows, _HEAD))
                if any(map(any, head)):
                    sheets.append(Sheet(f"{path}, sheet '{page.title}'", head, rows))
            if not sheets:
                raise InputError(
                    f"{path}: is empty. Check that it is the file and sheet you meant."
                )
            yield sheets


def frame_sheet(frame: Any) -> Sheet:
    """A DataFrame as a sheet, with its column names as row 0."""
    if not (hasattr(frame, "columns") and hasattr(frame, "iloc")):
        raise InputError(
            f"A {type(frame).__name__} is not a DataFrame. For arrays, use Intervals.from_arrays."
        )

    def rows() -> Iterator[Row]:
        yield [title if isinstance(title, str) else "" for title in frame.columns]
        for start in range(0, len(frame), _ROWS_AT_ONCE):
            for row in frame.iloc[start : start + _ROWS_AT_ONCE].to_numpy(object).tolist():
                yield list(map(str, row))

    stream = rows()
    return Sheet("the DataFrame", list(islice(stream, _HEAD)), stream, first_row=0)


def _ends_in_mid_line(path: Path) -> bool:
    with path.open("rb") as stream:
        stream.seek(max(path.stat().st_size - 4, 0))
        return not stream.read().rstrip(b"\0\x1a").endswith((b"\n", b"\r"))


def _split(lines: Iterable[str], delimiter: str, name: str) -> Iterator[Row]:
    if delimiter == SPACES:
        yield from map(_words, lines)
        return
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = 0
    try:
        for row in reader:
            line += 1
            if reader.line_num != line:
                _check_quotes(row, delimiter, f"{name}, row {line}")
                line = reader.line_num
            yield row
    except csv.Error as error:
        raise _open_quote(f"{name}, row {line + 1}") from error


def _words(line: str) -> Row:
    if '"' not in line:
        return _SPACED_UNIT.sub(r"\1", line).split() if "s" in line or "A" in line else line.split()
    return [quoted or bare for quoted, bare in re.findall(r'"([^"]*)"|(\S+)', line)]


def _check_quotes(row: Row, delimiter: str, place: str) -> None:
    """Refuse a cell of several lines in which a stray quotation mark has swallowed rows."""
    for cell in row:
        for line in cell.split("\n")[1:]:
            if any(map(is_value, line.split(delimiter))):
                raise _open_quote(place)


def _open_quote(place: str) -> InputError:
    return InputError(
        f"{place}: a cell runs on over the rows below, or is far too long. Look for a quotation "
        'mark (") that is not closed, and remove it.'
    )


def _values_per_row(lines: list[str], delimiter: str) -> float:
    counts = []
    for line in lines[-100:] if any(map(str.strip, lines[-100:])) else lines:
        if re.search(r"\d", line):
            try:
                cells = next(_split([line[:4096]], delimiter, ""))
            except InputError:
                continue
            counts.append(sum(map(is_value, cells)) + 0.5 * (len(cells) > 1))
    return statistics.median_high(counts) if counts else 0


def _chosen(pages: list[Any], choice: str | int | None, path: Path) -> list[Any]:
    if choice is None:
        return pages
    wanted = str(choice).strip().casefold()
    named = [page for page in pages if page.title.strip().casefold() == wanted]
    if named and isinstance(choice, str):
        return named[:1]
    if wanted.isdecimal() and 1 <= int(wanted) <= len(pages):
        return [pages[int(wanted) - 1]]
    titles = [page.title for page in pages]
    raise InputError(f"{path}: has no sheet '{choice}'. {suggestion(str(choice), titles)}")


def _workbook_rows(page: Any, path: Path) -> Iterator[Row]:
    with _workbook_errors(path):
        # Some programs state too small a size, at which openpyxl would stop.
        page.reset_dimensions()
        for row in page.iter_rows(values_only=True):
            yield ["" if cell is None else str(cell) for cell in row]


@contextmanager
def _workbook_errors(path: Path) -> Iterator[None]:
    # A damaged workbook fails in zipfile, zlib, the XML parser or openpyxl, each in its own way.
    try:
        yield
    except Exception as error:
        raise InputError(
            f"{path}: is not a readable .xlsx workbook; it may be cut off or damaged. "
            "Save it again as .xlsx or as CSV."
        ) from error
