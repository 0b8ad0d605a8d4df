"""Lays plots out as figures, without touching pyplot's state."""

import io
import threading
import warnings
from typing import Any

import matplotlib as mpl
from cycler import cycler
from matplotlib.figure import Figure
from matplotlib.text import Text

from lemopt import registry
from lemopt.errors import InputError, choose_from
from lemopt.report.axes import COLOURS, Plot, Shown

WIDTH, HEIGHT = 6.0, 3.8  # of one plot, in inches
STYLE: Any = {
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.titlelocation": "left",
    "axes.titleweight": "bold",
    "axes.titlesize": 11,
    "axes.formatter.useoffset": False,
    "grid.color": "#e6e6e6",
    "font.size": 9.5,
    "legend.frameon": False,
    "legend.fontsize": 8.5,
}
_DRAWING = threading.RLock()  # matplotlib's style is global, and workers may be threads


class NotebookFigure(Figure):
    """A Figure that a notebook shows even where pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        return png(self, dpi=80)


def result_plots(result: Shown) -> dict[str, Plot]:
    module = result.usable and registry.part(result.kind, "plots")
    return module.plots(result) if module else {}


def result_figure(result: Shown, name: str | None) -> Figure:
    plots = result_plots(result)
    if not plots:
        why = "its market has no plots" if result.usable else f"the result is {result.status}"
        raise InputError(f"There is nothing to plot: {why}.")
    if name is not None and name not in plots:
        raise InputError(f"There is no plot '{name}'. {choose_from(name, plots)}")
    return draw(list(plots.values()) if name is None else [plots[name]])


def draw(plots: list[Plot]) -> Figure:
    columns = min(len(plots), 2)
    rows = -(-len(plots) // columns)
    with _DRAWING, mpl.rc_context(STYLE):
        figure = NotebookFigure(figsize=(WIDTH * columns, HEIGHT * rows), layout="constrained")
        for at, plot in enumerate(plots, 1):
            plot(axes := figure.add_subplot(rows, columns, at))
            low, high = axes.get_ylim()
            if abs(high - low) < 1e-6 * abs(high):  # a constant, magnified until its rounding shows
                axes.set_ylim(*sorted([0.95 * low, 1.05 * high]))
        _keep_dollars(figure)
    return figure


def png(figure: Figure, dpi: int = 130) -> bytes:
    content = io.BytesIO()
    with _DRAWING, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a name in a script the font lacks
        figure.savefig(content, format="png", dpi=dpi, metadata={"Software": None})
    return content.getvalue()


def _keep_dollars(figure: Figure) -> None:
    """A $ in a name is not mathematics. Only the ticks of log scales are."""
    powers = set()
    for axes in figure.axes:
        for axis in (axes.xaxis, axes.yaxis):
            labels = axis.get_ticklabels(which="both")
            if axis.get_scale() != "linear":
                ticks = [*axis.majorTicks, *axis.minorTicks]
                powers |= {*labels, *(t.label1 for t in ticks), *(t.label2 for t in ticks)}
    for text in figure.findobj(Text):
        if text not in powers:
            text.set_parse_math(False)
