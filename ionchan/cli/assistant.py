"""A second process, which draws a fit's report while the first draws its histograms.

While the first is loading and fitting, it loads its libraries and draws one figure for practice. It
says nothing: if it meets any trouble, the first draws the report itself and tells the user.
"""

import gc
import json
import os
import subprocess
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

from ionchan.base.cores import thread_count
from ionchan.base.errors import IonchanError, IonchanWarning


class Assistant:
    """With no ``process`` it does nothing."""

    def __init__(self, process: "subprocess.Popen[bytes] | None" = None) -> None:
        self._process, self._is_asked = process, False

    def prepare(self, spec: Path | None) -> None:
        """Have it load the code that the report of this spec will need. This precedes `draw`."""
        self._tell(spec and str(spec))

    def draw(self, folder: Path, figures: str) -> None:
        """Start on `save_report` for the fit that is saved in ``folder``."""
        self._is_asked = self._tell([str(folder), figures])

    def has_drawn(self) -> bool:
        """Wait for it to end, and say whether it did all that it was asked."""
        if not self._is_asked:
            self.dismiss()
        if self._process is not None and self._process.returncode is None:
            self._process.communicate()
        return self._process is not None and self._process.returncode == 0

    def dismiss(self) -> None:
        """End it before it has been asked for anything."""
        if self._process is not None:
            self._process.kill()
            self._process.communicate()
            self._process = None

    def _tell(self, message: object) -> bool:
        if self._process is not None and (stream := self._process.stdin) is not None:
            with suppress(OSError):
                stream.write(f"{json.dumps(message)}\n".encode())
                stream.flush()
                return True
        return False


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
    import scipy.optimize  # noqa: F401  (An EC50 would load it only once the report is awaited.)

    from ionchan.experiment.experiment import read_experiment
    from ionchan.fitting.storage import load_estimate
    from ionchan.plots.histograms import plot_histogram
    from ionchan.report.figures import image
    from ionchan.report.page import save_report

    if spec := json.loads(input()):
        with suppress(IonchanError):
            image("a trial", partial(plot_histogram, read_experiment(Path(spec)), "closed"))
    folder, figures = json.loads(input())
    warnings.simplefilter("error", IonchanWarning)
    save_report(load_estimate(folder), Path(folder), figures)
    gc.freeze()


if __name__ == "__main__":
    _serve()
