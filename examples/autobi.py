"""Bodily injury claims: a matrix-Pareto law, then proportional intensities regression.

The AutoBi study of Bladt, Mueller and Yslas. Run as ``python examples/autobi.py FOLDER``, where
the folder holds ``autobi.csv``; docs/regression.md says how to export it from R.
"""

import argparse

import jax
import matplotlib.pyplot as plt
import numpy as np
from tables import read_table

import mdjax as md

# The study keeps the rows in which all of these are known, though it uses only some.
COLUMNS = ["LOSS", "ATTORNEY", "CLMSEX", "CLMAGE", "MARITAL", "CLMINSUR", "SEATBELT"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", help="the folder that holds autobi.csv")
    parser.add_argument("--starts", type=int, help="the effort of the search")
    parser.add_argument("--plot", default="autobi.png", help="the picture to write")
    options = parser.parse_args()
    claims = read_table(options.folder, "autobi", COLUMNS)
    jax.config.update("jax_enable_x64", True)

    start = md.IPH(md.PH.init(6), md.transforms.Pareto())
    losses = md.fit(start, "LOSS", data=claims, starts=options.starts)
    print(losses.summary(), end="\n\n")
    print(f"99.5% quantile of the loss: {losses.model.quantile(0.995):.1f}", end="\n\n")

    complete = claims.dropna()
    print(f"The regression uses the {len(complete)} complete rows of {len(claims)}.", end="\n\n")
    regression = md.fit(
        md.ProportionalIntensities(losses.model),
        "LOSS ~ ATTORNEY + CLMSEX + CLMAGE",
        data=complete,
        starts=options.starts,
    )
    print(regression.summary(), end="\n\n")

    labels = ["with an attorney", "without an attorney"]
    claimants = regression.predict({"ATTORNEY": [1, 2], "CLMSEX": [1, 1], "CLMAGE": [60, 60]})
    for label, median in zip(labels, claimants.quantile(0.5), strict=True):
        print(f"Median loss of a man of 60 {label}: {median:.2f}")

    figure, axes = plt.subplots(1, 3, figsize=(14, 4), layout="constrained")
    md.plot.density(losses, ax=axes[0])
    md.plot.qq(regression, ax=axes[1])
    amounts = np.linspace(0, 15, 301)
    axes[2].plot(amounts, claimants.survival(amounts[:, None]), label=labels)
    axes[2].set(xlabel="LOSS", ylabel="survival", title="A man of 60")
    axes[2].legend()
    figure.savefig(options.plot)
    print(f"Wrote {options.plot}")


if __name__ == "__main__":
    main()
