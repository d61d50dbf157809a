"""The cumulative incidence of competing risks, over the estimate from the data alone."""

from typing import Any

import jax
import numpy as np

from mdjax.objective.coordinates import to_precision
from mdjax.parameters.causes import labels_of
from mdjax.plot.canvas import DATA
from mdjax.plot.choices import chosen
from mdjax.plot.empirical import aalen_johansen
from mdjax.plot.frame import MOST_LINES, Frame

_POINTS = 128
_DASHES = ("-", "--", ":", "-.")


def incidence(
    source: Any,
    y: Any = None,
    *,
    ax: Any = None,
    at: Any = None,
    band: bool | float = False,
    **observations: Any,
) -> Any:
    """Each cause's cumulative incidence under `CompetingRisks`, over Aalen and Johansen's steps.

    A regression is averaged over its rows. With ``entry``, both are conditional on passing the
    least of them. Intervals and horizons have no such steps, so the model is then drawn alone. The
    arguments are those of `density`.

    Examples:
        >>> model = md.CompetingRisks(md.PH([1.0], [[-1.0]]), ["relapse", "death"])
        >>> ax = md.plot.incidence(model, [0.2, 0.7, 2.5], cause=["death", "relapse", "death"])
        >>> ax.get_legend_handles_labels()[1]
        ['relapse', 'death', 'Aalen-Johansen']
    """
    about = chosen(source, y, 0, observations, at, band)
    if not (causes := about.model._support.causes):
        raise TypeError("incidence needs a CompetingRisks; for other models, draw survival")
    if (members := int(np.prod(about.model._batch_shape))) > MOST_LINES:
        raise ValueError(f"the model has {members:,} members; at most {MOST_LINES} can be drawn")
    data, labels = None if about.labels else about.data, labels_of(causes)
    frame = Frame(about, ax, False)
    grid, fitted = np.linspace(frame.low, frame.high, _POINTS), frame.fitted
    with jax.enable_x64(True):
        curves = np.asarray(fitted.incidence(to_precision(about.model), grid))
    found = None
    if about.band is not None:
        result, level = about.band
        found = result._interval(lambda model: fitted.incidence(model, grid), about.design, level)
    for k, label in enumerate(labels):
        for j in range(members):
            name = f"{label}" if isinstance(causes, tuple) else f"cause {label}"
            name = " " * name.startswith("_") + name  # or the legend would leave it out
            name += f", {about.labels[j] if about.labels else j}" * (members > 1)
            style = {"color": f"C{k % 10}", "linestyle": _DASHES[j % len(_DASHES)]}
            frame.ax.plot(grid, curves[:, j, k], label=name.replace("$", r"\$"), **style)
            if found is not None:
                ends = found.lower[:, j, k], found.upper[:, j, k]
                frame.ax.fill_between(grid, *ends, color=style["color"], alpha=0.2, lw=0)
    most = curves.max()
    if data is not None and data.cause is not None and data.upper is None and data.horizon is None:
        entry = np.full(len(data.y), -np.inf) if data.entry is None else data.entry
        times, steps = aalen_johansen(data.y, data.cause, entry, data.weights, len(labels))
        times, most = np.array([frame.low, *times, frame.high]), max(most, steps.max())
        for column in np.vstack([0 * steps[:1], steps, steps[-1:]]).T:
            once = frame.once("Aalen-Johansen")
            frame.ax.step(times, column, where="post", color=DATA, lw=1, label=once)
    return frame.finish("cumulative incidence" + frame.condition, most, most)
