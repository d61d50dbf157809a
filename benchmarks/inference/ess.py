"""Effective draws per second of NUTS, against the same model written with ``vmap(expm)``.

One warm-up tunes the step size and the mass matrix. Both likelihoods then run the same number of
draws from its last state, with the same key and priors. Compilation is reported apart, and the
time of a run is the least of three.

Usage: python benchmarks/inference/ess.py [--draws 200] [--rows 2000]
"""

import argparse
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import numpyro
from jax.scipy.linalg import expm
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS
from posterior import ROWS, TEMPLATE, TRUTH, model

from mdjax.numpyro import sample_model


def model_with_expm(y: np.ndarray) -> None:
    ph = sample_model("ph", TEMPLATE, scale=y.mean(), ordered=True)
    density = jax.vmap(lambda time: ph.alpha @ expm(ph.S * time) @ ph.exit_vector)(y)
    numpyro.factor("y", jax.numpy.log(density).sum())


def measure(name: str, model: Callable, y: np.ndarray, tuned: Any, draws: int) -> float:
    """Print a row of the table, and return the effective draws per second."""
    kernel = NUTS(
        model,
        step_size=tuned.adapt_state.step_size,
        inverse_mass_matrix=tuned.adapt_state.inverse_mass_matrix,
        adapt_step_size=False,
        adapt_mass_matrix=False,
    )
    start = kernel.init(jax.random.key(2), 0, tuned.z, (y,), {})

    def step(state: Any, _: None) -> tuple:
        state = kernel.sample(state, (y,), {})
        return state, (state.z, state.num_steps)

    began = time.perf_counter()
    chain = jax.jit(lambda state: jax.lax.scan(step, state, length=draws)[1]).lower(start).compile()
    compiled = time.perf_counter()
    times = []
    for _ in range(3):
        before = time.perf_counter()
        points, steps = jax.block_until_ready(chain(start))
        times.append(time.perf_counter() - before)
    seconds = min(times)
    effective = min(effective_sample_size(np.asarray(x)[None]).min() for x in points.values())
    print(
        f"| {name} | {compiled - began:.1f} | {seconds:.2f} | {1e3 * seconds / steps.sum():.3f} "
        f"| {effective:.0f} | {effective / seconds:.3g} |"
    )
    return effective / seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=200, help="for each of the two likelihoods")
    parser.add_argument("--warmup", type=int, default=500)
    parser.add_argument("--rows", type=int, default=ROWS)
    options = parser.parse_args()
    y = np.asarray(TRUTH.sample(jax.random.key(0), options.rows))
    warmup = MCMC(NUTS(model), num_warmup=options.warmup, num_samples=1, progress_bar=False)
    warmup.run(jax.random.key(1), y)

    print(
        f"{options.rows:,} rows, {options.draws} draws, JAX {jax.__version__}, {jax.devices()[0]}"
    )
    print("| Likelihood | Compile, s | Run, s | ms per gradient | Least ESS | ESS per second |")
    print("|---|---|---|---|---|---|")
    ours = measure("mdjax", model, y, warmup.last_state, options.draws)
    theirs = measure("`vmap(expm)`", model_with_expm, y, warmup.last_state, options.draws)
    print(f"ratio of effective draws per second: {ours / theirs:.0f}")


if __name__ == "__main__":
    main()
