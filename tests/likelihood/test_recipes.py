"""The recipes and the examples for levels, channels and sweeps work as they are written."""

import shlex

import pytest

import ionchan
from tests.test_manual import blocks


def assert_recovers(result, mechanism):
    truth = [mechanism.values[name] for name in result.params.index]
    assert result.converged and (abs(result.params - truth) < 3.5 * result.bse).all()


@pytest.mark.parametrize("name", ["levels", "channels", "sweeps"])
def test_a_recipe(name, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page, spec = f"docs/how-to/{name}.md", tmp_path / f"{name}.toml"
    spec.write_text(*blocks(page, "toml"), encoding="utf-8")
    for line in "".join(blocks(page, "sh")).splitlines():
        run = cli(*shlex.split(line, comments=True)[1:])
        assert run.exit_code == 0, run.output
    assert_recovers(ionchan.load_result(f"{name}-fit"), ionchan.load(spec).mechanism)


@pytest.mark.parametrize("name", ["sub_levels", "several_channels", "concentration_jump"])
def test_an_example(name, example):
    found = example(f"{name}.py")
    assert_recovers(found["result"], found["mechanism"])
