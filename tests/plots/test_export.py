import re

import numpy as np
import pandas as pd
import pytest

import ionchan
from ionchan.plots import save_figure
from ionchan.plots.axes import new_figure
from ionchan.plots.export import at_width


@pytest.fixture
def figure():
    figure, ((left, right),) = new_figure(1, 2)
    left.plot([1, 2], [3, 4], label="line")
    left.axhline(3.5)
    left.set(xlabel="Time (ms)", title="Left")
    right.stairs([5, 6], [0, 1, 3], label="bins")
    return figure


def test_a_drawing_has_its_width_its_text_and_its_data(figure, tmp_path):
    save_figure(figure, tmp_path / "f.svg", width="column", data=True)
    drawing = (tmp_path / "f.svg").read_text("utf-8")
    assert float(re.search(r'width="([\d.]+)pt"', drawing)[1]) == pytest.approx(85 / 25.4 * 72)
    assert ">Time (ms)</text>" in drawing
    data = pd.read_csv(tmp_path / "f-data.csv")
    rows = [["line", 1, 3], ["line", 2, 4], ["bins", 0, 5], ["bins", 1, 6]]
    assert data[["series", "x", "y"]].to_numpy().tolist() == rows
    assert data["x_end"].dropna().tolist() == [1, 3]
    save_figure(figure, tmp_path / "f.pdf")
    assert b"/FontFile2" in (tmp_path / "f.pdf").read_bytes()


def test_a_column_stacks_the_panels_of_a_copy(figure):
    figure.legend(ncols=2)
    narrow = at_width(figure, "column")
    assert [text.get_text() for text in narrow.legends[0].get_texts()] == ["line", "bins"]
    assert [ax.get_subplotspec().rowspan.start for ax in narrow.axes] == [0, 1]
    assert narrow.axes[0].xaxis.label.get_fontsize() >= 6.5
    assert figure.get_figwidth() == 9.6
    with pytest.raises(ionchan.InputError, match="Give column, page"):
        at_width(figure, "3 in")


def test_the_stability_plot_leaves_out_gaps_and_its_title_has_no_path(tmp_path):
    times = np.tile([0.003, 0.001] * 9 + [0.003, 5.0], 30)
    ionchan.write(ionchan.Intervals(times, np.arange(600) % 2 == 0), tmp_path / "cell.csv")
    figure = ionchan.describe(
        tmp_path / "cell.csv", "1 ms", t_crit="50 ms", sampling="none"
    ).figure()
    np.testing.assert_allclose(figure.axes[3].lines[0].get_ydata(), 30 / 39, atol=0.01)
    assert figure.get_suptitle().startswith("cell.csv")
