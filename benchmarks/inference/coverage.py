"""How often the 95% intervals of three-phase regressions cover the truth.

Run as ``python benchmarks/inference/coverage.py``. Every replication has one shape, so each study
compiles once. A replication without a standard error is counted apart, never dropped in silence.
"""

import argparse
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

import mdjax as md


class Study(NamedTuple):
    """The model that makes the data, its reported parameters, and where its fits start."""

    truth: Any
    values: list[float]
    starts: list[Any]


def studies(starts: int) -> dict[str, Study]:
    coxian = md.PH([1.0, 0.0, 0.0], [[-8.0, 5.0, 0.0], [0.0, -1.0, 0.4], [0.0, 0.0, -0.1]])
    mixture = md.PH(np.full(3, 1 / 3), np.diag([-10.0, -1.0, -0.1]))
    slopes, gate = [0.02, -0.5], [[-1.5, 0.03, 0.5], [2.0, -0.04, -0.8]]
    general = [md.PH.init(3, key=k or None) for k in range(starts)]
    weibull = md.transforms.Weibull
    return {
        # The general structure has 14 matrix parameters, of which 5 are identified.
        "intensities": Study(
            md.ProportionalIntensities(md.IPH(coxian, weibull(1.3)), slopes),
            [*slopes, 1.3],
            [md.ProportionalIntensities(md.IPH(ph, weibull())) for ph in general],
        ),
        # Starting from the true rates keeps the phases, and so the gate's rows, in their order.
        "experts": Study(
            md.MixtureOfExperts(mixture, gate), gate[0] + gate[1], [md.MixtureOfExperts(mixture)]
        ),
    }


def replicate(study: Study, rows: int, seed: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    x = pd.DataFrame({"age": rng.uniform(20, 80, rows), "group": rng.integers(0, 2, rows)})
    y = np.asarray(study.truth.given(x).sample(jax.random.key(seed)))
    limit = rng.exponential(20, rows)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        fits = [
            md.fit(start, np.minimum(y, limit), covariates=x, censored=y > limit, method="lbfgs")
            for start in study.starts
        ]
    result = max(fits, key=lambda fit: fit.log_likelihood)
    table = result.coefficients().assign(truth=study.values, converged=result.converged)
    covered = (table.lower <= table.truth) & (table.truth <= table.upper)
    return table.assign(covered=covered.astype(float).where(table.standard_error.notna()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=300)
    parser.add_argument("--rows", type=int, default=1000)
    parser.add_argument("--starts", type=int, default=3, help="for the general structure")
    parser.add_argument("--study", choices=["intensities", "experts"], help="by default both")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    noise = (0.95 * 0.05 / options.replications) ** 0.5
    print(f"Simulation alone gives each coverage a standard error of {noise:.3f}.")
    for name, study in studies(options.starts).items():
        if options.study not in (None, name):
            continue
        runs = pd.concat(replicate(study, options.rows, k) for k in range(options.replications))
        table = runs.groupby("name", sort=False).agg(
            truth=("truth", "first"),
            mean=("estimate", "mean"),
            spread=("estimate", "std"),
            median_error=("standard_error", "median"),
            intervals=("covered", "count"),
            coverage=("covered", "mean"),
        )
        print(f"\n{name}: {runs.converged.mean():.1%} of the fits converged")
        print(table.round(4).to_string(), flush=True)


if __name__ == "__main__":
    main()
