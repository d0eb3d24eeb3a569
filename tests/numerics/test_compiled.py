import importlib
import logging
import subprocess
import sys
from pathlib import Path

import numba
import pytest
from numba.core import event

from ionchan.numerics import compiled as compiling

SOURCES = {
    "kept_constants": "import numpy as np\nSCALE = 2\nTABLE = np.array([1.0, 5.0])\nOTHER = 0\n",
    "kept_pair": "from typing import NamedTuple\nclass Pair(NamedTuple):\n a: int\n b: int\n",
    "kept_callee": (
        "import kept_constants\nfrom ionchan.numerics.compiled import compiled, subroutine\n"
        "@subroutine\ndef offset():\n return 100\n"
        "@compiled\ndef scaled(x):\n return kept_constants.SCALE * x + offset()\n"
    ),
    "kept_caller": (
        "from kept_callee import scaled\nfrom kept_constants import TABLE\n"
        "from kept_pair import Pair\nfrom ionchan.numerics.compiled import compiled\n"
        "@compiled\ndef total(pair):\n return scaled(pair.a) + TABLE[1]\n"
    ),
}


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Import the sources afresh, after an edit, and give the result and whether it was compiled."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")

    def run(old="", new=""):
        for name, text in SOURCES.items():
            path, edited = tmp_path / f"{name}.py", text.replace(old, new)
            if not path.exists() or edited != text:  # Some versions of numba go by a file's date.
                path.write_text(edited, encoding="utf-8")
        importlib.invalidate_caches()
        caller = importlib.import_module("kept_caller")
        try:
            with event.install_recorder("numba:compile") as compilations:
                return caller.total(caller.Pair(a=3, b=4)), bool(compilations.buffer)
        finally:
            for name in SOURCES:
                del sys.modules[name]

    return run


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("SCALE = 2", "SCALE = 3", (114, True)),
        ("5.0", "6.0", (112, True)),
        ("return 100", "return 200", (211, True)),
        ("* x +", "* x -", (-89, True)),
        (" a: int\n b: int", " b: int\n a: int", (111, True)),
        ("OTHER = 0", "OTHER = 1", (111, False)),
        ("@subroutine", "# A comment.\n@subroutine", (111, False)),
    ],
)
def test_code_is_kept_until_something_that_it_uses_changes(run, tmp_path, old, new, expected):
    assert run() == (111, True)
    assert run(old, new) == expected
    assert len(list(tmp_path.glob("__pycache__/kept_caller.*.nbc"))) == 1


def test_another_process_finds_the_code(run, tmp_path):
    run()
    script = (
        f"import sys; sys.path[:0] = {[str(tmp_path), str(Path(compiling.__file__).parents[2])]}\n"
        "import numba; numba.config.CACHE_DIR = ''\n"
        "from kept_caller import *\n"
        "with numba.core.event.install_recorder('numba:compile') as compilations:\n"
        " assert total(Pair(3, 4)) == 111 and not compilations.buffer"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-99], lambda b: bytes(len(b))])
def test_a_damaged_file_is_replaced(run, tmp_path, suffix, damage):
    run()
    (path,) = tmp_path.glob(f"__pycache__/*.{suffix}")
    path.write_bytes(damage(path.read_bytes()))
    assert [run(), run(), run()] == [(111, True), (111, True), (111, False)]


@pytest.mark.parametrize("step", ["os.replace", "os.makedirs"])
def test_a_full_disk_or_no_writable_folder_only_costs_time(run, monkeypatch, step):
    def refuse(*_, **__):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(step, refuse)
    assert [run(), run()] == [(111, True), (111, True)]


def test_the_wait_is_announced_once(run, caplog):
    caplog.set_level(logging.INFO, "ionchan.numerics.compiled")
    for expected in (1, 0):
        compiling._announce.cache_clear()
        caplog.clear()
        run()
        assert caplog.text.count("Compiling") == expected


def test_closures_are_told_apart():
    def times(factor):
        @compiling.compiled
        def multiply(x):
            return factor * x

        return multiply

    assert [times(factor)(5) for factor in (2, 3, 2, 3)] == [10, 15, 10, 15]
