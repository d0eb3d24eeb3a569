"""Reading and writing records, whatever their format."""

from collections.abc import Callable, Iterable
from itertools import pairwise, zip_longest
from pathlib import Path
from typing import Any

import numpy as np
from dcio.formats import scn
from numpy.typing import NDArray

import ionchan.records.values as values
from ionchan.base import files
from ionchan.base.arrays import Floats
from ionchan.base.errors import InputError
from ionchan.records.formats import qub, scan, table, tac
from ionchan.records.formats.column_map import find_columns, trace_advice
from ionchan.records.formats.scan import LEVELS_TITLE
from ionchan.records.formats.sheets import Sheet, text_sheet, workbook_sheets
from ionchan.records.formats.signatures import trace_format
from ionchan.records.formats.titles import data_rows
from ionchan.records.groups import DwellLists
from ionchan.records.intervals import Intervals, assembled, clock
from ionchan.records.options import MILLISECONDS, ReadOptions, spelled
from ionchan.records.sampling import find_sampling
from ionchan.records.source import ReadIntervals

_ZIP = b"PK\x03\x04"
# How many rows of titles and headers a file at the limit may have besides.
_SPARE_ROWS = 1000

_ROWS_AT_ONCE = 100_000
# QuB's header needs a sampling interval, in ms, even if the durations are continuous.
_FINE = 0.001
# The largest amplitude is stored as this many of SCAN's units.
_FULL_SCALE = 30_000


def read(path: str | Path, **options: Any) -> Intervals:
    """Read an idealised record. Its format is told by its content, and then by its ending.

    Parameters
    ----------
    path : str or Path
    **options
        Any of the keywords below, which say what the file does not.
    time_unit : {"s", "ms", "us", "ns"}, optional
        The unit of the durations, if the file states none.
    format : str, optional
        ``"scan"``, ``"scan-text"``, ``"qub"``, ``"clampfit"``, ``"tac"`` or ``"table"``; or, for a
        table whose rows are not dwells, ``"samples"`` or ``"transitions"``.
    sheet, duration_column, class_column : str or int, optional
        A title, or a number from 1.
    open_levels : sequence of float or str, optional
        The levels, classes or labels that are open. By default, all but 0.
    threshold : float, optional
        In the file's unit. Amplitudes at or beyond it, away from zero, are open.
    unusable_levels : sequence of float or str, optional
        Those in which the channel was not seen, such as a dye's dark state.
    sampling : float or str, optional
        The time between rows that are samples, in seconds or as in ``"100 us"``.
    amplitudes : dict, optional
        From level to amplitude. Each measured amplitude takes the nearest level.

    Returns
    -------
    Intervals

    Examples
    --------
    >>> len(ionchan.read("demo.csv"))
    20000
    """
    return assembled(_columns(Path(path), ReadOptions.of(options)))


def _columns(path: Path, chosen: ReadOptions) -> ReadIntervals:
    with files.reading(path):
        head = _head(path)
        if head.startswith(_ZIP) and chosen.format not in ("scan", "qub", "tac"):
            with workbook_sheets(path, chosen.sheet) as sheets:
                return table.read(_only_table(sheets, chosen, path), chosen)
        if chosen.format == "scan" or (chosen.format is None and _is_scan(path, head)):
            return scan.read(path, chosen)
        _check_rows(path)
        with files.open_text(path) as stream:
            text = stream.read(20_000)
        if chosen.format == "qub" or (not chosen.format and qub.recognises(text, path, chosen)):
            return qub.read(path, chosen)
        if chosen.format == "tac" or (not chosen.format and tac.recognises(text, path)):
            return tac.read(path, chosen)
        chosen.refuse(str(path), "a text file", "sheet")
        with text_sheet(path) as sheet:
            return table.read(sheet, chosen)


def read_lists(open_path: str | Path, closed_path: str | Path, **options: Any) -> DwellLists:
    """Read open and closed dwells that are in no order, from text files or workbooks.

    Parameters
    ----------
    open_path, closed_path : str or Path
        Each has one column of durations. Or both name one file, with columns whose titles start
        with "open" and with "closed" or "shut".
    **options
        ``time_unit``, ``sheet`` and ``duration_column``, as for `read`.

    Returns
    -------
    DwellLists

    Examples
    --------
    >>> ionchan.write(ionchan.DwellLists([0.001, 0.003], [0.02]), "lists.csv")
    >>> ionchan.read_lists("lists.csv", "lists.csv").closed
    array([0.02])
    """
    chosen = ReadOptions.of(options)
    keys = ("format", "class_column", "open_levels", "unusable_levels", "threshold")
    chosen.refuse(str(open_path), "a list of dwells", *keys)
    opened = _read_list(Path(open_path), chosen, "open")
    closed = _read_list(Path(closed_path), chosen, "closed")
    if Path(open_path).samefile(closed_path) and np.array_equal(opened, closed):
        raise InputError(
            f"{open_path}: one column is given as both the open and the closed dwells. "
            "Give two files, or title two columns 'open' and 'closed'."
        )
    return DwellLists(opened, closed)


