"""Timing other software on the same work. A peer that is not installed gives ``None``."""

import functools
import importlib.metadata
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

NAMES = ("mapfit", "matrixdist", "phasedist")

# The seconds after which a fit by mapfit is stopped.
PATIENCE = 300


def best_time(call: Callable[[], Any], repeats: int) -> float:
    """The least of some wall times, after a first call that compiles."""
    jax.block_until_ready(call())
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        jax.block_until_ready(call())
        times.append(time.perf_counter() - began)
    return min(times)


@functools.cache
def version(peer: str) -> str | None:
    if peer == "phasedist":
        try:
            return importlib.metadata.version(peer)
        except importlib.metadata.PackageNotFoundError:
            return None
    if shutil.which("Rscript") is None:
        return None
    command = ["Rscript", "-e", f'cat(format(packageVersion("{peer}")))']
    answer = subprocess.run(command, capture_output=True, text=True)
    return answer.stdout.strip() if answer.returncode == 0 else None


def in_r(job: str, model: Any, y: np.ndarray, steps: int) -> float | None:
    """Seconds for a job of ``peers.R``, as it times itself."""
    if version(job.split("_")[0]) is None:
        return None
    with tempfile.TemporaryDirectory() as folder:
        for name, values in {"y": y, "alpha": model.alpha, "S": model.S}.items():
            np.savetxt(Path(folder, name), values)
        command = ["Rscript", str(Path(__file__).with_suffix(".R")), job, folder, str(steps)]
        output = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
        return float(output.split()[-1])


def mapfit_fit(
    family: str, phases: int, y: np.ndarray, upper: np.ndarray | None
) -> tuple[float, float] | None:
    """The log-likelihood and the CPU seconds of mapfit's fit, by ``phases.R``.

    A fit that fails has NaN for its value, and one that was stopped an infinite time too.
    """
    if version("mapfit") is None:
        return None
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(file := Path(folder, "rows"), y if upper is None else np.c_[y, upper])
        script = Path(__file__).with_name("phases.R")
        command = ["Rscript", str(script), family, str(phases), str(file)]
        try:
            done = subprocess.run(command, stdout=subprocess.PIPE, text=True, timeout=PATIENCE)
        except subprocess.TimeoutExpired:
            return np.nan, np.inf
    value, seconds = ("nan", "nan") if done.returncode else done.stdout.split()[-2:]
    return float(value), float(seconds)


def phasedist_step(model: Any, y: np.ndarray, steps: int) -> float | None:
    """Seconds per EM step."""
    if version("phasedist") is None:
        return None
    import phasedist

    def run(count: int) -> float:
        began = time.perf_counter()
        phasedist.fit(obs=y, nphases=len(model.S), seed=0, fixediter=count)
        return time.perf_counter() - began

    return (run(1 + steps) - run(1)) / steps


def vmapped_expm(model: Any, times: np.ndarray) -> Callable[[], Any]:
    """A value and gradient by one exponential per row, in blocks that fit in memory."""

    @jax.jit
    @jax.value_and_grad
    def block(parameters: Any, times: jax.Array) -> jax.Array:
        alpha, S = parameters
        exponentials = jax.vmap(lambda t: jax.scipy.linalg.expm(S * t))(times)
        return jnp.log(alpha @ exponentials @ -S.sum(1)).sum()

    blocks = [jnp.asarray(part) for part in np.split(times, max(len(times) // 1000, 1))]
    return lambda: [jax.block_until_ready(block((model.alpha, model.S), part)) for part in blocks]


def weibull(y: np.ndarray) -> Callable[[], Any]:
    """The value and gradient of a Weibull log-likelihood."""

    @jax.jit
    @jax.value_and_grad
    def total(parameters: jax.Array, y: jax.Array) -> jax.Array:
        shape, scale = parameters
        return jnp.sum(
            jnp.log(shape / scale) + (shape - 1) * jnp.log(y / scale) - (y / scale) ** shape
        )

    arguments = jnp.array([1.2, 2.0]), jnp.asarray(y)
    return lambda: total(*arguments)
