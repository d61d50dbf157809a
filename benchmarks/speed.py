"""Speed and memory against the peers, all in one run and on the same data.

    python benchmarks/speed.py [--data FOLDER] [--only NAME ...] [--write]

It runs on JAX's default device. ``--data`` is a folder with ``autobi.csv``, for the case that
starts a new process. ``--write`` regenerates the table and plot of ``docs/performance.md``.
"""

import argparse
import itertools
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import peers
import report

import mdjax as md

ROWS, OWN_ROWS = 100_000, 4_096
EXPM = "`vmap(expm)`"


class Line(NamedTuple):
    """One comparison. The goal is for ``theirs / ours``; below one it is an allowed slowdown."""

    work: str
    ours: float
    peer: str
    theirs: float | None
    goal: float | None = None


def sample(rows: int, columns: tuple[int, ...] = ()) -> np.ndarray:
    return np.random.default_rng(0).gamma(2.0, 1.0, (rows, *columns))


def em_step(model: Any, y: np.ndarray, steps: int) -> float:
    """Seconds per step inside `md.fit`, as the difference of a long run and a short one."""

    def run(count: int) -> float:
        return peers.best_time(lambda: md.fit(model, y, method="em", max_steps=count, tol=0), 3)

    return (run(1 + steps) - run(1)) / steps


def gradient(model: Any, y: np.ndarray, covariates: np.ndarray | None = None) -> tuple[Any, Any]:
    """The compiled value and gradient in the free parameters, and its arguments."""
    vector, restore = md.to_unconstrained(model)

    def total(vector: jax.Array, y: jax.Array, covariates: jax.Array | None) -> jax.Array:
        return md.log_likelihood(restore(vector), y, covariates=covariates)

    arguments = jax.device_put((vector, y, covariates))
    return jax.jit(jax.value_and_grad(total)).lower(*arguments).compile(), arguments


def gradient_call(*problem: Any) -> Callable[[], Any]:
    function, arguments = gradient(*problem)
    assert jnp.isfinite(function(*arguments)[1]).all()
    return lambda: function(*arguments)


def own_matrices() -> list[Callable[[], Any]]:
    """The value and gradient where each row has its own ``S``: ours, and by ``vmap(expm)``."""
    model, y = md.PH.init(5), jnp.asarray(sample(OWN_ROWS))
    S = model.S * np.random.default_rng(2).lognormal(0, 0.5, (OWN_ROWS, 5, 1))

    def by_expm(S: jax.Array, y: jax.Array) -> jax.Array:
        return jnp.log(model.alpha @ jax.scipy.linalg.expm(S * y) @ -S.sum(1))

    totals = (
        lambda S, y: md.log_likelihood(md.PH(model.alpha, S), y),
        lambda S, y: jax.vmap(by_expm)(S, y).sum(),
    )
    return [partial(jax.jit(jax.value_and_grad(total)), S, y) for total in totals]


