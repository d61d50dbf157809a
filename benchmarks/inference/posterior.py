"""NUTS on 2,000 rows from three phases: do four chains agree, and do bands cover the truth?

One data set can miss the truth by chance, so coverage is also counted over fresh data sets, with
one shorter chain on each.

Usage: python benchmarks/inference/posterior.py [--draws 1000] [--replications 10]
"""

import argparse
from typing import Any

import jax
import numpy as np
import numpyro
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from numpyro.infer import MCMC, NUTS

import mdjax as md
from mdjax.numpyro import MatrixDistribution, posterior_model, sample_model

jax.config.update("jax_enable_x64", True)

ROWS = 2_000
TRUTH = md.PH([1.0, 0.0, 0.0], [[-4.0, 2.4, 0.0], [0.0, -1.0, 0.3], [0.0, 0.0, -0.15]])
TEMPLATE = md.PH.init(3, "coxian")
LEVELS = np.array([0.1, 0.5, 0.9, 0.99])
GRID_LEVELS = np.linspace(0.005, 0.995, 50)


def model(y: np.ndarray) -> None:
    ph = sample_model("ph", TEMPLATE, scale=y.mean(), ordered=True)
    with numpyro.plate("rows", len(y)):
        numpyro.sample("y", MatrixDistribution(ph), obs=y)


def sampler(draws: int, chains: int) -> MCMC:
    return MCMC(
        NUTS(model),
        num_warmup=draws,
        num_samples=draws,
        num_chains=chains,
        chain_method="sequential",
        progress_bar=False,
        jit_model_args=True,
    )


def run(mcmc: MCMC, seed: int) -> tuple[np.ndarray, Any, int]:
    """Simulated rows, the posterior with batch axes (chain, draw), and the divergences."""
    data_key, chain_key = jax.random.split(jax.random.key(seed))
    y = np.asarray(TRUTH.sample(data_key, ROWS))
    mcmc.run(chain_key, y)
    posterior = posterior_model("ph", TEMPLATE, mcmc.get_samples(group_by_chain=True))
    return y, posterior, int(mcmc.get_extra_fields()["diverging"].sum())


def covered(posterior: Any) -> float:
    """The share of a grid at which the pointwise 95% band holds the true survival function."""
    curves = posterior.survival(TRUTH.quantile(GRID_LEVELS)[:, None, None])
    low, high = np.quantile(curves, [0.025, 0.975], axis=(1, 2))
    return float(np.mean((low <= 1 - GRID_LEVELS) & (high >= 1 - GRID_LEVELS)))


def agreement(draws: int) -> None:
    mcmc = sampler(draws, 4)
    y, posterior, divergences = run(mcmc, 0)
    names = ["mean", *(f"{level:.0%} quantile" for level in LEVELS)]
    truths = [TRUTH.mean(), *TRUTH.quantile(LEVELS)]
    seen = [y.mean(), *np.quantile(y, LEVELS)]
    values = np.array([posterior.mean(), *posterior.quantile(LEVELS[:, None, None])])
    print("| Quantity | Truth | In the sample | 95% interval | R-hat | Effective draws |")
    print("|---|---|---|---|---|---|")
    for name, truth, own, x in zip(names, truths, seen, values, strict=True):
        low, high = np.quantile(x, [0.025, 0.975])
        print(
            f"| {name} | {truth:.4g} | {own:.4g} | {low:.4g} to {high:.4g} "
            f"| {split_gelman_rubin(x):.4f} | {effective_sample_size(x):,.0f} |"
        )
    samples = mcmc.get_samples(group_by_chain=True)
    sites = [np.asarray(samples[f"ph.S.{site}"]) for site in ("log_rates", "shares")]
    print(f"largest R-hat of a parameter: {max(split_gelman_rubin(x).max() for x in sites):.4f}")
    print(f"{divergences} divergences in {4 * draws:,} draws")
    print(f"the band holds the true survival function on {covered(posterior):.0%} of the grid")


def coverage(replications: int, draws: int) -> None:
    mcmc, shares, divergences = sampler(draws, 1), [], 0
    for seed in range(replications):
        _, posterior, count = run(mcmc, seed)
        shares.append(covered(posterior))
        divergences += count
    print(
        f"over {replications} data sets the bands cover {np.mean(shares):.1%} of the points, and "
        f"all of them in {shares.count(1)}; {divergences} divergences in {replications * draws:,}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000, help="per chain, and as many to warm up")
    parser.add_argument("--replications", type=int, default=10, help="data sets for the coverage")
    options = parser.parse_args()
    agreement(options.draws)
    if options.replications:
        coverage(options.replications, options.draws // 4)


if __name__ == "__main__":
    main()
