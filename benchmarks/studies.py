"""The studies of Bladt, Mueller and Yslas (matrixdist), as arguments for ``md.fit``."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import mdjax as md

TYPES = ["TypeCity", "TypeCounty", "TypeMisc", "TypeSchool", "TypeTown"]
BC = ["CoverageBC", "lnDeductBC", "NoClaimCreditBC", *TYPES]
CO = ["CoverageCO", "NoClaimCreditCO"]


class Study(NamedTuple):
    """A starting model, its data, and the log-likelihood to reach."""

    start: Any
    y: np.ndarray
    covariates: np.ndarray | None
    target: float
    year: np.ndarray | None = None


def load(folder: Path) -> dict[str, Study]:
    """All eight studies, from a folder with ``autobi.csv`` and ``lgpif.csv``."""
    autobi = pd.read_csv(folder / "autobi.csv")
    complete = autobi.dropna()
    pareto = md.IPH(md.PH.init(6), md.transforms.Pareto())
    studies = {
        "autobi": Study(pareto, autobi.LOSS.to_numpy(), None, -3062),
        "autobi_regression": Study(
            md.ProportionalIntensities(pareto),
            complete.LOSS.to_numpy(),
            complete[["ATTORNEY", "CLMSEX", "CLMAGE"]].to_numpy(float),
            -2439.08,
        ),
    }

    fund = pd.read_csv(folder / "lgpif.csv")
    has_bc, has_co = fund.CoverageBC > 0, fund.CoverageCO > 0
    paid_bc, paid_co = has_bc & (fund.ClaimBC > 0), has_co & (fund.ClaimCO > 0)
    for column in ("CoverageBC", "CoverageCO"):
        fund[column] = np.log(fund[column].where(fund[column] > 0))
    fund[["yAvgBC", "yAvgCO"]] /= 10_000
    fund[["FreqBC", "FreqCO"]] += 1

    def experts(base: Any, rows: Any, y: Any, columns: list[str], target: float) -> Study:
        part = fund[rows]
        arrays = part[y].to_numpy(), part[columns].to_numpy(float)
        return Study(md.MixtureOfExperts(base), *arrays, target, part.Year.to_numpy())

    lognormal = md.transforms.Lognormal()

    def severity(phases: int) -> md.IPH:
        return md.IPH(md.PH.init(phases, "gcoxian"), lognormal)

    joint = md.MIPH(md.MPH.init(5, "gcoxian"), [lognormal, lognormal])
    counts = md.MDPH.init(7, "gcoxian")
    return studies | {
        "severity_bc": experts(severity(5), paid_bc, "yAvgBC", BC, -1836.67),
        "severity_co": experts(severity(4), paid_co, "yAvgCO", CO, -178.78),
        "severity_joint": experts(joint, paid_bc & paid_co, ["yAvgBC", "yAvgCO"], CO + BC, -332.79),
        "frequency_bc": experts(md.DPH.init(7, "gcoxian"), has_bc, "FreqBC", BC, -4777.64),
        "frequency_co": experts(md.DPH.init(6, "gcoxian"), has_co, "FreqCO", CO + TYPES, -1022.96),
        "frequency_joint": experts(
            counts, has_bc & has_co, ["FreqBC", "FreqCO"], CO + BC, -2979.96
        ),
    }
