"""The opened folder: what it holds, and the rule that nothing outside it is reached."""

import os
import subprocess
import sys
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path

from ionchan.base.errors import InputError

SPEC = "spec.toml"
HIDDEN = ".ionchan-app"
SUMMARY = "summary.json"
EXPORTED = ".exported"
"""An empty file that marks a folder of exported figures."""

_MARKS_OF_OUTPUT = {"result.json", "record.toml", "models.csv", SUMMARY}
_DEPTH, _MOST_FILES = 3, 2000
_CHOOSER = """
import sys, tkinter, tkinter.filedialog
root = tkinter.Tk()
root.withdraw()
root.attributes("-topmost", True)
chosen = tkinter.filedialog.askdirectory(title="Open a folder of recordings", mustexist=True)
sys.stdout.buffer.write((chosen or "").encode())
"""


class Folder:
    """A folder, whose files the page names by their paths from it."""

    def __init__(self, root: Path) -> None:
        self.root = root.resolve()

    def inside(self, path: str | Path) -> Path:
        """The whole path, if it lies in the folder once all links are followed."""
        whole = Path(os.path.normpath(self.root / path))
        try:
            # The first test comes before any look at the disk: on Windows, a path can name a host.
            if whole.is_relative_to(self.root):
                whole = (self.root / path).resolve()
        except (OSError, ValueError, RuntimeError):
            raise InputError(f"{str(path)!r} is not the name of a file.") from None
        if not whole.is_relative_to(self.root):
            raise InputError(
                f"{path}: lies outside the opened folder, so the app does not reach it. Copy it "
                "in, or open a folder that holds both it and the spec."
            )
        return whole

    def name(self, path: Path) -> str:
        return Path(os.path.normpath(path)).relative_to(self.root).as_posix()

    def inputs(self, start: Path) -> list[Path]:
        """The files in and below ``start``, other than those that ionchan wrote."""
        found: list[Path] = []
        for folder, below, names in self._walk(start):
            if folder != start and (_MARKS_OF_OUTPUT & {*names} or (folder / EXPORTED).exists()):
                below.clear()
            else:
                found += filter(self._is_plain_file, (folder / name for name in names))
        return found[:_MOST_FILES]

    def analyses(self, start: Path) -> list[Path]:
        """The folders of fits and other analyses below ``start``, latest first."""
        found = []
        for folder, below, names in self._walk(start):
            if folder != start and SPEC in names:
                below.clear()
            elif SUMMARY in names or {"result.json", "fitted.toml"} <= {*names}:
                mark = folder / ("fitted.toml" if "fitted.toml" in names else SUMMARY)
                found += [(mark.stat().st_mtime, folder)] if self._is_plain_file(mark) else []
        return [folder for _, folder in sorted(found, reverse=True)]

    def _walk(self, start: Path) -> Iterator[tuple[Path, list[str], list[str]]]:
        for count, (folder, below, names) in enumerate(os.walk(start)):
            deep = len(Path(folder).relative_to(start).parts) >= _DEPTH or count > _MOST_FILES
            below[:] = [] if deep else sorted(name for name in below if name[0] not in "._")
            yield Path(folder), below, sorted(name for name in names if name[0] not in ".~")

    def _is_plain_file(self, path: Path) -> bool:
        try:
            return self.inside(path).is_file()
        except InputError:
            return False


def can_choose() -> bool:
    """Whether this computer can show its own dialog for choosing a folder."""
    has_screen = sys.platform in ("win32", "darwin") or "DISPLAY" in os.environ
    return has_screen and find_spec("_tkinter") is not None


def choose() -> Path | None:
    """Ask for a folder in the system's dialog, so that the page itself never names one."""
    run = subprocess.run([sys.executable, "-I", "-c", _CHOOSER], capture_output=True, check=False)
    if run.returncode:
        raise InputError("No dialog could be shown. Start the app as: ionchan app FOLDER")
    return Path(run.stdout.decode()) if run.stdout else None
