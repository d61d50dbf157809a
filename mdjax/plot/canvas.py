"""Axes to draw on, and the look that all plots share."""

from typing import Any

DATA, FILL = "#3b4148", "#d3d8de"


def axes(ax: Any, size: tuple[float, float] | None = None) -> Any:
    """The user's axes, or those of a new figure."""
    if ax is not None:
        if not hasattr(ax, "plot"):
            raise TypeError(f"ax must be one Matplotlib Axes, got {type(ax).__name__}")
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "md.plot needs Matplotlib: pip install matplotlib, or install mdjax with its extra, "
            "mdjax[plot]"
        ) from error
    ax = pyplot.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def finish(ax: Any, x: str, y: str) -> Any:
    """Label the axes and add a legend."""
    # A dollar sign in a column's name is no formula.
    ax.set_xlabel(x, parse_math=False)
    ax.set_ylabel(y, parse_math=False)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(edgecolor="none", framealpha=0.7)
    return ax


def whole_ticks(axis: Any) -> None:
    from matplotlib.ticker import MaxNLocator

    if axis.get_scale() == "linear":
        axis.set_major_locator(MaxNLocator(integer=True))
