"""Telling a file's format from its first bytes and its ending."""

import re
from pathlib import Path

from ionchan.base import files
from ionchan.base.errors import InputError

_HDF5 = b"\x89HDF\r\n\x1a\n"
_AS_TRACE = "Export the trace as text, with columns of time and current."

# Formats of traces: what a file begins with, and its endings.
_TRACES = {
    "ABF": (rb"ABF[ 2].{0,12}\0", (".abf",)),
    "AxoGraph": (rb"(AxGr|axgx)\0", (".axgd", ".axgx")),
    "Consam": (rb"[\xe9\xea]\x03", (".ssd",)),
    "Elements": (rb"(\xef\xbb\xbf)?EDH Version", (".edh",)),
    "HEKA": (rb"DAT[12]\0", ()),
    "Igor": (None, (".ibw",)),
    "Igor text": (rb"(\xef\xbb\xbf)?IGOR[ \t]*[\r\n]", ()),
    "MATLAB": (rb"MATLAB \d\.\d MAT-file", (".mat",)),
    "NumPy": (rb"\x93NUMPY", (".npy", ".npz")),
    "NWB": (re.escape(_HDF5), (".nwb",)),
    "WinWCP": (rb"VER=.*\nNB[AD]=", (".wcp",)),
    "WinEDR": (rb"VER=.*\nYCF0=", (".edr",)),
}
# Formats that we know and cannot read: the same, and what to do instead.
_UNREADABLE = {
    "an old or encrypted Excel workbook": (rb"\xd0\xcf\x11\xe0", (), "Save it as .xlsx or as CSV."),
    "compressed": (rb"\x1f\x8b\x08|7z\xbc\xaf|Rar!\x1a", (), "Unpack it first."),
    "one of QuB's own files": (
        None,
        (".qdf", ".qsf", ".ldt"),
        "In QuB, export its idealisation as .dwt, or its current as text.",
    ),
    "an SQLite database, as MOSAIC writes": (
        rb"SQLite format 3\0",
        (),
        "Export its table of events as CSV.",
    ),
    "an Igor experiment": (None, (".pxp", ".uxp"), "In Igor, save the wave as .ibw or .itx."),
    "from HEKA's Pulse": (rb"DATA\0", (), "Export the series as ASCII, Igor or MATLAB."),
    "one of HEKA's lists of sweeps": (rb"eerT", (".pul", ".pgf"), "Give the .dat file beside it."),
    "from pCLAMP 5 or earlier": (rb"CLPX|FTCX", (), "In Clampfit, save it as ABF."),
    "from CED's Spike2 or Signal": (rb"CEDFILE", (".smr", ".smrx", ".cfs"), _AS_TRACE),
    "from LabVIEW": (rb"TDSm", (".tdms",), _AS_TRACE),
    "from LabChart": (None, (".adicht",), _AS_TRACE),
    "from Bruxton's Acquire": (None, (".acquire",), _AS_TRACE),
    "an Origin project": (rb"CPYU?A ", (".opj", ".opju"), "Export the worksheet as CSV."),
}


def trace_format(path: Path) -> str | None:
    """The name of a file's format if only traces have that format, or else None.

    An empty file is refused, and so is a format that we know and cannot read.
    """
    with files.reading(path), path.open("rb") as stream:
        head = stream.read(4096)
    if not head:
        raise InputError(f"{path}: is empty. Save or copy it again.")
    is_binary = b"\0" in head and not files.is_wide_text(head)
    ending = path.suffix.lower()
    for kind, (mark, _) in _TRACES.items():
        if mark and re.match(mark, head, re.DOTALL):
            return "MATLAB" if kind == "NWB" and ending == ".mat" else kind
    for what, (mark, endings, remedy) in _UNREADABLE.items():
        if (mark and re.match(mark, head)) or (is_binary and ending in endings):
            raise InputError(f"{path}: is {what}, which ionchan cannot read. {remedy}")
    if ending == ".dat" and elements_header(path).is_file():
        return "Elements"
    # A table of text that only has the ending of a binary format is a table.
    if b"\0" in head or ending == ".edh" or re.match(rb"[A-Z]+=", head):
        return next((kind for kind, (_, endings) in _TRACES.items() if ending in endings), None)
    return None


def elements_header(path: Path) -> Path:
    """The header that would go with one of Elements' numbered data files."""
    return path.with_name(re.sub(r"_\d+$", "", path.stem) + ".edh")
