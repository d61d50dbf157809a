"""Arrival processes of five phases on a packet trace, against mapfit's.

    python benchmarks/applied/arrivals.py FOLDER [--write]

``FOLDER`` holds ``data/bcpaug89.csv``.
"""

import argparse
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import mdjax as md

sys.path.insert(0, str(Path(__file__).parent.parent))
import peers
import report

MAPFIT = """
gaps <- read.csv(commandArgs(TRUE)[1])$gap
start <- if (commandArgs(TRUE)[2] == "general") mapfit::map(5) else mapfit::mmpp(5)
took <- system.time(fit <- suppressWarnings(mapfit::mapfit.point(start, x = cumsum(gaps))))
cat("\\n", format(fit$llf, digits = 12), took[[3]])
"""


def ours(structure: str, gaps: np.ndarray, **options: Any) -> tuple[float, float]:
    began = time.perf_counter()
    result = md.fit(md.ArrivalProcess.init(5, structure), gaps, **options)
    return result.log_likelihood, time.perf_counter() - began


def theirs(structure: str, path: Path) -> tuple[float, float]:
    command = ["Rscript", "-e", MAPFIT, str(path), structure]
    words = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout.split()
    return float(words[-2]), float(words[-1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--write", action="store_true")
    options = parser.parse_args()
    if peers.version("mapfit") is None:
        parser.error("this needs R with its package mapfit")
    path = options.folder / "data" / "bcpaug89.csv"
    gaps, rows = pd.read_csv(path).gap.to_numpy(), []
    for structure in ("general", "mmpp"):
        jax.clear_caches()
        found = {
            "mapfit": theirs(structure, path),
            "the search, compiling included": ours(structure, gaps),
            "the search, once compiled": ours(structure, gaps),
        }
        few = np.array([ours(structure, gaps, starts=4, key=jax.random.key(k)) for k in range(5)])
        found["`starts=4`, once compiled: the worst of five keys"] = (
            few[:, 0].min(),
            few[:, 1].max(),
        )
        for name, (value, seconds) in found.items():
            ratio = "" if name == "mapfit" else f"{found['mapfit'][1] / seconds:.1f}x"
            rows.append([structure, name, f"{value:.3f}", f"{seconds:.2f}", ratio])
    table = report.table(["Structure", "Fit", "Log-likelihood", "Seconds", "Speed"], rows)
    print(text := f"{table}\n\n{report.machine()}; mapfit {peers.version('mapfit')}.")
    if options.write:
        report.publish("queues.md", "arrivals", text)


if __name__ == "__main__":
    main()
