"""The density, the survival function and the hazard, over what the data say of them."""

from typing import Any

import numpy as np

from mdjax.plot.bands import add_bands
from mdjax.plot.canvas import DATA, FILL
from mdjax.plot.choices import chosen
from mdjax.plot.empirical import Estimate
from mdjax.plot.frame import Frame

_DOTS = {"marker": "o", "markersize": 4, "linewidth": 1}


def density(
    source: Any,
    y: Any = None,
    *,
    ax: Any = None,
    margin: int | str = 0,
    log: bool | None = None,
    bins: Any = None,
    label: str | None = None,
    at: Any = None,
    band: bool | float = False,
    **observations: Any,
) -> Any:
    """The density, or the mass of each count, over a histogram.

    The bars are differences of the Kaplan-Meier or Turnbull estimate, so they allow for weights,
    censoring and truncation. An atom at zero of a continuous law is given in the legend.

    Args:
        source: A `FitResult`, which brings its data, or a model. A batch of up to ten laws is
            drawn as lines, and a larger one as a band.
        y: Values to compare with, as for `fit`, in place of those of the result.
        ax: The Matplotlib axes. By default, those of a new figure.
        margin: The variable of a multivariate model, by position or by name.
        log: Use logarithmic axes. By default, where the tail is heavy.
        bins: The number of bins, or their edges.
        label: The model's name in the legend.
        at: Up to ten rows of covariates, as for `FitResult.predict`. Each gets a curve, and the
            data are not drawn. If the fit had ``offset=``, pass theirs too.
        band: Shade the pointwise 95% `FitResult.interval` of each curve, or that of this level.
        **observations: With ``y``, the keywords of `fit` that describe rows, ``data`` and
            ``context``.

    Returns:
        The axes.

    Examples:
        >>> md.plot.density(md.PH([1.0], [[-1.0]]), [0.2, 0.7, 1.1, 2.5]).get_ylabel()
        'density'
    """
    frame = Frame(chosen(source, y, margin, observations, at, band), ax, log)
    fitted, seen, grid = frame.fitted, frame.seen, frame.grid()
    atom, zeros = fitted.atom(), 0.0
    if seen is not None and not fitted.signed:
        zeros = 1 - seen.above(np.zeros(1))[0]
    as_count = fitted.discrete and not frame.log_values and max(atom, zeros) > 0
    grid = np.union1d(grid, [0]) if as_count else grid
    curves = np.exp(fitted.log_density(grid))
    least, most = _reach(frame, curves)
    if seen is not None:
        edges = frame.edges(bins)
        edges = np.union1d(edges, [-1, 0]) if as_count else edges
        heights = -np.diff(seen.above(edges)) / np.diff(edges)
        shown = edges + fitted.discrete / 2
        name = seen.name if seen.name in ("data", "target") else f"data, by {seen.name}"
        style = {"color": FILL, "edgecolor": "white", "linewidth": 0.6, "label": frame.once(name)}
        frame.ax.bar(shown[:-1], heights, np.diff(shown), align="edge", **style)
        least, tallest = _range(heights)
        most = max(tallest, min(most, 3 * tallest))
    lines = frame.draw(grid, curves, label, **_style(frame, grid))
    add_bands(frame, grid, lines, lambda log, y: log(y, False))
    if max(atom, zeros) > 0 and not as_count:
        text = f"at zero: {atom:.3g}" + ("" if seen is None else f"\nin the data: {zeros:.3g}")
        frame.ax.plot([], [], " ", color=DATA, label=text)
    title = "probability" if fitted.discrete else "density"
    return frame.finish(title + frame.condition, least, most)


