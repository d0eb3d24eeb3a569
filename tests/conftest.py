import os
import runpy
import signal
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner

from ionchan.cli.main import main

os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture(scope="session")
def recordings():
    """The folder of real recordings, which the project does not ship."""
    folder = os.environ.get("IONCHAN_RECORDINGS")
    if not folder:
        pytest.skip("set IONCHAN_RECORDINGS to the folder of real recordings")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def traces():
    """The folder of real current traces, which the project does not ship."""
    folder = os.environ.get("IONCHAN_TRACES")
    if not folder:
        pytest.skip("set IONCHAN_TRACES to the folder of real traces")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def awkward():
    """The folder of files that are easy to misread, which the project does not ship."""
    folder = os.environ.get("IONCHAN_AWKWARD")
    if not folder:
        pytest.skip("set IONCHAN_AWKWARD to the folder of awkward files")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def specs():
    """The folder of reference specs. Those that name recordings need `real_spec`."""
    return Path(__file__).with_name("specs")


@pytest.fixture(scope="session")
def real_spec(specs, recordings, tmp_path_factory):
    """From a reference spec's name to a copy that finds its recordings."""
    folder = tmp_path_factory.mktemp("specs")

    def copy(name):
        text = (specs / name).read_text(encoding="utf-8")
        (folder / name).write_text(text.replace("../recordings", recordings.as_posix()), "utf-8")
        return folder / name

    return copy


@pytest.fixture
def example(monkeypatch):
    """Run a script of ``examples/`` with some arguments, and return its variables."""

    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        return runpy.run_path(
            str(Path(__file__).parents[1] / "examples" / name), run_name="__main__"
        )

    return run


@pytest.fixture
def ctrl_c():
    """A function that presses Ctrl-C, even in a run that a shell started with that ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield lambda: signal.raise_signal(signal.SIGINT)
    signal.signal(signal.SIGINT, before)


@pytest.fixture
def cli():
    """Run ``ionchan ARGS...`` in this process. An error that is not ours fails the test."""
    return lambda *args: CliRunner().invoke(main, [str(a) for a in args], catch_exceptions=False)


@pytest.fixture
def file(tmp_path):
    """Write text or bytes to a scratch file, and give its path."""

    def write(content, name="record.csv", encoding="utf-8"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return path

    return write
