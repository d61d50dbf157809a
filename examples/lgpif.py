"""Claim sizes and counts of a property fund, by mixtures of experts, singly and jointly.

The LGPIF studies of Bladt, Mueller and Yslas, on buildings and contents (BC) and on collision of
old vehicles (CO). Run as ``python examples/lgpif.py FOLDER [STUDY ...]``, where the folder holds
``lgpif.csv``; docs/regression.md says how to export it from R.
"""

import argparse
from typing import Any

import formulaic
import jax
import numpy as np
import pandas as pd
from tables import read_table

import mdjax as md

TYPES = ["TypeCity", "TypeCounty", "TypeMisc", "TypeSchool", "TypeTown"]
COLUMNS = ["lnDeductBC", *TYPES] + [
    f"{name}{line}"
    for name in ("Coverage", "NoClaimCredit", "Freq", "yAvg")
    for line in ("BC", "CO")
]
BC = ["np.log(CoverageBC)", "lnDeductBC", "NoClaimCreditBC", *TYPES]
CO = ["np.log(CoverageCO)", "NoClaimCreditCO"]

# The lines of business, the covariates and the number of phases.
STUDIES = {
    "severity_bc": (["BC"], BC, 5),
    "severity_co": (["CO"], CO, 4),
    "severity_joint": (["BC", "CO"], CO + BC, 5),
    "frequency_bc": (["BC"], BC, 7),
    "frequency_co": (["CO"], CO + TYPES, 6),
    "frequency_joint": (["BC", "CO"], CO + BC, 7),
}


def experts(severity: bool, joint: bool, phases: int) -> md.MixtureOfExperts:
    lognormal = md.transforms.Lognormal()
    if not severity:
        base = (md.MDPH if joint else md.DPH).init(phases, "gcoxian")
    elif joint:
        base = md.MIPH(md.MPH.init(phases, "gcoxian"), [lognormal, lognormal])
    else:
        base = md.IPH(md.PH.init(phases, "gcoxian"), lognormal)
    return md.MixtureOfExperts(base)


def run(name: str, fund: pd.DataFrame, options: argparse.Namespace) -> None:
    lines, covariates, phases = STUDIES[name]
    severity = name.startswith("severity")
    positive = [f"Coverage{line}" for line in lines] + [f"yAvg{line}" for line in lines] * severity
    # A missing value is kept, so that the fit reports it.
    rows = fund[~(fund[positive] <= 0).any(axis=1)]
    # Sizes are in ten thousands. Counts have one added, since a DPH starts at one.
    responses = [f"I(yAvg{line} / 10000)" if severity else f"I(Freq{line} + 1)" for line in lines]
    terms = " + ".join(covariates)
    spread = formulaic.model_matrix(terms, rows).std().to_numpy()[1:]

    def ridge(model: Any) -> Any:
        return options.ridge * ((model.gate[:, 1:] * spread) ** 2).sum() / 2

    result = md.fit(
        experts(severity, len(lines) > 1, phases),
        f"{' + '.join(responses)} ~ {terms}",
        data=rows,
        starts=options.starts,
        penalty=ridge if options.ridge else None,
    )
    print(f"\n{name}: {result!r}")
    if options.summary:
        print(result.summary())
    normal = result.residuals("normal").reshape(len(rows), -1)
    for line, column in zip(lines, normal.T, strict=True):
        print(f"{line}: normal residuals have mean {column.mean():.3f}, sd {np.std(column):.3f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", help="the folder that holds lgpif.csv")
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(STUDIES)}; by default all")
    parser.add_argument("--starts", type=int, help="the effort of the search")
    parser.add_argument("--ridge", type=float, default=0, help="the strength of a gate penalty")
    parser.add_argument("--summary", action="store_true", help="print every coefficient")
    options = parser.parse_intermixed_args()
    for name in set(options.studies) - set(STUDIES):
        parser.error(f"unknown study {name!r}; choose from {', '.join(STUDIES)}")
    if not 0 <= options.ridge < np.inf:
        parser.error("--ridge must be a number of at least 0")
    fund = read_table(options.folder, "lgpif", COLUMNS)
    jax.config.update("jax_enable_x64", True)
    for name in options.studies or STUDIES:
        run(name, fund, options)


if __name__ == "__main__":
    main()
