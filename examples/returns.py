"""Absolute daily log returns of three stocks, as the rewards of one jump process.

The MPH* study of Bladt, Mueller and Yslas. Run as ``python examples/returns.py FOLDER``, where
the folder holds ``rdj.csv``; docs/multivariate.md says how to export it from R.
"""

import argparse

import jax
import matplotlib.pyplot as plt
import numpy as np
from tables import read_table

import mdjax as md

STOCKS = ["INTC", "MSFT", "GE"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", help="the folder that holds rdj.csv")
    parser.add_argument("--phases", type=int, default=10, help="the size of the model")
    parser.add_argument("--starts", type=int, help="the effort of the search")
    parser.add_argument("--plot", default="returns.png", help="the picture to write")
    options = parser.parse_args()
    days = read_table(options.folder, "rdj", STOCKS).abs()
    jax.config.update("jax_enable_x64", True)

    # A price that stands still is rounding, which a model with positive rewards cannot give.
    # A missing value is kept, so that the fit reports it.
    moved = days[(days != 0).all(axis=1)]
    print(f"The fit uses the {len(moved)} of {len(days)} days on which every price moved.\n")
    start = md.MPHStar.init(options.phases, variables=len(STOCKS))
    result = md.fit(start, STOCKS, data=moved, starts=options.starts)
    print(result.summary(), end="\n\n")

    model, y = result.model, moved.to_numpy()
    fitted, sample = np.asarray(model.correlation()), np.corrcoef(y.T)
    for i, j in zip(*np.triu_indices(len(STOCKS), 1), strict=True):
        pair = f"{STOCKS[i]} and {STOCKS[j]}"
        print(f"Correlation of {pair}: {fitted[i, j]:.3f} fitted, {sample[i, j]:.3f} in the sample")

    figure, axes = plt.subplots(1, len(STOCKS), figsize=(12, 4), layout="constrained")
    levels = np.linspace(0.005, 0.995, 100)
    for j, (stock, ax) in enumerate(zip(STOCKS, axes, strict=True)):
        margin = model.marginal(j)
        print(f"Log-likelihood of {stock}: {md.log_likelihood(margin, y[:, j]):.2f}")
        ax.plot(np.quantile(y[:, j], levels), margin.quantile(levels), ".")
        ax.axline((0, 0), slope=1, color="grey", linewidth=1)
        ax.set(title=stock, xlabel="sample quantile", ylabel="fitted quantile")

    average = model.linear_combination(np.full(len(STOCKS), 1 / len(STOCKS)))
    print(
        f"99% quantile of the average absolute return: {average.quantile(0.99):.4f} fitted, "
        f"{np.quantile(y.mean(1), 0.99):.4f} in the sample"
    )
    figure.savefig(options.plot)
    print(f"Wrote {options.plot}")


if __name__ == "__main__":
    main()
