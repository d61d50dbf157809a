"""Fitting a model to a known law."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from mdjax._arrays import numbers
from mdjax.data.keywords import ROW_KEYWORDS
from mdjax.fitting import discretisation
from mdjax.fitting.discretisation import LogDensity, Nodes
from mdjax.fitting.fit import fit
from mdjax.inference.result import FitResult
from mdjax.models.base.free_parameters import Fixed, free_parameters, may_have_atom
from mdjax.models.base.model import Distribution, Model, check_model
from mdjax.objective.coordinates import to_precision
from mdjax.parameters.support import Support

OBJECTIVE = "negative Kullback-Leibler divergence"
# The mass at either end that the fit leaves out, and that the reported divergence does.
_UNFITTED, _UNCHECKED = 1e-13, 1e-25
# The search judges gains as a likelihood's, so the points weigh as much as a fair sample.
_SAMPLE = 2.0**14
_OF_DATA = ("y", "data", *ROW_KEYWORDS, "context")


def approximate(
    model: Model,
    distribution: Any,
    *,
    support: tuple[float, float] | None = None,
    tol: float = 1e-10,
    **options: Any,
) -> FitResult:
    """Fit a model ``g`` to a known law ``f``, by minimising ``KL = E_f[log f(Y) - log g(Y)]``.

    The expectation is taken by adaptive quadrature, whose points and weights go to `fit`.

    Args:
        model: The start: a `PH`, an `IPH` or, for a law of counts, a `DPH`.
        distribution: A frozen SciPy distribution, or a function that gives the density. For a
            `DPH` the function gives the mass of each count.
        support: The least and the greatest value, for a function. By default they are those of
            the model: from 0, for counts from 1, and under GEV the whole line.
        tol: As for `fit`, in units of the divergence.
        **options: Other keywords of `fit`, such as ``method``, ``starts`` or ``fixed``.

    Returns:
        A result whose ``log_likelihood`` is minus the divergence, as its ``objective`` says.

    Examples:
        >>> result = md.approximate(md.PH.init(1), lambda y: y * np.exp(-y), method="em")
        >>> round(float(result.model.mean()), 6), round(-result.log_likelihood, 4)
        (2.0, 0.1159)
    """
    check_model(model)
    if not isinstance(model, Distribution) or model._support.variables is not None:
        raise TypeError(f"model must be a PH, an IPH or a DPH, got {type(model).__name__}")
    if model._support.regression:
        raise TypeError(
            "model takes covariates, but a distribution has none; leave the regression out"
        )
    for name in set(options).intersection(_OF_DATA):
        raise TypeError(f"approximate takes no {name}: the distribution stands for the data")
    points, finer = _rules(distribution, model._support, support)
    points, finer = points.trimmed(_UNFITTED), finer.trimmed(_UNCHECKED)
    if model._support.discrete and points.y[0] > 0 and not model._support.from_zero:
        finer = Nodes(*(part[finer.y > 0] for part in finer))
    elif model._support.discrete and not may_have_atom(model):
        model = _with_atom(model, float(points.weights[0]), options.get("fixed"))

    penalty = options.get("penalty")
    if callable(penalty):
        options["penalty"] = lambda candidate: _SAMPLE * penalty(candidate)
    result = fit(model, points.y, weights=_SAMPLE * points.weights, tol=tol, **options)

    entropy = -points.weights @ points.log_density
    with jax.enable_x64(True):
        fitted = np.asarray(to_precision(result.model).log_prob(finer.y))
    divergence = float(finer.weights @ (finer.log_density - fitted))
    notes = [result.message, f"the Kullback-Leibler divergence is {divergence:.6g}"]
    minimised = -result.log_likelihood / _SAMPLE - entropy
    if not abs(divergence - minimised) <= 1e-6 + abs(minimised) / 100:
        notes.append(
            f"the divergence is {minimised:.4g} on the points of the fit but {divergence:.4g} "
            "further into the tails, so the model's tail is too light or its support too small; "
            "try another transform or structure"
        )
        warnings.warn(notes[-1], stacklevel=2)
    return dataclasses.replace(
        result,
        objective=OBJECTIVE,
        log_likelihood=-divergence,
        trace=result.trace / _SAMPLE + entropy,
        message="; ".join(notes),
        num_observations=1,
        _data=result._data._replace(weights=points.weights),
        _penalty=penalty,
    )


def _with_atom(model: Distribution, mass: float, fixed: Fixed) -> Distribution:
    """The start of the fit, with room for the mass of a count at zero."""
    with jax.enable_x64(True):
        model = jax.device_get(to_precision(model)._with_atom(mass))
        start, held = (
            next(p for p in free_parameters(model, names).values() if p.kind == "start")
            for names in (None, fixed)
        )
    if (start.free != held.free).any():
        raise ValueError(
            "distribution has mass at zero, which needs an atom, but `fixed` holds an alpha that "
            "sums to 1; free it, or start from an alpha that leaves room for the atom"
        )
    return model


def _rules(distribution: Any, kind: Support, support: Any) -> tuple[Nodes, Nodes]:
    # The rules probe far outside the bulk, where formulas overflow harmlessly.
    with np.errstate(all="ignore"), warnings.catch_warnings(), jax.enable_x64(True):
        warnings.simplefilter("ignore", RuntimeWarning)
        if hasattr(distribution, "support") and hasattr(distribution, "cdf"):
            if support is not None:
                raise TypeError("support is for a function; a SciPy distribution knows its own")
            log_density, low, high, hints = _from_scipy(distribution, kind)
        elif callable(distribution):
            log_density, hints = _from_function(distribution, kind.discrete), np.empty(0)
            low, high = _bounds(support, kind)
        else:
            raise TypeError(
                "distribution must be a frozen SciPy distribution, such as scipy.stats.gamma(2), "
                f"or a density function, such as another model's prob, got {type(distribution)}"
            )
        if kind.discrete:
            rules = discretisation.discrete(log_density, np.ceil(low), np.floor(high))
        else:
            rules = discretisation.continuous(log_density, low, high, hints)
    if abs((total := rules[1].weights.sum()) - 1) > 1e-4:
        raise ValueError(
            f"distribution has a total mass of {total:.6g} from {low:g} to {high:g}, but it must "
            "have 1. Normalise a function, and give it support=(low, high) if its mass is in a "
            "narrow range or, for counts, starts at 0"
        )
    return rules


def _from_scipy(law: Any, kind: Support) -> tuple[LogDensity, float, float, np.ndarray]:
    try:
        low, high = law.support()
    except TypeError:
        raise TypeError(
            "distribution must be frozen with its parameters, as in scipy.stats.gamma(2)"
        ) from None
    if np.ndim(low) or np.isnan(low):
        raise ValueError("distribution must be one law, with valid scalar parameters")
    quantile = law.ppf if hasattr(law, "ppf") else law.icdf
    # SciPy's newer classes have both methods, and a mass of zero if they are continuous.
    counts = hasattr(law, "logpmf") and law.logpmf(quantile(0.5)) > -np.inf
    if counts != kind.discrete:
        remedy = "discrete, so use a DPH" if counts else "continuous, so use a PH or an IPH"
        raise ValueError(f"distribution is {remedy}")
    if low < 0 and not kind.signed[0]:
        if (negative := law.cdf(-1 if counts else 0)) > 1e-9:
            raise ValueError(
                f"distribution is negative with probability {negative:.3g}, but the model never "
                "is; shift or truncate it, or use an IPH with the GEV transform"
            )
        low = 0
    if counts:
        return law.logpmf, max(float(low), float(quantile(_UNCHECKED))), float(high), np.empty(0)
    tail = 10.0 ** -np.arange(1, 11, 3)
    return law.logpdf, float(low), float(high), quantile(np.array([*tail, 0.5, *(1 - tail)]))


def _bounds(support: Any, kind: Support) -> tuple[float, float]:
    least = -np.inf if kind.signed[0] else 0.0
    if support is None:
        return 1.0 if kind.discrete and not kind.from_zero else least, np.inf
    bounds = numbers("support", support)
    if bounds.shape != (2,) or not least <= bounds[0] < bounds[1]:
        raise ValueError(f"support must be (low, high) with {least:g} <= low < high, got {support}")
    return float(bounds[0]), float(bounds[1])


def _from_function(density: Callable[[Any], Any], counts: bool) -> LogDensity:
    """The logarithm of a function that takes arrays, or only one number at a time."""

    def at_one(y: float) -> float:
        try:
            return float(density(int(y) if counts else y))
        except ArithmeticError:
            return np.nan

    def log_density(y: np.ndarray) -> np.ndarray:
        try:
            values = np.broadcast_to(np.asarray(density(y), float), y.shape)
        except (TypeError, ValueError):
            values = np.array([at_one(value) for value in y.tolist()])
        if (negative := values < -1e-12).any():
            raise ValueError(
                f"distribution gives {values[negative][0]:.6g} at {y[negative][0]:.6g}, but a "
                "density cannot be negative; pass the density itself, and support=(low, high) if "
                "its formula holds only there"
            )
        return np.log(np.maximum(values, 0))

    return log_density
