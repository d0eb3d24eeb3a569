"""Every public call documents its parameters, and the examples in the docstrings are right."""

import doctest
import inspect
import re
import shutil
import warnings
from pathlib import Path

import pytest

import ionchan
import truncation

DATA = Path(__file__).parents[1] / "data"
SETUP = """
import numpy as np

import ionchan
import truncation
from ionchan import Mechanism, Problem, Rate, Record, State

problem = ionchan.load("demo.toml")
result = problem.fit(starts=1)

two_states = Mechanism(
    [State("O", "open"), State("C", "closed")],
    [Rate("alpha", "O", "C", 1000), Rate("beta", "C", "O", 200)],
)
dwells = Problem(two_states, Record(dead_time="50 us")).simulate(1000, seed=1)
small = Problem(two_states, Record(dwells, dead_time="50 us"))
"""


def is_ours(thing):
    return (getattr(thing, "__module__", "") or "").startswith(("ionchan", "truncation"))


def public():
    """Each public function, class, method and property, under the first of its names."""
    found = {}
    for module in (ionchan, ionchan.plots, truncation, truncation.dirichlet):
        for name in module.__all__:
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            if callable(thing) and is_ours(thing):
                found.setdefault(thing, path)
            for member, value in inspect.getmembers(thing) if inspect.isclass(thing) else []:
                function = getattr(value, "fget", None) or getattr(value, "__func__", value)
                if member[0] != "_" and inspect.isfunction(function) and is_ours(function):
                    found.setdefault(function, f"{path}.{member}")
    return {path: thing for thing, path in found.items()}


PUBLIC = public()


def section(text, heading):
    """The names of the entries under a heading of a NumPy-style docstring."""
    found = re.findall(rf"^{heading}\n-+\n(.*?)(?=^\w[\w ]*\n---|\Z)", text, re.M | re.S)
    entries = re.findall(r"^(\S[^:\n]*)", "".join(found), re.M)
    return {name.strip(" *\\") for entry in entries for name in entry.split(",")}


def undocumented(thing):
    text = inspect.getdoc(thing)
    if not text:
        return ["the docstring"]
    if inspect.isclass(thing) and "Parameters\n---" not in text and "Attributes\n---" in text:
        return []  # A result, which users read and do not construct.
    try:
        parameters = inspect.signature(thing).parameters
    except ValueError:
        return []
    named = section(text, "(?:Other )?Parameters") | {"self", "cls"}
    return [name for name in parameters if name not in named and name[0] != "_"]


def test_a_missing_parameter_is_noticed():
    def call(time, rate, **options):
        """It has a rate.

        Parameters
        ----------
        time, **options
            The rate is not described.

        Returns
        -------
        rate : float
        """

    assert undocumented(call) == ["rate"]


def test_every_public_call_documents_its_parameters():
    missing = {path: undocumented(thing) for path, thing in PUBLIC.items()}
    lines = [f"{path}: {', '.join(names)}" for path, names in missing.items() if names]
    assert not lines, "\n".join(lines)


@pytest.fixture(scope="module")
def names(tmp_path_factory):
    shutil.copytree(DATA, folder := tmp_path_factory.mktemp("data"), dirs_exist_ok=True)
    found = {}
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        exec(SETUP, found)
    return found


@pytest.mark.parametrize("path", [path for path in PUBLIC if ">>>" in (PUBLIC[path].__doc__ or "")])
def test_an_example(path, names, tmp_path, monkeypatch):
    shutil.copytree(DATA, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    thing, report = PUBLIC[path], []
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(thing), names, path, "", 0)
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS)
    with warnings.catch_warnings(action="ignore", category=ionchan.IonchanWarning):
        assert runner.run(example, out=report.append).failed == 0, "".join(report)
