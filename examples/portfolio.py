"""From a year of claims to next year's capital, and to the retention that costs least.

The policies are simulated: claim counts with an exposure, and claim sizes that were recorded only
up to the policy limit. The book that is priced is a dozen fleets, each of many vehicle-years.

Usage: python examples/portfolio.py [--policies 2000] [--output portfolio.png]
"""

import argparse
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import optimize

import mdjax as md

LIMIT, LEVEL = 500.0, 0.995
# The reinsurer charges this much above the expected claims, and capital costs this much a year.
LOADING, COST_OF_CAPITAL = 0.15, 0.12
UNIT = "thousands"


def simulated(count: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The policies, and their claims."""
    rng = np.random.default_rng(0)
    urban, years = rng.random(count) < 0.4, rng.integers(1, 5, count) / 4
    means = 0.25 * years * np.exp(0.5 * urban) * rng.gamma(1.5, 1 / 1.5, count)
    policies = pd.DataFrame({"urban": urban * 1, "years": years, "claims": rng.poisson(means)})
    claims = policies.loc[policies.index.repeat(policies.claims), ["urban"]]
    loss = 12 * rng.pareto(1.5, len(claims)) * np.exp(-0.3 * claims.urban)
    return policies, claims.assign(paid=np.minimum(loss, LIMIT), at_limit=loss > LIMIT)


def book(counts: Any, sizes: Any, limit: Any = LIMIT) -> Any:
    """A sum of so many claims is smooth, so the least `size` serves."""
    return md.aggregate(counts, sizes, limit=limit, size=192).total()


def capital(counts: md.FitResult, sizes: md.FitResult, policies: pd.DataFrame) -> np.ndarray:
    """The quantile and the ends of its 95% interval. The two fits are independent."""
    numbers, amounts = counts.predict(policies), sizes.predict(policies)
    parts = [
        counts.interval(lambda laws: book(laws, amounts).quantile(LEVEL), policies, method="delta"),
        sizes.interval(lambda laws: book(numbers, laws).quantile(LEVEL), policies, method="delta"),
    ]
    error = np.hypot(*(part.standard_error for part in parts)) / parts[0].estimate
    return parts[0].estimate * np.exp(1.96 * error * np.array([0, -1, 1]))


def best_retention(numbers: Any, amounts: Any) -> tuple[float, Any]:
    """The retention for each claim, and the cost as a function of its logarithm."""
    whole = book(numbers, amounts).mean()

    @jax.jit
    def cost_and_slope(log_retention: jax.Array) -> tuple[jax.Array, jax.Array]:
        def cost(log_retention: jax.Array) -> jax.Array:
            kept = book(numbers, amounts, jnp.exp(log_retention))
            mean = kept.mean()
            return LOADING * (whole - mean) + COST_OF_CAPITAL * (kept.quantile(LEVEL) - mean)

        return jax.jvp(cost, (log_retention,), (jnp.ones_like(log_retention),))

    found = optimize.minimize(
        lambda x: tuple(map(float, cost_and_slope(x[0]))),
        [np.log(LIMIT / 4)],
        jac=True,
        bounds=[(0, np.log(LIMIT))],
        options={"gtol": 1e-2},
    )
    return float(np.exp(found.x[0])), cost_and_slope


def draw(losses: Any, quantile: np.ndarray, retention: float, cost: Any, path: Path) -> None:
    figure = Figure(figsize=(10, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    x = np.linspace(*losses.quantile([0.01, 0.9999]), 200)
    left.semilogy(x, losses.survival(x))
    errors = np.abs(quantile[1:, None] - quantile[0])
    label = f"{LEVEL:.1%} quantile, with its 95% interval"
    left.errorbar(quantile[0], 1 - LEVEL, xerr=errors, fmt="o", color="#b5482f", label=label)
    left.set(title="Chance that a year's losses exceed", xlabel=f"losses, {UNIT}")
    grid = np.geomspace(retention / 4, LIMIT, 30)
    right.plot(grid, [cost(x)[0] for x in np.log(grid)])
    label = f"least at {retention:.0f}"
    right.plot(retention, cost(np.log(retention))[0], "o", color="#b5482f", label=label)
    right.set(title=f"Cost of reinsurance and capital, {UNIT}", xlabel=f"retention, {UNIT}")
    for ax in (left, right):
        ax.legend(frameon=False)
        ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--policies", type=int, default=2000, help="default: %(default)s")
    parser.add_argument("--output", type=Path, default="portfolio.png", help="default: %(default)s")
    arguments = parser.parse_args()
    if not arguments.output.parent.is_dir():
        parser.error(f"there is no folder {arguments.output.parent}")
    jax.config.update("jax_enable_x64", True)

    policies, claims = simulated(arguments.policies)
    weibull = md.IPH.init(1, transform=md.transforms.Weibull())
    start = md.MixedPoisson(md.ScaleRegression(weibull))
    counts = md.fit(start, "claims ~ urban + offset(np.log(years))", data=policies, method="lbfgs")
    start = md.ScaleRegression(md.IPH.init(1, transform=md.transforms.Pareto()))
    sizes = md.fit(start, "paid ~ urban", data=claims, censored="at_limit", method="lbfgs")
    print(f"{len(policies):,} policies had {len(claims):,} claims", counts, sizes, sep="\n")

    fleets = pd.DataFrame({"urban": np.arange(12) % 2, "years": np.linspace(10, 60, 12)})
    numbers, amounts = counts.predict(fleets), sizes.predict(fleets)
    losses, quantile = book(numbers, amounts), capital(counts, sizes, fleets)
    print(
        f"Expected losses: {losses.mean():,.0f} {UNIT}; error of a probability {losses.error:.0e}"
    )
    print("{:.1%} quantile: {:,.0f}, from {:,.0f} to {:,.0f}".format(LEVEL, *quantile))
    retention, cost = best_retention(numbers, amounts)
    print(f"The retention that costs least: {retention:.1f} {UNIT} a claim")
    draw(losses, quantile, retention, cost, arguments.output)
    print(f"Wrote {arguments.output}")


if __name__ == "__main__":
    main()
