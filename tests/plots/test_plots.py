import io
import itertools
import subprocess
import sys
from functools import partial

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

import ionchan
from ionchan import Intervals, Mechanism, Problem, Rate, Record, State, plots
from ionchan.fitting.residuals import residuals
from ionchan.plots.axes import Panel, log_time_axis
from ionchan.plots.diagnostics import adjacent_means
from ionchan.plots.mechanism import Diagram, ranking_figure


@pytest.fixture
def ax():
    return Figure().add_subplot()


@pytest.fixture(scope="module")
def simulated(specs):
    """A function from a number of dwells to a problem whose mechanism is the truth."""
    truth = ionchan.load(specs / "mixed-laws.toml").mechanism

    def problem(dwells, seed=0, step=None, dead_time=1.25e-4, t_crit=None):
        record = Record(dead_time=dead_time, t_crit=t_crit)
        data = Problem(truth, record).simulate(dwells, seed=seed)
        if step is not None:
            data = Intervals(step * np.rint(data.duration / step), data.is_open)
        return Problem(truth, record.with_data(data))

    return problem


def bins_and_curves(ax):
    """The counts, and the count that each curve predicts for each bin."""
    counts, edges, _ = ax.patches[0].get_data()
    fine = np.linspace(np.log(edges[:-1]), np.log(edges[1:]), 41)[1::2]
    return counts, [
        np.interp(fine, np.log(line.get_xdata()), line.get_ydata()).mean(axis=0)
        for line in ax.lines
    ]


@pytest.mark.parametrize("t_crit", [None, "1 ms"])
@pytest.mark.parametrize("kind", ["open", "closed"])
def test_the_true_apparent_density_follows_the_bars(simulated, ax, kind, t_crit):
    plots.plot_histogram(simulated(60_000, t_crit=t_crit), kind, ax=ax)
    counts, (apparent, ideal) = bins_and_curves(ax)
    assert np.abs(np.sqrt(counts) - np.sqrt(apparent)).max() < 2  # four standard deviations
    assert [apparent.sum(), ideal.sum()] == pytest.approx([counts.sum()] * 2, rel=2e-3)


def test_sampled_durations_make_no_comb(simulated, ax):
    plots.plot_histogram(simulated(60_000, step=5e-5), "open", ax=ax)
    counts, (apparent, _) = bins_and_curves(ax)
    assert counts[:10] == pytest.approx(apparent[:10], rel=0.15)
    assert ax.patches[0].get_data().edges / 0.05 % 1 == pytest.approx(0.5)


@pytest.mark.parametrize("options", [{}, {"t_crit": "3 ms"}, {"step": 5e-5}])
def test_adjacent_means_scatter_about_the_prediction_as_their_errors_say(simulated, options):
    tables = [adjacent_means(simulated(20_000, seed, **options), 1) for seed in range(20)]
    scores = np.concatenate([(t["observed"] - t["predicted"]) / t["se"] for t in tables])
    assert abs(scores.mean()) < 0.4
    assert 0.8 < scores.std() < 1.25


def test_the_detrended_plot_reaches_the_ks_statistic(simulated, ax):
    found = residuals(simulated(20_000))
    plots.plot_qq(found, detrended=True, ax=ax)
    (curve,) = (line for line in ax.lines if line.get_label() == "open")
    assert np.abs(curve.get_ydata()).max() == pytest.approx(found.table["ks_open"][1], abs=1e-4)


def test_each_plot_draws_on_its_own_axes_or_on_ours(simulated):
    problem = simulated(500)
    found = residuals(problem)
    arguments = {
        "plot_adjacent": [problem], "plot_autocorrelation": [found], "plot_qq": [found],
        "plot_histogram": [problem, "shut"], "plot_mechanism": [problem],
        "plot_trace": [ionchan.Trace(np.sin(np.arange(3000) / 50), 1e-4)],
    }  # fmt: skip
    for name in set(plots.__all__) - {"save_figure"}:
        plot, ours = getattr(plots, name), Figure().add_subplot()
        assert plot(*arguments[name], ax=ours) is ours and ours.has_data()
        assert plot(*arguments[name]) is pyplot.gca()
        pyplot.close()
    with pytest.raises(ionchan.InputError, match="no record 2"):
        plots.plot_adjacent(problem, record=2)
    with pytest.raises(ionchan.InputError, match="residuals"):
        plots.plot_qq(problem)


@pytest.mark.parametrize(
    ("limits", "numbers"),
    [((0.02, 300), [0.1, 1, 10, 100]), ((0.3, 4), [0.5, 1, 2]), ((1.5, 4.5), [2, 3, 4])],
)
def test_a_time_axis_always_has_several_numbers(limits, numbers):
    ax = Figure().add_subplot(xlim=limits)
    log_time_axis(ax)
    ticks = sorted([*ax.get_xticks(), *ax.get_xticks(minor=True)])
    assert [tick for tick in ticks if limits[0] <= tick <= limits[1]] == pytest.approx(numbers)