def survival(
    source: Any,
    y: Any = None,
    *,
    ax: Any = None,
    margin: int | str = 0,
    log: bool | None = None,
    label: str | None = None,
    at: Any = None,
    band: bool | float = False,
    **observations: Any,
) -> Any:
    """``P(Y > y)`` against the Kaplan-Meier estimate, or Turnbull's if there are intervals.

    Under truncation both are conditional on passing the least ``entry``. The arguments are those
    of `density`.

    Examples:
        >>> ax = md.plot.survival(md.PH([1.0], [[-1.0]]), [0.2, 0.7, 2.5], censored=[0, 1, 0])
        >>> ax.get_legend_handles_labels()[1]
        ['Kaplan-Meier', 'model']
    """
    frame = Frame(chosen(source, y, margin, observations, at, band), ax, log)
    seen, grid, discrete = frame.seen, frame.grid(), frame.fitted.discrete
    if discrete and not frame.log_values:
        grid = np.append(grid[0] - 1, grid)
    curves = np.exp(frame.fitted.log_survival(grid))
    least = _range(curves)[0]
    if seen is not None:
        # The estimate drops at a point, and is drawn straight across an interval.
        corners = np.stack([seen.lower, seen.upper], 1).ravel()
        heights = np.stack([seen.before, seen.survival], 1).ravel()
        kept = (corners >= min(frame.low, grid[0])) & (corners <= frame.high)
        ends = np.array([grid[0], frame.high])
        first, last = seen.above(np.nextafter(ends, [-np.inf if ends[0] else 0, np.inf]))
        if not frame.log_values and frame.low == 0:
            ends[0], first = 0, seen.above(np.zeros(1))[0]
        heights = np.array([first, *heights[kept], last])
        frame.ax.plot(
            [ends[0], *corners[kept], ends[1]], heights, c=DATA, lw=1.1, label=frame.once(seen.name)
        )
        least = _range(heights)[0]
    lines = frame.draw(grid, curves, label, **({"drawstyle": "steps-post"} if discrete else {}))
    add_bands(frame, grid, lines, lambda log, y: log(y, True))
    return frame.finish("survival" + frame.condition, least, 1)


def hazard(
    source: Any,
    y: Any = None,
    *,
    ax: Any = None,
    margin: int | str = 0,
    log: bool | None = None,
    bins: Any = None,
    label: str | None = None,
    at: Any = None,
    band: bool | float = False,
    **observations: Any,
) -> Any:
    """The hazard, over the rate that is constant in each bin and gives the data's survival.

    The arguments are those of `density`.

    Examples:
        >>> ax = md.plot.hazard(md.PH([1.0], [[-2.0]]))
        >>> round(float(ax.lines[0].get_ydata()[100]), 9)
        2.0
    """
    frame = Frame(chosen(source, y, margin, observations, at, band), ax, log)
    fitted, seen, grid = frame.fitted, frame.seen, frame.grid()
    with np.errstate(invalid="ignore"):
        curves = np.exp(fitted.log_density(grid) - fitted.log_survival(grid - fitted.discrete))
    least, most = _reach(frame, curves)
    if seen is not None:
        edges = frame.edges(bins, fewer=2)
        edges = _merged(edges, seen) if bins is None else edges
        above = seen.above(edges)
        with np.errstate(divide="ignore", invalid="ignore"):
            rates = -np.diff(np.log(above)) / np.diff(edges)
        rates = -np.expm1(-rates) if fitted.discrete else rates
        # The last few rows say next to nothing about a rate.
        shown = (above[1:] * seen.size > min(4, seen.size / 4)) & (rates > 0 if frame.log else True)
        ends = edges + fitted.discrete / 2
        name = frame.once("target" if seen.name == "target" else "data, by bin")
        frame.ax.hlines(rates[shown], ends[:-1][shown], ends[1:][shown], DATA, lw=1.4, label=name)
        if (rates[shown] > 0).any():
            lowest, highest = _range(rates[shown])
            least, most = min(least, lowest), max(highest, min(most, 3 * highest))
    lines = frame.draw(grid, curves, label, **_style(frame, grid))
    add_bands(frame, grid, lines, lambda log, y: log(y, False) - log(y - fitted.discrete, True))
    return frame.finish("hazard", max(least, most / 1e8), most)


def _style(frame: Frame, grid: np.ndarray) -> dict[str, Any]:
    return _DOTS if frame.fitted.discrete and len(grid) <= 64 else {}


def _merged(edges: np.ndarray, seen: Estimate) -> np.ndarray:
    """Some of the edges, such that each bin has enough events to estimate a rate."""
    left, kept = seen.above(edges) * seen.size, [0]
    for i in range(1, len(edges)):
        if left[kept[-1]] - left[i] >= min(20, seen.size / 5):
            kept.append(i)
    return edges[kept]


def _reach(frame: Frame, curves: np.ndarray) -> tuple[float, float]:
    """The heights to show, which a pole at an edge does not decide."""
    least, most = _range(curves)
    if frame.fitted.discrete or frame.log:
        return least, most
    return least, min(most, 1.3 * _range(curves[2:-2])[1])


def _range(heights: np.ndarray) -> tuple[float, float]:
    """The least and the greatest height that is positive and finite."""
    shown = heights[(heights > 0) & (heights < np.inf)]
    return (shown.min(), shown.max()) if shown.size else (1.0, 1.0)
