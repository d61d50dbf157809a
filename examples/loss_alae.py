"""Liability losses, censored at their policy limits, and their expenses: a tail for each.

The data are those of Frees and Valdez (1998). Run as ``python examples/loss_alae.py FOLDER``, where
the folder holds ``loss_alae.csv``; docs/multivariate.md says how to export it from R.
"""

import argparse

import jax
import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import kendalltau
from tables import read_table

import mdjax as md


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", help="the folder that holds loss_alae.csv")
    parser.add_argument("--phases", type=int, default=4, help="the size of the model")
    parser.add_argument("--starts", type=int, help="the effort of the search")
    parser.add_argument("--plot", default="loss_alae.png", help="the picture to write")
    options = parser.parse_args()
    claims = read_table(options.folder, "loss_alae", ["loss", "alae", "censored"])
    jax.config.update("jax_enable_x64", True)

    # Amounts are in thousands of dollars. Only the loss is ever censored.
    y = claims[["loss", "alae"]] / 1000
    censored = np.column_stack([claims["censored"], np.zeros(len(claims))])
    tails = [md.transforms.Pareto(), md.transforms.Lognormal()]
    start = md.MIPH.init(options.phases, transforms=tails)
    result = md.fit(start, y, censored=censored, starts=options.starts)
    print(result.summary(), end="\n\n")

    model, seen = result.model, y.to_numpy()
    drawn = np.asarray(model.sample(jax.random.key(0), 20_000))
    fitted, sample = (kendalltau(*rows.T).statistic for rows in (drawn, seen))
    print(f"Kendall's tau: {fitted:.3f} fitted, {sample:.3f} in the sample")
    large = np.quantile(seen, 0.9, axis=0)
    print(
        f"Both above their 90% quantiles: {model.survival(large):.4f} fitted, "
        f"{(seen > large).all(1).mean():.4f} in the sample, 0.0100 if independent"
    )

    figure, axes = plt.subplots(
        1, 2, figsize=(10, 4.5), layout="constrained", sharex=True, sharey=True
    )
    capped = censored[:, 0] == 1
    axes[0].loglog(*seen[~capped].T, ".", markersize=3, label="settled")
    axes[0].loglog(*seen[capped].T, ">", markersize=4, label="at the policy limit")
    axes[0].set(title="Claims", xlabel="loss ($1,000)", ylabel="expense ($1,000)")
    axes[0].legend()
    axes[1].loglog(*drawn[: len(seen)].T, ".", markersize=3)
    axes[1].set(title="Drawn from the fit", xlabel="loss ($1,000)")
    figure.savefig(options.plot)
    print(f"Wrote {options.plot}")


if __name__ == "__main__":
    main()