def em() -> Iterator[Line]:
    for phases, rows, steps, goals in ((10, ROWS, 10, (15, 30)), (6, 1340, 300, (5, 5))):
        model, y = md.PH.init(phases), sample(rows)
        work, ours = f"EM step, {phases} phases, {rows:,} rows", em_step(model, y, 10 * steps)
        for peer, goal in zip(("mapfit", "matrixdist"), goals, strict=True):
            yield Line(work, ours, peer, peers.in_r(peer, model, y, steps), goal)
        yield Line(work, ours, "phasedist", peers.phasedist_step(model, y, max(5000 // rows, 1)))


def gradients() -> Iterator[Line]:
    model, y, rng = md.PH.init(10), sample(ROWS), np.random.default_rng(1)
    log_rates, x = rng.uniform(np.log(1e-3), np.log(1e6), (ROWS, 1)), rng.normal(size=(ROWS, 3))
    variants = {
        "proportional intensities": (md.ProportionalIntensities(model, [0.3, -0.2, 0.1]), y, x),
        "mixture of experts": (md.MixtureOfExperts(model, rng.normal(size=(9, 4))), y, x),
        "two margins": (md.MPH.init(10), sample(ROWS, (2,))),
    }
    calls = {name: gradient_call(*problem) for name, problem in variants.items()} | {
        "plain": gradient_call(model, y),
        "rates": gradient_call(md.ProportionalIntensities(model, [1.0]), y, log_rates),
        "weibull": peers.weibull(y),
        "expm": peers.vmapped_expm(model, y),
        "expm rates": peers.vmapped_expm(model, y * np.exp(log_rates[:, 0])),
    }
    calls["own"], calls["expm own"] = own_matrices()
    # They take turns, so that a slow spell of the machine falls on all of them alike.
    rounds = [[peers.best_time(call, 1) for call in calls.values()] for _ in range(7)]
    took = dict(zip(calls, np.min(rounds, 0).tolist(), strict=True))

    work, plain = f"value and gradient, 10 phases, {ROWS:,} rows", took["plain"]
    yield Line(work, plain, EXPM, took["expm"], 500)
    yield Line(work, plain, "a Weibull likelihood", took["weibull"], 1 / 5)
    yield Line("the same, row rates from 1e-3 to 1e6", took["rates"], EXPM, took["expm rates"], 200)
    for name in variants:
        yield Line(f"the same, {name}", took[name], "the plain case", plain, 1 / 4)
    work = f"value and gradient, 5 phases, a matrix for each of {OWN_ROWS:,} rows"
    yield Line(work, took["own"], EXPM, took["expm own"], 3)


def large() -> Iterator[Line]:
    y = sample(ROWS)
    for structure, job in (("general", "mapfit"), ("coxian", "mapfit_coxian")):
        model = md.PH.init(100, structure)
        work = f"EM step, 100 phases, {structure}, {ROWS:,} rows"
        yield Line(work, em_step(model, y, 5), "mapfit", peers.in_r(job, model, y, 1), 1)


def fresh_process(folder: Path) -> Iterator[Line]:
    y = np.genfromtxt(folder / "autobi.csv", delimiter=",", skip_header=1, usecols=-1)
    with tempfile.TemporaryDirectory() as scratch:
        np.save(path := Path(scratch, "y.npy"), y)
        program = (
            "import sys, time\n"
            "began = time.perf_counter()\n"
            "import numpy, mdjax as md\n"
            "start = md.IPH(md.PH.init(6), md.transforms.Pareto())\n"
            "md.fit(start, numpy.load(sys.argv[1]), method='em', max_steps=1500, tol=0)\n"
            "print(time.perf_counter() - began)"
        )
        command = [sys.executable, "-c", program, str(path)]

        def run(**settings: str) -> float:
            # The first run leaves bytecode, as installing does.
            settings |= {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": scratch}
            times = (subprocess.check_output(command, env=os.environ | settings) for _ in range(4))
            return min(map(float, times))

        cold, warm = run(MDJAX_CACHE="off"), run(MDJAX_CACHE=str(Path(scratch, "programs")))
    theirs = peers.in_r("matrixdist_pareto", md.PH.init(6), y, 1500)
    work = "a new process: 1,500 EM steps of a matrix-Pareto on AutoBi"
    yield Line(work, cold, "matrixdist", theirs, 4)
    yield Line("the same in a later process", warm, "matrixdist", theirs)


def fit_memory(rows: int) -> float | None:
    """Megabytes by which a fit raises the peak memory of a new process, on Linux."""
    program = f"""
import re, numpy, mdjax as md
def read(name): return int(re.search(name + r":\\s+(\\d+)", open("/proc/self/status").read())[1])
y = numpy.random.default_rng(0).gamma(2.0, 1.0, {rows})
def fit(): md.fit(md.PH.init(10), y, method="em", max_steps=1, tol=0)
fit()  # so that the compiler's memory is not counted
with open("/proc/self/clear_refs", "w") as peak: peak.write("5")
before = read("VmRSS")
fit()
print((read("VmHWM") - before) * 1024 / 1e6)
"""
    if sys.platform != "linux":
        return None
    return float(subprocess.check_output([sys.executable, "-c", program]))


def own_costs() -> list[list[str]]:
    """Figures with no peer: scaling, memory, compilation and single calls."""
    model, rows = md.PH.init(10), []
    for count in (10**5, 10**6, 10**7):
        began = time.perf_counter()
        function, arguments = gradient(model, sample(count))
        compiling = time.perf_counter() - began
        took = peers.best_time(lambda f=function, a=arguments: f(*a), 5)
        scratch = function.memory_analysis().temp_size_in_bytes / 1e6
        figures = f"{took / count * 1e9:.0f} ns per row, {scratch:.0f} MB of scratch memory"
        rows.append([f"value and gradient, 10 phases, {count:,} rows", figures])
        if count == 10**5:
            rows.append(["compiling it", duration(compiling)])
    if (extra := fit_memory(10**7)) is not None:
        rows.append(
            ["`md.fit` by EM, 10 phases, 10,000,000 rows", f"{extra:.0f} MB beyond the data"]
        )
    counts = md.DPH.init(10)
    calls: dict[str, Callable[[int], Any]] = {
        "`model.cdf(2.0)` outside `jit`": lambda k: model.cdf(2.0 + 1e-9 * k),
        "`model.quantile(0.995)` outside `jit`": lambda k: model.quantile(0.995 + 1e-9 * k),
        "a DPH's `log_prob(1000)`": lambda k: counts.log_prob(1000 + k % 901),
        "a DPH's `log_prob(10**9)`": lambda k: counts.log_prob(10**9 + k),
    }
    # With new arguments each time, and for long enough that the program is compiled.
    turns = itertools.count()
    return rows + [
        [name, duration(peers.best_time(lambda call=call: call(next(turns)), 900))]
        for name, call in calls.items()
    ]


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 1 else f"{seconds * 1e3:.3g} ms"


def ratio(value: float) -> str:
    size = max(value, 1 / value)
    return f"{size:,.{int(size < 20)}f}x {'faster' if value >= 1 else 'slower'}"


def cells(line: Line) -> list[str]:
    assert line.theirs is not None
    gain, goal = line.theirs / line.ours, ""
    if line.goal is not None:
        wanted = f"{line.goal:g}x" if line.goal >= 1 else f"within {1 / line.goal:g}x"
        goal = f"{wanted}: {'met' if gain >= line.goal else '**missed**'}"
    return [line.work, duration(line.ours), line.peer, duration(line.theirs), ratio(gain), goal]


def draw(lines: list[Line], path: Path) -> None:
    import matplotlib.pyplot as plt

    lines = [line for line in lines[::-1] if line.peer in (*peers.NAMES, EXPM)]
    gains = [(line.theirs or 0) / line.ours for line in lines]
    labels = [f"{line.work.split(':')[0]}\nagainst {line.peer.strip('`')}" for line in lines]
    figure, ax = plt.subplots(figsize=(8, 0.48 * len(lines) + 0.8), layout="constrained")
    bars = ax.barh(labels, np.array(gains) - 1, left=1, height=0.6)
    ax.bar_label(bars, [ratio(gain).split()[0] for gain in gains], padding=3)
    ax.set(xscale="log", xlabel="times faster with mdjax", xlim=(min(1, *gains), 3 * max(gains)))
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(axis="y", labelsize=8)
    figure.savefig(path, dpi=110)


def main() -> None:
    groups = ["em", "gradients", "large", "process", "own"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path)
    parser.add_argument("--only", nargs="+", choices=groups, default=groups)
    parser.add_argument("--write", action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    jobs = {"em": em(), "gradients": gradients(), "large": large()}
    if options.data is not None:
        jobs["process"] = fresh_process(options.data)
    lines = []
    for line in (line for name in options.only for line in jobs.get(name, ())):
        if line.theirs is not None:
            lines.append(line)
            print(*cells(line), sep=" | ", file=sys.stderr)
    found = [f"{peer} {peers.version(peer)}" for peer in peers.NAMES if peers.version(peer)]
    skipped = [peer for peer in peers.NAMES if not peers.version(peer)]
    skipped += [] if options.data else ["the new process, which needs --data"]
    header = ["Work", "mdjax", "Compared with", "Its time", "mdjax is", "Goal"]
    parts = [
        ", ".join([report.machine(), *found]) + ".",
        *([f"Skipped: {', '.join(skipped)}."] if skipped else []),
        report.table(header, [cells(line) for line in lines]),
        *([report.table(["Work", "Cost"], own_costs())] if "own" in options.only else []),
    ]
    print(text := "\n\n".join(parts))
    if options.write:
        report.publish("performance.md", "speed", text)
        draw(lines, report.DOCS / "images" / "speed.png")


if __name__ == "__main__":
    main()