def _read_list(path: Path, options: ReadOptions, kind: str) -> NDArray[np.float64]:
    with files.reading(path):
        if _head(path).startswith(_ZIP):
            with workbook_sheets(path, options.sheet) as sheets:
                named = [s for s in sheets if f"sheet '{kind}" in s.name.casefold()]
                sheet = _only(named or [s for s in sheets if data_rows(s.head)] or sheets, path)
                return table.read_list(sheet, options, kind)
        options.refuse(str(path), "a text file", "sheet")
        _check_rows(path)
        with table.open_list(path, options) as sheet:
            return table.read_list(sheet, options, kind)


def _head(path: Path) -> bytes:
    """The first bytes of a file that is not empty, and not of a kind that we cannot read."""
    with path.open("rb") as stream:
        head = stream.read(4096)
    if not scan.recognises(head) and trace_format(path):
        raise InputError(f"{path}: {trace_advice(str(path))}")
    if path.suffix.lower() == ".xlsx" and _ZIP.startswith(head):
        raise InputError(f"{path}: is cut off. Copy it again.")
    return head


def _is_scan(path: Path, head: bytes) -> bool:
    """By content; or by ending, for a damaged file that is not text."""
    if scan.recognises(head):
        return True
    return path.suffix.lower() == ".scn" and (len(head) < 12 or b"\0\0" in head)


def _check_rows(path: Path) -> None:
    """Refuse a text file with too many rows, before any is parsed."""
    limit = values.MAX_INTERVALS + _SPARE_ROWS
    if path.stat().st_size < 2 * limit:
        return
    rows = 0
    with path.open("rb") as stream:
        while block := stream.read(1 << 22):
            codes = np.frombuffer(block, np.uint8)
            rows += int(np.count_nonzero(codes == 10) or np.count_nonzero(codes == 13))
            if rows > limit:
                raise InputError(
                    f"{path}: has more than {values.MAX_INTERVALS:,} rows, which is the limit. "
                    "Split it into several files."
                )


def _only_table(sheets: list[Sheet], options: ReadOptions, path: Path) -> Sheet:
    """The one sheet of a workbook that holds intervals."""

    def holds_intervals(sheet: Sheet) -> bool:
        try:
            find_columns(sheet, options)
        except InputError:
            # A long table that is not understood may still be the one that the user means.
            return len(data_rows(sheet.head)) >= 20
        return True

    if len(sheets) == 1:
        return sheets[0]
    return _only([sheet for sheet in sheets if holds_intervals(sheet)] or sheets, path)


def _only(sheets: list[Sheet], path: Path) -> Sheet:
    if len(sheets) > 1:
        names = ", ".join(sheet.name.removeprefix(f"{path}, sheet ") for sheet in sheets)
        raise InputError(f"{path}: has several sheets ({names}). Choose with {spelled('sheet')}.")
    return sheets[0]


def write(intervals: Intervals | DwellLists, path: str | Path) -> None:
    """Write a record, with its levels, amplitudes, segments and unusable marks.

    Parameters
    ----------
    intervals : Intervals or DwellLists
        Lists are written as two columns of a CSV.
    path : str or Path
        Its ending names the format: ``.csv`` (every digit), ``.dwt`` (QuB, with one amplitude for
        each level) or ``.scn`` (SCAN, seven digits). A failure leaves an existing file as it was.

    Examples
    --------
    >>> ionchan.write(ionchan.Intervals([0.002, 0.01], [True, False]), "short.dwt")
    >>> ionchan.read("short.dwt").duration
    array([0.002, 0.01 ])
    """
    path = Path(path)
    ending = path.suffix.lower()
    if isinstance(intervals, DwellLists):
        if ending != ".csv":
            raise InputError(f"{path}: lists have no order, which {ending} needs. Use .csv.")
        pairs = zip_longest(
            *(map(repr, x.tolist()) for x in vars(intervals).values()), fillvalue=""
        )
        files.write_text(path, "\n".join(["open_s,closed_s", *map(",".join, pairs), ""]))
        return
    if ending not in _WRITERS:
        raise InputError(
            f"{path}: its ending names no format that can be written. Use {', '.join(_WRITERS)}."
        )
    with files.replacing(path) as scratch:
        _WRITERS[ending](intervals, scratch)


def _csv(intervals: Intervals, path: Path) -> None:
    """Every digit. Each column beyond the first two appears where it says something."""
    amplitude = intervals.amplitude
    levelled = intervals.level.max() > 1 if amplitude is None else intervals.has_levels
    columns: dict[str, Callable[[slice], Iterable[str]]] = {}
    if levelled:
        columns["level"] = lambda rows: map(str, intervals.level[rows].tolist())
    else:
        columns["class"] = lambda rows: np.where(intervals.is_open[rows], "open", "closed").tolist()
    columns["duration_s"] = lambda rows: map(repr, intervals.duration[rows].tolist())
    if amplitude is not None:
        columns["amplitude"] = lambda rows: map(repr, amplitude[rows].tolist())
    if intervals.segment[-1] > 0:
        columns["segment"] = lambda rows: map(str, (intervals.segment[rows] + 1).tolist())
    if not intervals.usable.all():
        columns["usable"] = lambda rows: np.where(intervals.usable[rows], "true", "false").tolist()
    with path.open("w", encoding="utf-8", newline="\n") as stream:
        stream.write(",".join(columns) + "\n")
        for start in range(0, len(intervals), _ROWS_AT_ONCE):
            cells = [column(slice(start, start + _ROWS_AT_ONCE)) for column in columns.values()]
            stream.write("\n".join(map(",".join, zip(*cells, strict=True))) + "\n")


