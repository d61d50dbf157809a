"""Pointwise intervals around the curves of a fit."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from mdjax.plot.fitted import Fitted
from mdjax.plot.frame import Frame

_POINTS = 96

# The logarithm of a height at some points, from a function that gives log-density or log-survival.
Height = Callable[[Callable[[np.ndarray, bool], Any], np.ndarray], Any]


def add_bands(frame: Frame, grid: np.ndarray, lines: list[Any], height: Height) -> None:
    """Shade the `FitResult.interval` of each line's height, if a band was asked for."""
    about, fitted = frame.about, frame.fitted
    if about.band is None:
        return
    result, level = about.band
    y = grid[np.unique(np.linspace(0, len(grid) - 1, _POINTS).round().astype(int))]
    found = result._interval(_curves(fitted, height, y), about.design, level)
    for line, lower, upper in zip(lines, found.lower.T, found.upper.T, strict=True):
        step = "post" if line.get_drawstyle() == "steps-post" else None
        # An interval without an end is drawn to far beyond the axes.
        upper = np.minimum(upper, 1e6 * np.max(line.get_ydata(), initial=1))
        style = {"color": line.get_color(), "alpha": 0.2, "lw": 0, "step": step}
        name = frame.once(f"{100 * level:g}% interval")
        frame.ax.fill_between(y, lower, upper, label=name, **style)


def _curves(fitted: Fitted, height: Height, y: np.ndarray) -> Callable[[Any], Any]:
    return lambda model: jnp.exp(height(lambda y, beyond: fitted.log_curve(model, y, beyond), y))
