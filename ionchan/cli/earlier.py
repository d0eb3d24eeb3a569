"""Keeping an earlier fit's files when another fit is written to the same folder."""

import json
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path, PureWindowsPath
from typing import Any

import tomlkit
from tomlkit.exceptions import TOMLKitError

from ionchan.base import files
from ionchan.base.errors import InputError
from ionchan.fitting.storage import RESULT, SPEC, load_estimate

_PATH_KEYS = ("file", "open_file", "closed_file")
_SAME = 1e-6


def set_aside(folder: Path, new: dict[str, Any], names: Iterable[str]) -> Path | None:
    """Move an earlier fit's files, which have these ``names``, to a new subfolder, and return it.

    Nothing is moved if there is none, or if the ``new`` content of ``result.json`` only repeats it,
    or if any move fails.
    """
    if not ((folder / RESULT).exists() or (folder / SPEC).exists()) or _repeats(folder, new):
        return None
    aside = files.unused(folder / "earlier", numbered=True)
    moved: list[str] = []
    try:
        aside.mkdir()
        for name in names:
            if (folder / name).exists():
                (folder / name).rename(aside / name)
                moved.append(name)
    except OSError:
        for name in moved:
            (aside / name).rename(folder / name)
        with suppress(OSError):
            aside.rmdir()
        raise
    for name in moved:
        if name.endswith(".toml"):
            _one_folder_down(aside / name)
    return aside


def _repeats(folder: Path, new: dict[str, Any]) -> bool:
    try:
        load_estimate(folder)  # It refuses a spec that was edited since.
        old = json.loads(files.read_text(folder / RESULT))
        pairs = zip(old["parameters"].values(), new["parameters"].values(), strict=True)
        return (
            all(old[key] == new[key] for key in ("title", "method", "converged", "model"))
            and [r["checksum"] for r in old["records"]] == [r["checksum"] for r in new["records"]]
            and all(
                a["free"] == b["free"] and abs(a["value"] - b["value"]) <= _SAME * abs(b["value"])
                for a, b in pairs
            )
        )
    except (ValueError, KeyError, TypeError, AttributeError):
        return False


def _one_folder_down(spec: Path) -> None:
    """Make a spec that was moved into a subfolder find its records again."""
    try:
        document = tomlkit.parse(files.read_text(spec))
    except (InputError, TOMLKitError):
        return
    for record in document.get("records", []):
        for key in _PATH_KEYS:
            if isinstance(record.get(key), str) and not PureWindowsPath(record[key]).anchor:
                record[key] = f"../{record[key]}"
    files.write_text(spec, tomlkit.dumps(document))
