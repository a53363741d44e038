"""What the plots share. Nothing here changes matplotlib's settings."""

from typing import Any

from glrl_fast.support import arguments
from glrl_fast.support.extras import require

Axes = Any  # matplotlib is optional, so its types cannot be imported

# Text properties for users' names, in which $ and \ are just characters.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}


def axes_or_new(ax: Axes | None, size: tuple[float, float]) -> Axes:
    kind = require("matplotlib.axes", "plot", "Plotting").Axes
    if ax is not None:
        arguments.instance(ax, "ax", kind, "Pass one Axes from matplotlib.pyplot.subplots.")
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=size, layout="constrained")[1]


def series_style(index: int) -> dict[str, Any]:
    """Markers differ as well as colours, for print in grey."""
    return {"color": f"C{index}", "marker": "osD^vPX"[index % 7], "markersize": 4.5}


def add_legend(ax: Axes, lines: list[Any], labels: list[str], **placement: Any) -> None:
    # The labels are set afterwards, since a legend leaves out those that start with "_".
    legend = ax.legend(lines, ["label"] * len(lines), frameon=False, **placement)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, **LITERAL)


def open_frame(ax: Axes, grid: str) -> None:
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(axis=grid, color="0.92")
    ax.set_axisbelow(True)
