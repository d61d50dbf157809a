"""Whether a fit suits its data, and whether it converged."""

from typing import Any

import jax
import numpy as np

from mdjax.inference.residuals import residuals
from mdjax.inference.result import FitResult
from mdjax.plot import canvas
from mdjax.plot.empirical import Estimate, estimate
from mdjax.plot.fitted import evenly
from mdjax.plot.frame import Frame
from mdjax.plot.subject import Subject, subject

_KINDS = ("quantile", "normal", "cox-snell")
_MOST_POINTS, _MOST_DRAWS = 512, 100_000


def qq(
    source: Any,
    y: Any = None,
    *,
    kind: str | None = None,
    ax: Any = None,
    margin: int | str = 0,
    log: bool | None = None,
    key: Any = None,
    label: str | None = None,
    **observations: Any,
) -> Any:
    """Observed against expected quantiles, of the values or of their residuals.

    Each point is a step of the Kaplan-Meier or Turnbull estimate. Of more than 512, those of the
    bulk are thinned. The other arguments are those of `density`.

    Args:
        source: A `FitResult`, or a model together with ``y``.
        y: Values to compare with, in place of those of the result.
        kind: ``"quantile"`` compares the values. ``"normal"`` and ``"cox-snell"`` compare those
            kinds of `FitResult.residuals` with their own law. The default is ``"normal"`` for a
            regression and for counts, and otherwise ``"quantile"``.
        key: For the residuals that are drawn at random.

    Examples:
        >>> md.plot.qq(md.PH([1.0], [[-1.0]]), [0.2, 0.7, 2.5]).get_xlabel()
        'model quantile'
    """
    about = subject(source, y, margin, observations)
    if about.data is None or about.model._batch_shape:
        raise ValueError("qq needs data and one law: pass a result, or y and an unbatched model")
    support = about.model._support
    if kind is None:
        kind = "normal" if support.regression or support.discrete else "quantile"
    if kind not in _KINDS:
        raise ValueError(f"unknown kind {kind!r}; choose one of {', '.join(_KINDS)}")
    if kind == "quantile":
        frame = Frame(about, ax, log)
        assert frame.seen is not None
        levels, observed = _steps(frame.seen, about.known)
        ax, log, expected = frame.ax, frame.log_values, frame.fitted.value(levels)
        titles = "model quantile", about.name
    else:
        ax, seen = canvas.axes(ax), _residuals(about, kind, key)
        levels, observed = _steps(seen, about.known)
        expected, log = _reference(kind, levels), log and kind != "normal"
        if seen.name == "data" and not about.known:
            ax.fill_between(expected, *_band(kind, levels, seen.size), color=canvas.FILL, lw=0)
        law, name = ("normal",) * 2 if kind == "normal" else ("exponential", "Cox-Snell")
        titles = f"standard {law} quantile", f"{name} residual of {about.name}"
    shown = np.isfinite(observed) & ((expected > 0) & (observed > 0) if log else True)
    ends = [f(np.append(expected[shown], observed[shown])) for f in (np.min, np.max)]
    ax.plot(ends, ends, color=canvas.DATA, linewidth=1)
    ax.plot(expected[shown], observed[shown], "o", markersize=3.5, alpha=0.8, mew=0, label=label)
    if impossible := int(np.isinf(observed).sum()):
        ax.plot([], [], " ", color=canvas.DATA, label=f"{impossible} infinite, and not shown")
    if log:
        ax.set(xscale="log", yscale="log")
    return canvas.finish(ax, *titles)


