"""Reading users' text, and writing files so that a failure loses nothing."""

import codecs
import hashlib
import itertools
import os
import re
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, TextIO

from ionchan.base.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

_BLOCK = 1 << 20
_LOCK = ".ionchan.lock"
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x1f]")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Code pages that do not keep the micro sign at 0xB5, as the Windows and Macintosh ones do.
_MICRO_SIGNS = {"cp850": b"\xe6", "cp932": b"\x83\xca", "gbk": b"\xa6\xcc", "cp949": b"\xa5\xec"}
# What Western text is unlikely to give when it is read as Shift-JIS: two Japanese characters in a
# row, a Greek letter, or a wide space or minus sign.
_JAPANESE = re.compile("[\\u3041-\\u30ff\\u4e00-\\u9fff]{2}|[\\u0391-\\u03c9\\u3000\\uff0d]")


def read_text(path: Path) -> str:
    """The text of a file, decoded as by `open_text`."""
    with open_text(path) as stream:
        return stream.read().replace("\r", "")


@contextmanager
def open_text(path: Path) -> Iterator[TextIO]:
    """A file as a stream of text, with no byte-order mark and every line ending as a newline.

    It may be UTF-8, UTF-16 with or without a mark, UTF-32 with one, or in a legacy code page.
    Lines that end in CR CR LF, as a careless copy on Windows leaves them, keep their CRs.
    """
    try:
        with reading(path):
            encoding = _encoding(path)
            with path.open(encoding=encoding, newline="") as stream:
                doubled = "\r\r\n" in stream.read(20_000)
            with path.open(encoding=encoding, newline="\n" if doubled else None) as stream:
                yield stream
    except UnicodeError as error:
        raise InputError(
            f"{path}: its text is damaged or cut off. Save it again, as UTF-8 if you can."
        ) from error


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """A block in which the system's refusal to read ``path`` becomes an `InputError`."""
    try:
        yield
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from error


def is_wide_text(head: bytes) -> bool:
    """Whether a file that starts with these bytes is text in UTF-16 or UTF-32."""
    even, odd = head[0::2].count(0), head[1::2].count(0)
    unmarked = max(even, odd) >= len(head) / 4 and min(even, odd) <= len(head) / 20
    return unmarked or head.startswith(tuple(_MARKS))


def _encoding(path: Path) -> str:
    with path.open("rb") as stream:
        head = stream.read(_BLOCK)
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    if b"\0" in head:
        if not is_wide_text(head):
            start = head[: head.index(b"\0")]
            if (line := start.count(b"\n") + 1) > 2 and not _CONTROL.search(start):
                raise InputError(
                    f"{path}: line {line} holds a zero byte, as a crash or a failed copy leaves. "
                    "Copy the file again, or check that line in a text editor and remove the byte."
                )
            raise InputError(f"{path}: is not a text file. Check that it is the file you meant.")
        return "utf-16-le" if head[1::2].count(0) > head[0::2].count(0) else "utf-16-be"
    if head.startswith(codecs.BOM_UTF8) or _decodes(path, "utf-8"):
        return "utf-8-sig"
    for encoding, micro in _MICRO_SIGNS.items():
        unit = rb"(?<![A-Za-z\x80-\xff])" + micro + rb"(?:s|sec|M)\b"
        if re.search(unit, head) and _decodes(path, encoding):
            return encoding
    if _decodes(path, "cp932") and _JAPANESE.search(head.decode("cp932", "ignore")):
        return "cp932"
    return "cp1252" if _decodes(path, "cp1252") else "latin-1"


def _decodes(path: Path, encoding: str) -> bool:
    try:
        with path.open(encoding=encoding, newline="") as stream:
            while stream.read(_BLOCK):
                pass
    except UnicodeError:
        return False
    return True


def refuse_overwrite(output: Path, inputs: Iterable[Path]) -> None:
    """Raise an `InputError` if ``output`` is one of ``inputs``, under any name or link."""
    for source in inputs:
        try:
            same = os.path.samefile(output, source)
        except OSError:
            same = os.path.realpath(output) == os.path.realpath(source)
        if same:
            raise InputError(
                f"{output}: is an input, and inputs are never overwritten. Choose another name."
            )


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A scratch path with ``path``'s ending, which takes its place if the block succeeds."""
    scratch = path.with_name(f".{path.stem}.{uuid.uuid4().hex[:8]}{path.suffix}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        os.replace(scratch, path)
    except OSError as error:
        raise InputError(
            f"{path}: cannot be written ({error.strerror}). Choose another place."
        ) from error
    finally:
        with suppress(OSError):
            scratch.unlink()


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Make ``folder``, and refuse any other run that would write there during the block.

    The lock is the operating system's, so it ends with the process, even one that is killed.
    """
    import filelock

    if folder.is_file():
        raise InputError(f"{folder}: is a file. Give a folder for the results.")
    lock, is_new = filelock.FileLock(folder / _LOCK, timeout=0), not os.path.exists(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        (folder / _LOCK).touch()  # Tells a folder that cannot be written from one that is in use.
        with suppress(NotImplementedError):  # Some network drives have no locks.
            lock.acquire()
    except filelock.Timeout:
        raise InputError(
            f"{folder}: another run of ionchan is writing there. Wait for it to end, or choose "
            "another folder."
        ) from None
    except OSError as error:
        raise InputError(
            f"{folder}: cannot be written ({error.strerror}). Choose another place."
        ) from error
    try:
        yield
    finally:
        with suppress(OSError):  # Windows refuses, and filelock removes it there.
            (folder / _LOCK).unlink()
        lock.release()
        if is_new:
            with suppress(OSError):
                folder.rmdir()  # Only if the run wrote nothing.


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text atomically."""
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="\n")


def write_table(path: Path, table: "pd.DataFrame") -> None:
    """Write a table and its index as CSV, in which no text can pass for a spreadsheet's formula."""
    write_text(path, table_text(table))


def table_text(table: "pd.DataFrame") -> str:
    """What `write_table` writes."""
    safe = table.map(_as_text).rename(index=_as_text, columns=_as_text)
    return safe.to_csv(lineterminator="\n")


def _as_text(cell: object) -> object:
    is_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if is_formula else cell


def sha256(path: Path) -> str:
    """The digest of a file, in hexadecimal."""
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def unused(path: Path, *, numbered: bool = False) -> Path:
    """``path``, or else the first of ``name-2``, ``name-3`` and so on that nothing has.

    If it is ``numbered``, the first is ``name-1``. The ending ``.toml`` stays at the end.
    """
    stem, ending = (path.stem, path.suffix) if path.suffix == ".toml" else (path.name, "")
    names = (stem + f"-{n}" * (numbered or n > 1) + ending for n in itertools.count(1))
    return next(other for name in names if not (other := path.with_name(name)).exists())
