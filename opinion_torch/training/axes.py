"""What all plots share: colours, axes, legends and labels."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .data.observations import Observations

BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#8a8a8a"  # of Okabe and Ito's colour-blind-safe set
ARM_COLOURS = (BLUE, ORANGE, "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
SIZE = (5.2, 3.7)
LEGEND_WIDTH = 66  # in letters


def new_axes() -> Axes:
    """Axes on a figure of their own, unknown to pyplot."""
    return Figure(figsize=SIZE, layout="constrained").add_subplot()


def opened(ax: Axes | None) -> Axes:
    """`ax`, or new axes of pyplot's, without the top and right lines."""
    if not isinstance(ax, Axes | None):
        raise TypeError(f"ax must be matplotlib's Axes, not {type(ax).__name__}.")
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=SIZE, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def legend_above(ax: Axes) -> None:
    """Put the legend over the plot, in as many columns as leave it no wider than the plot."""
    lengths = sorted((len(label) + 5 for label in ax.get_legend_handles_labels()[1]), reverse=True)
    ax.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=max(count for count in range(1, 5) if count == 1 or sum(lengths[:count]) <= LEGEND_WIDTH),
        frameon=False,
        fontsize=9,
        columnspacing=1,
        handlelength=1.4,
    )


def distance_unit(data: Observations) -> str:
    return data.axis.distance_unit if data.axis else "points of the scale"


def as_text(label: str) -> str:
    """A user's label, short enough to fit, and safe from matplotlib's math mode and its hiding of "_names"."""
    short = label if len(label) <= 28 else label[:27] + "…"
    return (" " + short if short.startswith("_") else short).replace("$", r"\$")
