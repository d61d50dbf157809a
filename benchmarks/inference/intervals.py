"""How often 95% intervals hold the truth, over many simulated samples.

    python benchmarks/inference/intervals.py [--only NAME ...] [--samples N] [--resampled N]

Each sample gets the default search, through `md.fit_groups`. The first ``--resampled`` samples of
200 rows also get a bootstrap. ``--cache`` keeps each study's intervals, so a run can be resumed.
``--write`` regenerates the table of ``docs/intervals.md``.
"""

import argparse
import sys
import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, optimize, stats

import mdjax as md
from mdjax.objective.programs import Program, as_program
from mdjax.transforms import Pareto, Weibull

sys.path.insert(0, str(Path(__file__).parent.parent))
import report

QUANTITIES = ["Median", "99% quantile", "Survival", "Restricted mean"]
# With so many refits, the least and the greatest are the ends of a 95% interval.
REFITS = 39


class Study(NamedTuple):
    """The truth is a mixture of SciPy laws, with these shares."""

    laws: list[Any]
    shares: list[float]
    start: Any
    censoring: Any = None

    def survival(self, y: float) -> float:
        return sum(w * law.sf(y) for w, law in zip(self.shares, self.laws, strict=True))

    def quantile(self, q: float) -> float:
        return optimize.brentq(lambda y: 1 - self.survival(y) - q, 0, 1e9)

    def sample(self, rng: np.random.Generator, size: int) -> dict[str, np.ndarray]:
        draws = [law.rvs(size, random_state=rng) for law in self.laws]
        y = np.choose(rng.choice(len(draws), size, p=self.shares), draws)
        if self.censoring is None:
            return {"y": y}
        limit = self.censoring.rvs(size, random_state=rng)
        return {"y": np.minimum(y, limit), "censored": y > limit}


LIGHT = [stats.expon(scale=100), stats.expon(scale=600)], [0.6, 0.4]
STUDIES = {
    "light tail": Study(*LIGHT, md.PH.init(2, "coxian")),
    "heavy tail": Study(
        [stats.lomax(8, scale=1e3), stats.lomax(1.5, scale=1e3)],
        [0.5, 0.5],
        md.IPH(md.PH.init(2, "coxian"), Pareto()),
    ),
    "censored": Study(
        [stats.weibull_min(1.5, scale=100), stats.weibull_min(1.5, scale=400)],
        [0.5, 0.5],
        md.IPH(md.PH.init(2, "coxian"), Weibull()),
        stats.expon(scale=500),
    ),
    "spare phase": Study(*LIGHT, md.PH.init(3)),
    "lognormal": Study([stats.lognorm(1, scale=100)], [1], md.IPH(md.PH.init(3), Pareto())),
}


def run(study: Study, rows: int, samples: int, resampled: int) -> dict[str, np.ndarray]:
    """The truth, and for each method and sample whether it was resampled and the two ends."""
    limit = study.quantile(0.8)
    area = integrate.quad(study.survival, 0, limit)[0]
    truth = [study.quantile(0.5), study.quantile(0.99), 0.2, area]

    def function(law: Any) -> Any:
        quantiles = law.quantile(np.array([0.5, 0.99]))
        return jnp.append(quantiles, jnp.array([law.survival(limit), law.limited_mean(limit)]))

    # Read once, and not again for each sample.
    program: Program = as_program(function, lambda f, law: f(law), study.start)
    data = study.sample(np.random.default_rng(rows), rows * samples)
    results = md.fit_groups(study.start, groups=np.arange(rows * samples) // rows, **data)
    found: dict[str, list[Any]] = {"delta": [], "auto": [], "bootstrap": []}
    for k, result in results.items():
        for method in list(found)[: 2 + (k < resampled)]:
            try:
                ends = result.interval(program, method=method, count=REFITS, key=k)
                resorted = np.full(len(truth), ends.method == "bootstrap")
                found[method].append([resorted, ends.lower, ends.upper])
            except ValueError:
                found[method].append(np.full((3, len(truth)), np.nan))
    return {"truth": np.array(truth)} | {k: np.array(x) for k, x in found.items() if x}


def cells(truth: np.ndarray, found: np.ndarray) -> list[str]:
    """A refusal counts as a miss. The whole range counts as a hit, and is told apart."""
    resampled, lower, upper = found.transpose(1, 0, 2)
    covered = ((lower <= truth) & (truth <= upper)).mean(0)
    marked = [f"{x:.1%}" if 0.92 <= x <= 0.97 else f"**{x:.1%}**" for x in covered]
    shares = (resampled[:, 0] == 1).mean(), np.mean(~(lower > 0).all(1))
    return [str(len(found)), *marked, *(f"{share:.0%}" for share in shares)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=STUDIES, default=list(STUDIES))
    parser.add_argument("--samples", type=int, default=200)
    parser.add_argument("--resampled", type=int, default=0)
    parser.add_argument("--cache", type=Path)
    parser.add_argument("--write", action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", UserWarning)
    lines = []
    for name in options.only:
        for rows in (200, 2000):
            path = options.cache and options.cache / f"{name} {rows}.npz"
            if path and path.exists():
                found = dict(np.load(path))
            else:
                found = run(STUDIES[name], rows, options.samples, options.resampled * (rows == 200))
            if path:
                path.parent.mkdir(parents=True, exist_ok=True)
                np.savez(path, **found)
            truth = found.pop("truth")
            for method, ends in found.items():
                lines.append([name, f"{rows:,}", method, *cells(truth, ends)])
                print(*lines[-1], f"{time.process_time():.0f} s", sep=" | ", file=sys.stderr)
    header = ["Study", "Rows", "Method", "Samples", *QUANTITIES, "Resampled", "No answer"]
    print(text := report.table(header, lines))
    if options.write:
        report.publish("intervals.md", "coverage", text)


if __name__ == "__main__":
    main()