def trace(source: Any, *, ax: Any = None, log: bool = False, label: str | None = None) -> Any:
    """The objective of a fit after each step. For the default method, in the run that won.

    Args:
        source: A `FitResult`.
        ax: The Matplotlib axes. By default, those of a new figure.
        log: Show the distance to the best value on a logarithmic scale, where the last gains show.
        label: The fit's name in the legend.

    Examples:
        >>> md.plot.trace(md.fit(md.PH.init(1), [1.0, 2.0, 3.0], method="em")).get_ylabel()
        'log-likelihood'
    """
    if not isinstance(source, FitResult):
        raise TypeError(f"only a FitResult has a trace, got {type(source).__name__}")
    ax, values = canvas.axes(ax), np.asarray(source.trace)
    title = source.objective if source._penalty is None else f"penalised {source.objective}"
    if log:
        gaps = np.nanmax(values) - values
        values, title = np.where(gaps > 0, gaps, np.nan), f"{title}: distance to the best"
    ax.plot(values, marker="o" if len(values) <= 30 else None, markersize=4, label=label)
    if log and np.isfinite(values).any():
        ax.set_yscale("log")
    elif ax.get_yscale() == "linear":
        ax.ticklabel_format(axis="y", useOffset=False)
    canvas.whole_ticks(ax.xaxis)
    return canvas.finish(ax, "step", title)


def _steps(seen: Estimate, known: bool) -> tuple[np.ndarray, np.ndarray]:
    """The survival at the middle of each step, or the end of each group, and the value there."""
    from scipy.special import ndtri

    grouped = (seen.upper > seen.lower) & (seen.upper == np.append(seen.lower[1:], seen.last))
    levels = np.where(grouped, seen.survival, (seen.before + seen.survival) / 2)
    tail = 1e-4 if known else 0
    # Turnbull's iteration leaves traces in the cells that it is emptying.
    least = np.where((seen.upper > seen.lower) & (not known), 0.1 / seen.size, 0)
    kept = (seen.before - seen.survival > least) & (levels > tail) & (levels < 1 - tail)
    if not kept.any():
        raise ValueError("the data lie in a single interval, so they have no quantiles to compare")
    levels, values = levels[kept], seen.upper[kept]
    if len(levels) > _MOST_POINTS:
        scores = -ndtri(levels)
        wanted = np.linspace(scores[0], scores[-1], _MOST_POINTS)
        index = np.unique(np.minimum(np.searchsorted(scores, wanted), len(levels) - 1))
        levels, values = levels[index], values[index]
    return levels, values


def _residuals(about: Subject, kind: str, key: Any) -> Estimate:
    data = about.data
    assert data is not None
    drawn = about.model._support.discrete or data.censored is not None or (data.y == 0).any()
    if drawn and (data.weights != 1).any():
        # Each of the observations that a row stands for needs a draw of its own.
        size = 10_000 if about.known else min(round(data.weights.sum()), _MOST_DRAWS)
        rows = evenly(data.weights, max(size, len(data.y)))
        data = jax.tree.map(lambda column: column[rows], data)
        data = data._replace(weights=np.ones(len(rows)))
    values = residuals(about.model, data, kind, key).reshape(len(data.y), -1)[:, about.margin]
    endless = np.zeros(len(values), bool)
    if kind == "cox-snell" and data.censored is not None:
        unbounded = data.censored if data.upper is None else data.upper == np.inf
        endless = unbounded.reshape(len(values), -1)[:, about.margin]
    # The estimator would read an infinite residual as a censored one.
    largest = np.finfo(float).max / 4
    values = np.clip(values, -largest, largest)
    entry = np.full(len(values), -np.inf)
    seen = estimate(values, np.where(endless, np.inf, values), entry, data.weights, -np.inf)
    points = np.where(np.abs(seen.upper) == largest, np.copysign(np.inf, seen.upper), seen.upper)
    return seen._replace(lower=points, upper=points)


def _reference(kind: str, survival: np.ndarray) -> np.ndarray:
    from scipy.special import ndtri

    return -ndtri(survival) if kind == "normal" else -np.log(survival)


def _band(kind: str, survival: np.ndarray, size: float) -> list[np.ndarray]:
    """Where 95% of the order statistics at each level lie, if the model is right."""
    from scipy.special import betaincinv

    shapes = survival * size + 0.5, (1 - survival) * size + 0.5
    return [_reference(kind, betaincinv(*shapes, level)) for level in (0.975, 0.025)]
