"""Measure the accuracy of each back end and of float32: the tables of docs/accuracy.md.

python benchmarks/accuracy.py [--models 200]
"""

import argparse
import json
import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy import stats

import mdjax as md

TESTS = Path(__file__).parent.parent / "tests"
sys.path.insert(0, str(TESTS))

from exact import METHODS, exact_logs, padded, stiff_model  # noqa: E402

BACKENDS = ("uniformization", "pade", "jax", "ode")
# A call with few points is served by squaring alone, and others by a short or a long table. In
# the largest, the rows beyond the table are many enough for panels.
ROWS = (8, 72, 8192)

Case = tuple[Any, Any, Any, np.ndarray]


def hard_cases() -> list[Case]:
    cases = json.loads((TESTS / "reference" / "hard_cases.json").read_text())
    return [(c["alpha"], c["S"], c["y"], np.array([c[name] for name in METHODS])) for c in cases]


def random_cases(count: int, octaves: int) -> list[Case]:
    rng = np.random.default_rng(0)
    models = [stiff_model(rng, int(rng.integers(2, 9)), 5, octaves) for _ in range(count)]
    return [(*model, exact_logs(*model)) for model in models]


def relative(found: Any, expected: np.ndarray) -> np.ndarray:
    return np.abs(np.asarray(found, float) - expected) / np.maximum(1, np.abs(expected))


def errors(cases: list[Case], expm: str) -> np.ndarray:
    """The error of each value, by the worst of the paths."""
    found = []
    for alpha, S, y, expected in cases:
        model = md.PH(*padded(alpha, S, 8 if len(alpha) <= 8 else len(alpha)), expm=expm)
        logs = [[getattr(model, name)(np.resize(y, n))[: len(y)] for name in METHODS] for n in ROWS]
        found.append(np.max([relative(values, expected) for values in logs], 0).ravel())
    return np.concatenate(found)


def row(*cells: Any) -> None:
    print("|", " | ".join(f"{c:.0e}" if isinstance(c, float) else str(c) for c in cells), "|")
    sys.stdout.flush()


def header(*cells: Any) -> None:
    print()
    row(*cells)
    row(*["---"] * len(cells))


def back_ends(count: int) -> None:
    hard, random = hard_cases(), random_cases(count, 40)
    header("Back end", "Hard cases within 1e-11", "Worst hard case", "Worst random model")
    for expm in BACKENDS:
        found = errors(hard, expm)
        met = f"{np.sum(found < 1e-11)} of {found.size}"
        row(f"`{expm}`", met, found.max(), errors(random, expm).max())


def long_series() -> None:
    times = np.array([1.0, 1e2, 1e3, 1e4, 1e6, 1e8, 1e12])
    header("Phases", "Precision", *(f"{time:g}" for time in times))
    for phases, x64 in ((30, True), (100, True), (200, True), (10, False), (30, False)):
        with jax.enable_x64(x64):
            model = md.PH(np.eye(phases)[0], np.eye(phases, k=1) - np.eye(phases))
            found = relative(model.log_prob(times), stats.gamma(phases).logpdf(times))
        row(phases, "float64" if x64 else "float32", *found.tolist())


def single_precision(count: int) -> None:
    header("float32", "Median", "Worst")
    with jax.enable_x64(False):
        found = errors(random_cases(count, 16), BACKENDS[0])
    row("Values of random models", float(np.median(found)), found.max())

    start, rng = md.PH.init(4), np.random.default_rng(0)
    samples = [rng.lognormal(0, spread, 10_000) for spread in np.linspace(0.5, 1.5, 5)]
    reported, lost = [], []
    for y in samples:
        double, single = (
            md.fit(start, y, method="em", tol=0, max_steps=200, dtype=dtype)
            for dtype in ("float64", "float32")
        )
        true = float(md.log_likelihood(single.model, y))
        reported.append(abs(single.log_likelihood / true - 1))
        lost.append(abs(true / double.log_likelihood - 1))
    row("Log-likelihood that a fit reports", float(np.median(reported)), max(reported))
    row("Its model's, against the float64 fit's", float(np.median(lost)), max(lost))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=200, help="random models per table")
    count = parser.parse_args().models
    jax.config.update("jax_enable_x64", True)
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}")
    back_ends(count)
    long_series()
    single_precision(count)


if __name__ == "__main__":
    main()
