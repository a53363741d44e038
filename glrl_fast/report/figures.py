"""The report's pictures. They are PNG, whose size does not grow with the network."""

import base64
import io
from collections.abc import Callable
from html import escape

import pandas as pd

from glrl_fast import plots
from glrl_fast.network.network import Network
from glrl_fast.plots.axes import Axes, open_frame
from glrl_fast.support.extras import require


def flow_figures(network: Network, flows: pd.DataFrame) -> list[str]:
    """<figure> elements: predicted against observed and, given coordinates, three maps."""
    observed, predicted = flows["observed"], flows["predicted"]
    limit = float(flows.max().max())

    def scatter(ax: Axes) -> None:
        ax.plot([0, limit], [0, limit], color="0.5", linewidth=0.8)
        ax.plot(observed, predicted, "o", color="#2a7ab9", alpha=0.45, markersize=4, mew=0)
        ax.set(xlabel="Observed flow", ylabel="Predicted flow", aspect=1)
        open_frame(ax, "both")

    drawings: dict[str, Callable[[Axes], object]] = {
        "Predicted against observed flow, a point for each link": scatter
    }
    if has_map(network):
        drawings |= {
            "Predicted minus observed flow": lambda ax: plots.flow_difference_map(
                network, observed, predicted, ax, label="Predicted − observed"
            ),
            "Observed flow": lambda ax: plots.flow_map(network, observed, ax, limit=limit),
            "Predicted flow": lambda ax: plots.flow_map(network, predicted, ax, limit=limit),
        }
    return [_figure(caption, draw) for caption, draw in drawings.items()]


def has_map(network: Network) -> bool:
    shapes = network.link_shapes()
    return shapes is not None and bool(plots.maps.located_links(shapes).any())


def _figure(caption: str, draw: Callable[[Axes], object]) -> str:
    # Without pyplot, no window opens and no notebook shows the figure.
    figures = require("matplotlib.figure", "plot", "Drawing them")
    figure = figures.Figure((5, 4.4), layout="constrained")
    draw(figure.add_subplot())
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=190, facecolor="white", metadata={"Software": None})
    source = f"data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}"
    return (
        f'<figure><img alt="{escape(caption)}" src="{source}">'
        f"<figcaption>{escape(caption)}</figcaption></figure>"
    )
