"""The ranking of a mechanism search: a bar for each of the best, and diagrams of the first few."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ionchan.model.mechanism import Mechanism
from ionchan.plots.axes import plain
from ionchan.plots.mechanism import Diagram

_BARS, _DRAWN, _FORMS = 12, 4, 2
_ZOOM = 0.7
_HEADING = 0.45


def ranking_figure(models: pd.DataFrame, mechanisms: Sequence[Sequence[Mechanism]]) -> Figure:
    """``models`` is the search's table, and ``mechanisms`` has each row's equivalent forms."""
    top = models.head(_BARS)
    diagrams = [[Diagram.of(form) for form in forms[:_FORMS]] for forms in mechanisms[:_DRAWN]]
    sizes = [np.max([d.size(_ZOOM) for d in row], axis=0) for row in diagrams]
    columns = max(map(len, diagrams))
    width = max(10.0, columns * (max(size[0] for size in sizes) + 0.2))
    heights = [0.26 * len(top) + 0.9, *(size[1] + _HEADING for size in sizes)]
    figure = Figure(figsize=(width, sum(heights)))
    panels = figure.subfigures(len(heights), 1, squeeze=False, height_ratios=heights)[:, 0]

    ax = panels[0].add_axes((0.45, 0.65 / heights[0], 0.5, 1 - 0.8 / heights[0]))
    names = [plain(f"{rank}.  {text[:80]}") for rank, text in top["scheme"].items()]
    bars = ax.barh(names, top["delta_bic"], color="0.6")
    ax.bar_label(bars, [f"{excess:,.1f}" for excess in top["delta_bic"]], padding=3, size=8)
    ax.set_xscale("symlog", linthresh=10)
    ax.set_xlim(0, max(20, 2.5 * top["delta_bic"].max()))
    ax.xaxis.set_major_formatter("{x:,.0f}")
    ax.set_xlabel("BIC over the least (lower is better)")
    ax.tick_params(axis="y", labelsize=8.5, length=0)
    ax.spines[["top", "right"]].set_visible(False)
    ax.invert_yaxis()

    for rank, (panel, row) in enumerate(zip(panels[1:], diagrams, strict=True), start=1):
        share, model = 1 - _HEADING / heights[rank], models.loc[rank]
        headings = [
            f"{rank}.  BIC +{model['delta_bic']:,.1f}, {model['parameters']} parameters",
            "Equivalent: fits just as well"
            + (f" (1 of {model['equivalents']})" if model["equivalents"] > 1 else ""),
        ]
        for column, (diagram, heading) in enumerate(zip(row, headings, strict=False)):
            diagram.draw(panel.add_axes((column / columns, 0, 1 / columns, share)))
            weight = "normal" if column else "bold"
            panel.text(column / columns + 0.02, share, heading, size=10, weight=weight, va="bottom")
    return figure