def _qub(intervals: Intervals, path: Path) -> None:
    """Levels as classes, under whole headers. `formats.qub` explains their leading zeros."""
    if np.abs(intervals.duration).max() > 1e300:
        raise InputError(f"{intervals.source.name}: a duration is too long for QuB. Write a CSV.")
    step, times = find_sampling(intervals), clock(intervals) * MILLISECONDS.per_second
    sampling = _decimal(_FINE if step is None else step * MILLISECONDS.per_second)
    means, spreads = _level_amplitudes(intervals)
    if np.abs(means[0]) > np.abs(means[1:]).min():
        # A reader would take the class that is nearest to zero for the closed one.
        means -= means[0]
    classes = " ".join(f"{m:.7g} {s:.7g}" for m, s in zip(means, spreads, strict=True))
    bounds = np.union1d(intervals.segment_offsets, np.flatnonzero(~intervals.usable) + 1)
    with path.open("w", encoding="ascii", newline="\n") as stream:
        for count, (start, end) in enumerate(pairwise(bounds.tolist()), start=1):
            unusable = "0" * (not intervals.usable[end - 1])
            continued = "0" * bool(
                start and intervals.segment[start] == intervals.segment[start - 1]
            )
            stream.write(
                f"Segment: {count} Dwells: {end - start} Sampling(ms): {unusable}{sampling} "
                f"Start(ms): {continued}{_decimal(times[start])} "
                f"ClassCount: {len(means)} {classes}\n"
            )
            for first in range(start, end, _ROWS_AT_ONCE):
                rows = slice(first, min(first + _ROWS_AT_ONCE, end))
                durations = _milliseconds(intervals.duration[rows]).tolist()
                pairs = zip(intervals.level[rows].tolist(), durations, strict=True)
                stream.writelines(f"{level}\t{duration!r}\n" for level, duration in pairs)


def _scan(intervals: Intervals, path: Path) -> None:
    """Version -103, with segments as sweeps. SCAN has no levels, so amplitudes stand for them."""
    if np.abs(intervals.duration).max() > float(np.finfo(np.float32).max) / 1000:
        raise InputError(f"{intervals.source.name}: a duration is too long for SCAN. Write a CSV.")
    flags = np.zeros(len(intervals), np.int8)
    flags[~intervals.usable] = scn.FLAG_UNUSABLE
    bounds = intervals.segment_offsets
    if len(bounds) > 2:
        flags[bounds[:-1]] |= scn.FLAG_SWEEP_FIRST
        flags[bounds[1:] - 1] |= scn.FLAG_SWEEP_LAST
    means, _ = _level_amplitudes(intervals)
    sizes, amplitude = np.abs(means - means[0]), intervals.amplitude
    if amplitude is None or not np.all(np.diff(sizes) > 0) or len(sizes) > len(intervals) / 4:
        scn.write(path, intervals.duration, intervals.level, flags, title=LEVELS_TITLE)
        return
    current = (means[intervals.level] if len(means) > 2 else amplitude) - means[0]
    unit = float(np.float32(np.abs(current).max() / _FULL_SCALE))
    stored = np.rint(current / unit)
    stored = np.where(stored == 0, np.sign(means[1] - means[0]), stored) * intervals.is_open
    scn.write(path, intervals.duration, stored, flags, calfac=unit, title="written by ionchan")


def _level_amplitudes(intervals: Intervals) -> tuple[Floats, Floats]:
    """Each level's median amplitude and their spread; or else its number and 0."""
    count = max(int(intervals.level.max()) + 1, 2)
    means, spreads = np.arange(count, dtype=float), np.zeros(count)
    if intervals.amplitude is not None:
        present = np.unique(intervals.level)
        members = [intervals.amplitude[intervals.level == level] for level in present]
        means = np.interp(means, present, [np.median(values) for values in members])
        spreads[present] = [np.std(values - values[0]) for values in members]
    return means, spreads


def _milliseconds(durations: Floats) -> Floats:
    """In ms, without the stray last digit that multiplying can leave."""
    exact = durations * MILLISECONDS.per_second
    with np.errstate(over="ignore", invalid="ignore"):
        short = np.round(exact, 9)
    return np.where(MILLISECONDS.to_seconds(short) == durations, short, exact)


def _decimal(value: float) -> str:
    return np.format_float_positional(value, precision=12, fractional=False, trim="-")


_WRITERS = {".csv": _csv, ".scn": _scan, ".dwt": _qub}
