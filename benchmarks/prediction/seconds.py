"""The time of `md.autofit` in a new process, compilation included.

python benchmarks/prediction/seconds.py [PYTHON ...] [--only KIND ...] [--write]
"""

import argparse
import os
import subprocess
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent))
import report

JOB = """
import sys, time
began = time.perf_counter()
import jax, numpy as np, mdjax as md
rng = np.random.default_rng(0)
x = rng.normal(size=(3000, 10))
large = rng.random(3000) < 1 / (1 + np.exp(1 - x[:, 2]))
y = rng.gamma(2.0, np.exp(x[:, 0] / 2 - x[:, 1] ** 2 / 5 + 1.5 * large))
if sys.argv[1] == "counts":
    md.autofit(rng.poisson(y), covariates=x, counts=True)
else:
    limit = rng.exponential(10.0, 3000) if sys.argv[1] == "censored times" else np.inf
    md.autofit(np.minimum(y, limit), covariates=x, censored=y > limit)
print(jax.__version__, round(time.perf_counter() - began), round(time.process_time()))
"""
KINDS = ["amounts", "censored times", "counts"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pythons", nargs="*", default=[sys.executable])
    parser.add_argument("--only", nargs="+", choices=KINDS, default=KINDS)
    parser.add_argument("--write", action="store_true", help="update docs/autofit.md")
    arguments = parser.parse_args()
    cold = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false", "MDJAX_CACHE": "off"}
    rows = []
    for python in arguments.pythons:
        cells = []
        for kind in arguments.only:
            run = subprocess.check_output([python, "-c", JOB, kind], env=cold, text=True)
            version, wall, cpu = run.split()
            cells.append(f"{wall} s ({cpu} s of CPU)")
            print(version, kind, cells[-1], flush=True)
        rows.append([version, *cells])
    text = (
        f"{report.table(['JAX', *arguments.only], rows)}\n\n{report.machine().partition(';')[0]}."
    )
    print(text)
    if arguments.write:
        report.publish("autofit.md", "seconds", text)


if __name__ == "__main__":
    main()
