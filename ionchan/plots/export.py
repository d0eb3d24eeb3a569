"""Figures as files for a journal: editable text, a stated width, and the plotted data as CSV."""

import copy
import textwrap
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.collections import LineCollection, PathCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle, StepPatch
from matplotlib.text import Text

from ionchan.base import files
from ionchan.base.errors import InputError
from ionchan.base.units import figure_width

EDITABLE: dict[Any, Any] = {"svg.fonttype": "none", "pdf.fonttype": 42, "svg.hashsalt": "ionchan"}
"""The settings under which text stays text."""

_NARROWEST_PANEL = 3.0
"""In inches. Panels that would be narrower side by side go one under another."""
_SMALLEST_TEXT = 0.68
"""Text shrinks with its figure, but to no less than this share of its size."""
_COLUMNS = ["panel", "series", "x_label", "y_label", "x", "y", "x_end", "y_end"]


def save_figure(
    figure: Figure,
    path: str | Path,
    dpi: int = 150,
    *,
    width: float | str | None = None,
    data: bool = False,
) -> None:
    """Write a figure. In SVG and PDF its text can be edited.

    Parameters
    ----------
    figure : matplotlib.figure.Figure
        Any figure. It is left as it is.
    path : str or Path
        Its ending names the format, such as ``.svg``, ``.pdf`` or ``.png``.
    dpi : int
        Pixels to the inch, for formats that have pixels.
    width : float or str, optional
        In millimetres, or ``"column"`` (85) or ``"page"`` (175). Panels are rearranged to fit.
    data : bool
        Whether to write what is plotted too, as ``NAME-data.csv``.

    Examples
    --------
    >>> figure = ionchan.describe("demo.csv", "150 us").figure()
    >>> ionchan.plots.save_figure(figure, "record.svg", width="column", data=True)
    """
    path = Path(path)
    if path.suffix.lower()[1:] not in FigureCanvasBase.get_supported_filetypes().keys() - {"pgf"}:
        raise InputError(f"{path}: its ending names no kind of figure. Use .png, .pdf or .svg.")
    shown = figure if width is None else at_width(figure, width)
    with files.replacing(path) as scratch, rc_context(EDITABLE):
        shown.savefig(scratch, dpi=dpi)
    if data:
        files.write_table(data_path(path), plotted_data(figure))


def export_figure(
    figure: Figure, path: Path, width: float | str | None, inputs: Iterable[Path]
) -> None:
    """Write a figure and, if it is a drawing, its data. Neither may replace one of ``inputs``."""
    is_drawing, inputs = path.suffix.lower() in (".svg", ".pdf"), list(inputs)
    for target in [path, *[data_path(path)] * is_drawing]:
        files.refuse_overwrite(target, inputs)
    save_figure(figure, path, width=width, data=is_drawing)


def data_path(path: Path) -> Path:
    """Where the data of the figure at ``path`` go."""
    return path.with_name(f"{path.stem}-data.csv")


def at_width(figure: Figure, width: float | str) -> Figure:
    """A copy at this width. Only a figure that lays itself out is rearranged."""
    figure, inches = copy.deepcopy(figure), figure_width(width)
    across, down = figure.get_size_inches()
    places = [ax.get_subplotspec() for ax in figure.axes]
    is_flexible = figure.get_layout_engine() is not None
    if (
        is_flexible
        and all(places)
        and len({place.get_gridspec() for place in places if place}) == 1
    ):
        across, down = _rearranged(figure, inches)
    if figure.legends and inches < 2 * _NARROWEST_PANEL:
        _legend_in_a_column(figure)
    scale = inches / across
    text_scale = min(max(scale, _SMALLEST_TEXT if is_flexible else 0), 0.9 if scale < 1 else 1)
    figure.set_size_inches(inches, down * max(scale, text_scale))
    axes = [axis for ax in figure.axes for axis in (ax.xaxis, ax.yaxis)]
    ticks = [float(axis.get_major_ticks(1)[0].label1.get_fontsize()) for axis in axes]
    for text in set(figure.findobj(Text)):
        text.set_fontsize(float(text.get_fontsize()) * text_scale)
    for axis, size in zip(axes, ticks, strict=True):
        axis.set_tick_params(which="both", labelsize=size * text_scale)
    for line in (line for ax in figure.axes for line in ax.lines):
        line.set_linewidth(line.get_linewidth() * text_scale)
        line.set_markersize(line.get_markersize() * text_scale)
    for text in figure.texts:
        letters = int(inches * 72 / (0.56 * float(text.get_fontsize())))
        text.set_text("\n".join(textwrap.fill(s, letters) for s in text.get_text().splitlines()))
    return figure


