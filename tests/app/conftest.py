import numpy as np
import pytest

import ionchan
from tests.app.driving import Client, Person, chromium, serving

SPEC = """\
# My first patch, by hand.
title = "Cell 1"

[states]
O = { class = "open" }  # the only open state
C = { class = "closed" }

[rates]
# Guessed from the histograms.
alpha = { from = "O", to = "C", value = 800 }  # closing
beta = { from = "C", to = "O", value = 300 }

# Recorded on Tuesday.
[[records]]
file = "cell.csv"
dead_time = "50 us"  # from the filter
"""


def write_dwells(path, seed, alpha=1000.0, count=600):
    rates = [ionchan.Rate("alpha", "O", "C", alpha), ionchan.Rate("beta", "C", "O", 200)]
    mechanism = ionchan.Mechanism([ionchan.State("O", "open"), ionchan.State("C", "closed")], rates)
    problem = ionchan.Problem(mechanism, [ionchan.Record(dead_time="50 us")])
    ionchan.write(problem.simulate(count, seed=seed), path)


def square_trace(count=300):
    """A current with openings of −4, at 10 kHz, and its true levels."""
    rng = np.random.default_rng(0)
    lengths = 6 + rng.exponential(np.tile([120, 40], count // 2)).astype(int)
    levels = np.repeat(np.arange(count) % 2, lengths)
    return (-4 * levels + rng.normal(0, 0.3, len(levels))).astype(np.float32), levels


@pytest.fixture
def folder(tmp_path):
    """A spec with comments, and its file of dwells."""
    (folder := tmp_path / "data").mkdir()
    write_dwells(folder / "cell.csv", seed=1)
    (folder / "spec.toml").write_text(SPEC, "utf-8")
    return folder


@pytest.fixture
def address(folder):
    with serving(folder) as address:
        yield address


@pytest.fixture
def client(address):
    return Client(address)


@pytest.fixture(scope="session")
def downloads(tmp_path_factory):
    return tmp_path_factory.mktemp("downloads")


@pytest.fixture(scope="package")
def browser(downloads):
    pytest.importorskip("selenium")
    if (chrome := chromium(downloads)) is None:
        pytest.skip("needs chromium and chromedriver on the PATH")
    with chrome:
        yield chrome


@pytest.fixture
def person(browser, address, folder):
    yield (person := Person(browser, address, folder / "spec.toml"))
    errors = person.errors()
    browser.get("about:blank")
    assert errors == []
