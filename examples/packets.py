"""From a trace of packets to their waiting times, with the correlation of the gaps and without.

The 1,000 gaps are from Bellcore's Morristown network, through the Internet Traffic Archive. In R,
``data(BCpAug89, package = "mapfit"); write.csv(data.frame(gap = BCpAug89), "bcpaug89.csv")`` writes
them. Both models below have the same law for a single gap, so only the correlation differs.

Usage: python examples/packets.py FOLDER [--phases 5] [--output packets.png]
"""

import argparse
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure
from tables import read_table

import mdjax as md

LOAD, LEVEL = 0.7, 0.99


def replayed(gaps: np.ndarray, mean_service: float, rounds: int = 200) -> np.ndarray:
    """The waits of the trace itself, repeated with fresh service times, by Lindley's recursion."""
    service = np.random.default_rng(0).gamma(2, mean_service / 2, rounds * len(gaps))
    walk = np.append(0, np.cumsum(service - np.tile(gaps, rounds)))
    return walk - np.minimum.accumulate(walk)


def draw(
    gaps: np.ndarray, process: md.ArrivalProcess, waits: dict, trace: np.ndarray, path: Path
) -> None:
    figure = Figure(figsize=(10, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    lags = np.arange(1, 21)
    seen = [np.corrcoef(gaps[k:], gaps[:-k])[0, 1] for k in lags]
    left.plot(lags, seen, "o", color="#3b4148", markersize=4, label="the trace")
    left.plot(lags, process.autocorrelation(lags), label="arrival process")
    left.plot(lags, 0 * lags, label="independent gaps")
    left.set(title="Correlation of gaps", xlabel="lag", xticks=[1, 5, 10, 15, 20])
    x = np.linspace(0, np.quantile(trace, 0.999), 200)
    right.semilogy(x, (trace > x[:, None]).mean(1), color="#3b4148", label="the trace, replayed")
    for name, wait in waits.items():
        right.semilogy(x, wait.survival(x), label=name)
    right.set(title=f"Chance of waiting longer, at a load of {LOAD}", xlabel="ms", ylim=(5e-4, 1))
    for ax in (left, right):
        ax.legend(frameon=False)
        ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", help="the folder that holds bcpaug89.csv")
    parser.add_argument("--phases", type=int, default=5, help="default: %(default)s")
    parser.add_argument("--output", type=Path, default="packets.png", help="default: %(default)s")
    arguments = parser.parse_args()
    if not arguments.output.parent.is_dir():
        parser.error(f"there is no folder {arguments.output.parent}")
    gaps = 1000 * read_table(arguments.folder, "bcpaug89", ["gap"]).gap.to_numpy()
    jax.config.update("jax_enable_x64", True)

    result = md.fit(md.ArrivalProcess.init(arguments.phases), gaps)
    print(result.summary(), end="\n\n")
    mean_service = LOAD * gaps.mean()
    service = md.PH.hyper_erlang([2], rates=[2 / mean_service])
    arrivals = {"arrival process": result.model, "independent gaps": result.model.marginal()}
    waits = {name: md.waiting_time(each, service) for name, each in arrivals.items()}
    trace = replayed(gaps, mean_service)
    rows = {name: (wait.mean(), wait.quantile(LEVEL)) for name, wait in waits.items()}
    rows["the trace, replayed"] = trace.mean(), np.quantile(trace, LEVEL)
    for name, (mean, quantile) in rows.items():
        print(f"{name}: mean wait {mean:.1f} ms, {LEVEL:.0%} quantile {quantile:.1f} ms")
    draw(gaps, result.model, waits, trace, arguments.output)
    print(f"Wrote {arguments.output}")


if __name__ == "__main__":
    main()