def test_a_panel_keeps_nothing_of_its_last_plot(simulated):
    problem = simulated(500)
    found = residuals(problem)
    drawings = [
        partial(plots.plot_histogram, problem, "closed"),
        partial(plots.plot_adjacent, problem),
        partial(plots.plot_autocorrelation, found),
        partial(plots.plot_qq, found),
        partial(plots.plot_qq, found, detrended=True),
    ]

    def pixels(drawing, panel):
        drawing(ax=panel.cleared())
        panel.figure.savefig(stream := io.BytesIO(), format="raw", dpi=50)
        return stream.getvalue()

    fresh, used = [pixels(drawing, Panel((4, 3))) for drawing in drawings], Panel((4, 3))
    for index in [0, 1, 2, 3, 4, 0, 2, 4, 1, 3, 0, 3, 1, 4, 2, 0, 4, 3, 2, 1, 0]:  # every pair
        assert pixels(drawings[index], used) == fresh[index]


def test_the_package_imports_its_plots_lazily():
    code = "import sys, ionchan.plots; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def drawn_texts(mechanism):
    """The texts of a diagram at its own size, none of which may be tiny, cut off or on another."""
    figure = Figure(Diagram.of(mechanism).size())
    ax = plots.plot_mechanism(mechanism, ax=figure.add_axes((0, 0, 1, 1)))
    FigureCanvasAgg(figure).draw()
    boxes = [text.get_window_extent() for text in ax.texts if not text.get_rotation()]
    assert not any(a.padded(-1).overlaps(b) for a, b in itertools.combinations(boxes, 2))
    assert all(figure.bbox.padded(1).count_contains(box.corners()) == 4 for box in boxes)
    assert min(text.get_size() for text in ax.texts) >= 5
    return [text.get_text() for text in ax.texts]


@pytest.mark.parametrize(
    "name",
    ["gamma-mild", "ch82", "achr-diamond", "glycine-semi-markov", "irreversible-cycle"],
)
def test_a_diagram_shows_every_state_and_rate(specs, name):
    mechanism = ionchan.load(specs / f"{name}.toml").mechanism
    texts = drawn_texts(mechanism)
    assert {element.name for element in [*mechanism.states, *mechanism.rates]} <= set(texts)
    assert sum(text.endswith("s⁻¹") for text in texts) == len(mechanism.rates)


def test_a_rate_lies_beside_its_own_arrow(specs, ax):
    plots.plot_mechanism(ionchan.load(specs / "gamma-mild.toml"), ax=ax)
    places = {text.get_text(): np.array(text.get_position()) for text in ax.texts}
    for arrow, name, target in zip(ax.patches[2:], ["alpha", "beta"], "CO", strict=True):
        tip = arrow.get_xy()[1]
        assert min("CO", key=lambda state: abs(places[state][0] - tip[0])) == target
        assert np.sign(places[name][1]) == np.sign(tip[1])


@pytest.mark.parametrize("size", range(3, 9))
@pytest.mark.parametrize("branch", [0, 1])
def test_a_ranking_shows_every_rate_that_the_diagram_alone_would(size, branch):
    links = [(f"S{i}", f"S{i - 1 if i < size - branch else i // 2}") for i in range(1, size)]
    mechanism = Mechanism(
        [State(f"S{i}", ["open", "closed"][i % 2], law="gamma", shape=2) for i in range(size)],
        [Rate(f"k{a}{b}", a, b, 100) for link in links for a, b in (link, link[::-1])],
    )
    row = {"scheme": "S", "delta_bic": 0.0, "parameters": 1, "equivalents": 0}
    figure = ranking_figure(pd.DataFrame([row], index=[1]), [[mechanism]])
    assert [text.get_text() for text in figure.axes[-1].texts] == drawn_texts(mechanism)


@pytest.mark.parametrize(
    ("size", "parent", "names", "rates"),
    [(30, lambda i: i - 1, 30, 58), (100, lambda i: i - 1, 100, 0), (200, lambda i: i // 9, 0, 0)],
)
def test_a_large_diagram_drops_its_rates_and_then_its_names(size, parent, names, rates):
    links = [(f"S{i}", f"S{parent(i)}") for i in range(1, size)]
    mechanism = Mechanism(
        [State(f"S{i}", "open" if i < 3 else "closed") for i in range(size)],
        [Rate(f"k{a}{b}", a, b, 100) for link in links for a, b in (link, link[::-1])],
    )
    texts = drawn_texts(mechanism)
    assert [sum(text[0] == letter for text in texts) for letter in "Sk"] == [names, rates]
    assert any("no room" in text for text in texts) == (not rates)