def _legend_in_a_column(figure: Figure) -> None:
    """Make a legend of the whole figure again, since its columns cannot be changed."""
    legend = figure.legends.pop()
    handles = dict(
        zip((t.get_text() for t in legend.get_texts()), legend.legend_handles, strict=True)
    )
    shown = {label: handle for label, handle in handles.items() if handle is not None}
    figure.legend(shown.values(), shown, loc="outside lower center", frameon=False)


def _rearranged(figure: Figure, inches: float) -> tuple[float, float]:
    """Put a grid of equal panels in as many columns as fit, and return its natural size."""
    across, down = figure.get_size_inches()
    places = [place for ax in figure.axes if (place := ax.get_subplotspec())]
    rows, columns = places[0].get_gridspec().get_geometry()
    fitting = max(int(inches / min(_NARROWEST_PANEL, 0.55 * across / columns)), 1)
    shared = any(len(ax.get_shared_x_axes().get_siblings(ax)) > 1 for ax in figure.axes)
    unequal = np.ptp(np.asarray(places[0].get_gridspec().get_width_ratios(), float)) > 0
    if fitting >= columns or shared or unequal or any(place.num1 != place.num2 for place in places):
        return across, down
    for ax in [ax for ax in figure.axes if not ax.get_visible()]:
        ax.remove()
    shown = sorted({place.num1 for ax in figure.axes if (place := ax.get_subplotspec())})
    grid = figure.add_gridspec(-(-len(shown) // fitting), fitting)
    for ax in figure.axes:
        if place := ax.get_subplotspec():
            ax.set_subplotspec(grid[shown.index(place.num1)])
    return across / columns * fitting, down / rows * grid.nrows


def plotted_data(figure: Figure) -> pd.DataFrame:
    """Every point that a figure plots, in the units of its axes.

    A bar runs from ``x`` to ``x_end``, and an error bar from (``x``, ``y``) to (``x_end``,
    ``y_end``). A band is given by its outline.
    """
    frames = []
    for number, ax in enumerate(figure.axes, start=1):
        title = " ".join((ax.get_title() or ax.get_title("left")).split())
        about = {"panel": title or number, "x_label": ax.get_xlabel(), "y_label": ax.get_ylabel()}
        for place, (artist, columns) in enumerate(_series(ax), start=1):
            label = str(artist.get_label() or "").strip()
            series = f"series {place}" if label[:1] in ("", "_") else label
            frames.append(pd.DataFrame(columns).assign(series=series, **about))
    table = pd.concat(frames) if frames else pd.DataFrame()
    return table.reindex(columns=_COLUMNS).set_index("panel")


def _series(ax: Axes) -> Iterator[tuple[Any, dict[str, Any]]]:
    """Each artist that shows data, with its columns. Guides across the whole axes show none."""
    for line in ax.lines:
        if line.get_transform() == ax.transData:
            yield line, dict(zip("xy", np.asarray(line.get_xydata()).T, strict=True))
    for patch in ax.patches:
        if isinstance(patch, StepPatch):
            heights, edges, _ = patch.get_data()
            yield patch, {"x": edges[:-1], "y": heights, "x_end": edges[1:]}
    for bars in ax.containers:
        boxes = [bar.get_bbox().extents for bar in bars if isinstance(bar, Rectangle)]
        if boxes:
            yield bars, dict(zip(_COLUMNS[4:], np.transpose(boxes), strict=True))
    for group in ax.collections:
        if isinstance(group, PathCollection):
            yield group, dict(zip("xy", np.asarray(group.get_offsets()).T, strict=True))
        elif isinstance(group, LineCollection):
            if ends := [np.ravel(s) for s in group.get_segments() if len(s) == 2]:
                yield group, dict(zip(_COLUMNS[4:], np.transpose(ends), strict=True))
        elif isinstance(group, PolyCollection) and group.get_paths():
            outline = np.concatenate([np.asarray(path.vertices) for path in group.get_paths()])
            yield group, dict(zip("xy", outline.T, strict=True))
