"""A second process, which draws a fit's histograms while the first draws its report.

It loads its libraries while the first is loading and fitting. It says nothing: if it meets any
trouble, the first draws the histograms itself and tells the user.
"""

import gc
import json
import os
import subprocess
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ionchan.base.cores import thread_count
from ionchan.base.errors import IonchanWarning


class Assistant:
    """With no ``process`` it does nothing."""

    def __init__(self, process: "subprocess.Popen[bytes] | None" = None) -> None:
        self._process, self._is_asked = process, False

    def draw(self, path: Path) -> None:
        """Start on the histograms of the fit that is saved beside ``path``."""
        if self._process is not None and self._process.stdin is not None:
            with suppress(OSError), self._process.stdin as stream:
                stream.write(json.dumps(str(path)).encode())
                self._is_asked = True

    def has_drawn(self) -> bool:
        """Wait for it to end, and say whether it did all that it was asked."""
        if not self._is_asked:
            self.dismiss()
        return self._process is not None and self._process.wait() == 0

    def dismiss(self) -> None:
        """End it before it has been asked for anything."""
        if self._process is not None:
            self._process.kill()
            self._process.communicate()
            self._process = None


@contextmanager
def assistant(wanted: bool) -> Iterator[Assistant]:
    """One that has a process, if that is ``wanted`` and there is a core for it."""
    process = None
    if wanted and thread_count() > 1:
        # It must find the libraries that this process does, and no others.
        settings = {"PYTHONPATH": os.pathsep.join(sys.path), "OMP_NUM_THREADS": "1"}
        with suppress(OSError):
            process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                env=os.environ | settings,
            )
    own = Assistant(process)
    try:
        yield own
    finally:
        own.has_drawn()


def _serve() -> None:
    gc.disable()
    from ionchan.fitting.storage import load_estimate
    from ionchan.plots.histograms import save_histograms

    path = Path(json.load(sys.stdin))
    warnings.simplefilter("error", IonchanWarning)
    save_histograms(load_estimate(path.parent).uncorrected.problem, path)
    gc.freeze()


if __name__ == "__main__":
    _serve()
