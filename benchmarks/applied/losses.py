"""Aggregate losses against R's actuar and PyPI's aggregate, and the time of a portfolio.

python benchmarks/applied/losses.py [--write]
"""

import argparse
import importlib.metadata
import importlib.util
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy import optimize, special, stats

import mdjax as md

sys.path.insert(0, str(Path(__file__).parent.parent))
import peers
import report

LEVEL, POLICIES = 0.995, 10_000
CASES = [("gamma", 0.01), ("gamma", 10), ("gamma", 100_000), ("Pareto", 10), ("Pareto", 100)]
ACTUAR = """
suppressMessages(library(actuar))
given <- commandArgs(TRUE); mean <- as.numeric(given[2]); top <- as.numeric(given[3])
step <- top / 4096
took <- system.time({
  masses <- if (given[1] == "gamma")
    discretize(pgamma(x, 2), 0, top, step, "unbiased", levgamma(x, 2))
  else discretize(ppareto(x, 1.5, 1), 0, top, step, "unbiased", levpareto(x, 1.5, 1))
  law <- suppressWarnings(aggregateDist("recursive", "poisson", pmax(masses, 0), lambda = mean,
                                        x.scale = step, maxit = 4096))
  found <- quantile(law, 0.995)
})
cat("\\n", format(found, digits = 14), took[[3]])
"""


def truth(kind: str, mean: float) -> tuple[float, float]:
    """The quantile, and its relative standard error."""
    if kind == "gamma":
        n = np.arange(max(int(mean - 12 * mean**0.5), 1), mean + 12 * mean**0.5 + 30)
        masses = stats.poisson.pmf(n, mean)
        tail = lambda x: special.gammaincc(2 * n, x) @ masses - (1 - LEVEL)  # noqa: E731
        return optimize.brentq(tail, 1e-9, 3 * mean + 50, xtol=1e-13), 0
    # Asmussen and Kroese's estimator: condition on all claims but the greatest.
    rng, found = np.random.default_rng(0), []
    for _ in range(40):
        counts = rng.poisson(mean, int(1e7 / mean))
        claims, starts = rng.pareto(1.5, counts.sum() + 1), np.cumsum(counts) - counts
        most, total = (f.reduceat(claims, starts) * (counts > 0) for f in (np.maximum, np.add))

        def tail(x: float, most: Any = most, total: Any = total) -> float:
            return mean * np.mean((1 + np.maximum(most, x - total)) ** -1.5) - (1 - LEVEL)

        found.append(optimize.brentq(tail, 3 * mean, 1e5))
    return np.mean(found), np.std(found, ddof=1) / 40**0.5 / np.mean(found)


def timed(call: Callable[[], Any]) -> tuple[float, str]:
    seconds = []
    for _ in range(2):
        began = time.perf_counter()
        value = float(call())
        seconds.append(time.perf_counter() - began)
    return value, f"{seconds[1]:.2f} ({seconds[0]:.1f})"


def by_actuar(kind: str, mean: float, top: float) -> tuple[float, str] | None:
    command = ["Rscript", "-e", ACTUAR, kind, str(mean), str(top)]
    answer = subprocess.run(command, capture_output=True, text=True)
    words = answer.stdout.split()
    return None if answer.returncode else (float(words[-2]), f"{float(words[-1]):.2f}")


def by_aggregate(kind: str, mean: float, top: float) -> tuple[float, str]:
    from aggregate import build

    severity = "gamma 2" if kind == "gamma" else "lomax 1.5"
    program = f"agg A {mean} claims sev {severity} poisson"
    build("agg B 1 claims sev gamma 2 poisson")  # its first call sets up the parser
    bits, began = max(16, int(np.log2(top)) + 4), time.perf_counter()
    found = build(program, log2=bits, bs=top / 2**bits, normalize=False).q(LEVEL)
    return float(found), f"{time.perf_counter() - began:.2f}"


def single_policies() -> str:
    laws = {
        "gamma": md.PH.hyper_erlang([2], rates=[1.0]),
        "Pareto": md.IPH(md.PH([1.0], [[-1.5]]), md.transforms.Pareto()),
    }
    rows = []
    for kind, mean in CASES:
        (exact, error), count = truth(kind, mean), stats.poisson(mean)
        jax.clear_caches()
        found = [timed(lambda c=count, k=kind: md.aggregate(c, laws[k]).quantile(LEVEL))]
        top = 2 ** np.ceil(np.log2(max(1.5 * exact, 20) if kind == "gamma" else 3 * exact))
        found += [peer(kind, mean, top) for peer in (by_actuar, by_aggregate)]
        rows.append(
            [f"Poisson({mean:,g}) of {kind}", f"{exact:.8g}" + f" ± {error:.0e}" * bool(error)]
        )
        for each in found:
            rows[-1] += (
                ["fails", ""] if each is None else [f"{abs(each[0] / exact - 1):.0e}", each[1]]
            )
    header = ["Claims", "Quantile", "mdjax: error", "s", "actuar", "s", "aggregate", "s"]
    return report.table(header, rows)


def portfolios() -> str:
    rng = np.random.default_rng(0)
    x, years = rng.normal(size=(POLICIES, 2)), rng.uniform(0.2, 1, POLICIES)
    means = 0.1 * years * np.exp(0.4 * x[:, 0])
    sizes = md.ScaleRegression(
        md.IPH(md.PH.init(3) * 0.2, md.transforms.Pareto()), [0.3, 0.5]
    ).given(x)
    mixing = md.ScaleRegression(md.IPH.init(2, transform=md.transforms.Weibull(1.3)), [0.4, 0.0])
    counts = {
        "Poisson": stats.poisson(means),
        "negative binomial": stats.nbinom(1.5, 1.5 / (1.5 + means)),
        "`MixedPoisson`": md.MixedPoisson(mixing).given(x, offset=np.log(0.1 * years)),
    }
    rows = []
    for name, count in counts.items():
        error, seconds = timed(lambda c=count: md.aggregate(c, sizes, limit=50.0).total().error)
        rows.append([name, seconds, f"{error:.0e}"])
    return report.table([f"Counts of {POLICIES:,} policies", "`total()`, s", "`error`"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true")
    options = parser.parse_args()
    if peers.version("actuar") is None or importlib.util.find_spec("aggregate") is None:
        parser.error("this needs R with its package actuar, and PyPI's aggregate")
    jax.config.update("jax_enable_x64", True)
    versions = (
        f"actuar {peers.version('actuar')}, aggregate {importlib.metadata.version('aggregate')}"
    )
    print(text := f"{single_policies()}\n\n{portfolios()}\n\n{report.machine()}; {versions}.")
    if options.write:
        report.publish("losses.md", "losses", text)


if __name__ == "__main__":
    main()
