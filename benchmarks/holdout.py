"""The univariate LGPIF studies, fitted to 2006 to 2009 and scored on 2010. Run by search.py."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import studies
from scipy import optimize, stats

import mdjax as md

RIDGES = (0.0, 0.5)

# Each maps a linear predictor and a log-dispersion to a SciPy distribution.
Family = Callable[[np.ndarray, float], Any]
SEVERITIES: dict[str, Family] = {
    "lognormal": lambda eta, a: stats.lognorm(np.exp(a), scale=np.exp(eta)),
    "gamma": lambda eta, a: stats.gamma(np.exp(a), scale=np.exp(eta - a)),
}
COUNTS: dict[str, Family] = {
    "negative binomial": lambda eta, a: stats.nbinom(np.exp(a), 1 / (1 + np.exp(eta - a)), loc=1)
}


def classical(family: Family, y: np.ndarray, x: np.ndarray, train: np.ndarray) -> tuple[Any, Any]:
    """The held-out log-densities and means of a regression fitted by maximum likelihood."""
    design = np.column_stack([np.ones(len(y)), (x - x[train].mean(0)) / x[train].std(0)])

    def law(theta: np.ndarray, rows: np.ndarray) -> tuple[Any, Any]:
        laws = family(design[rows] @ theta[1:], theta[0])
        return (laws.logpmf if hasattr(laws.dist, "logpmf") else laws.logpdf)(y[rows]), laws

    start = np.zeros(design.shape[1] + 1)
    found = optimize.minimize(lambda t: -law(t, train)[0].mean(), start, jac="3-point")
    assert np.abs(found.jac).max() < 1e-4
    scores, laws = law(found.x, ~train)
    return scores, laws.mean()


def experts(study: studies.Study, train: np.ndarray, ridge: float) -> tuple[Any, Any]:
    """The same for the study's mixture of experts, with a ridge on its standardised gate."""
    x = study.covariates
    spread = x[train].std(0)

    def penalty(model: Any) -> Any:
        return ridge * jnp.sum((model.gate[:, 1:] * spread) ** 2)

    result = md.fit(
        study.start, study.y[train], covariates=x[train], penalty=penalty if ridge else None
    )
    laws = result.predict(x[~train])
    return np.asarray(laws.log_prob(study.y[~train])), np.asarray(laws.mean())


def holdout(folder: Path) -> Iterator[list[str]]:
    yield ["Study", "Model", "Log score per row", "RMSE"]
    loaded = studies.load(folder / "data")
    for name in ("severity_bc", "severity_co", "frequency_bc", "frequency_co"):
        study = loaded[name]
        train = study.year < 2010
        families = SEVERITIES if name.startswith("severity") else COUNTS
        fits = {f"experts, ridge {ridge:g}": experts(study, train, ridge) for ridge in RIDGES}
        fits |= {k: classical(f, study.y, study.covariates, train) for k, f in families.items()}
        for label, (scores, means) in fits.items():
            error = np.sqrt(np.mean((means - study.y[~train]) ** 2))
            yield [name, label, f"{scores.mean():.4f}", f"{error:.4g}"]
