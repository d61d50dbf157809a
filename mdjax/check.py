"""``python -m mdjax.check``: accuracy and speed on JAX's default device, such as a GPU.

It exits with 1 if a check fails. ``--rows`` sets the size of the speed table's data.
"""

import argparse
import math
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import mdjax as md

__all__: list[str] = []

_PHASES = 10
# The rows that `vmap(expm)` is timed on. Its time is scaled up to all of them.
_EXPM_ROWS = 2_000


def _error(found: Any, wanted: Any) -> float:
    return float(np.max(np.abs(np.asarray(found, float) - wanted) / np.maximum(1, np.abs(wanted))))


def _kernel_errors() -> Iterator[tuple[str, float]]:
    """Against closed forms, at times within the kernel's table and far beyond it."""
    y = np.geomspace(1e-4, 1e5, 4096).astype(np.float32).astype(float)
    erlang = md.PH.hyper_erlang([8], np.ones(1), np.full(1, 2.0))
    yield "Erlang log-density", _error(erlang.log_prob(y), stats.gamma(8, scale=0.5).logpdf(y))

    counts, leave = np.ceil(y) + 1, 2.0**-6
    twice = md.DPH(np.eye(2)[0], np.array([[1 - leave, leave], [0, 1 - leave]]))
    wanted = stats.nbinom(2, leave, loc=2).logpmf(counts)
    yield "negative binomial log-mass", _error(twice.log_prob(counts), wanted)

    alpha, rates = np.array([0.25, 0.75]), np.array([2.0**-6, 2.0**9])
    slope = jax.jit(jax.grad(lambda rates: md.PH(alpha, -jnp.diag(rates)).log_prob(y).mean()))
    shares = special.softmax(np.log(alpha * rates) - rates * y[:, None], 1)
    wanted = np.mean(shares * (1 - rates * y[:, None]), 0)
    first = slope(rates)
    yield "gradient of a stiff mixture", _error(first * rates, wanted)
    same = all(np.array_equal(first, slope(rates)) for _ in range(5))
    yield "the same bits on each run", 0 if same else math.inf


def _fit_error(dtype: str) -> float:
    y = np.random.default_rng(0).gamma(2.0, 3.0, 2000)
    result = md.fit(md.PH.init(2, "erlang"), y, dtype=dtype, progress=False)
    return _error(result.log_likelihood, stats.gamma(2, scale=y.mean() / 2).logpdf(y).sum())


def _accuracy(dtype: str) -> bool:
    """Print each error, and tell whether all are within the limit of the precision."""
    limit, passed = 1e-9 if dtype == "float64" else 2e-4, True
    for name, error in (*_kernel_errors(), ("a fit's log-likelihood", _fit_error(dtype))):
        passed &= error <= limit
        print(f"{name:<34}{dtype:<9}{error:>9.1e}  {'ok' if error <= limit else 'FAILED'}")
    return passed


def _seconds(function: Callable[..., Any], *args: Any) -> float:
    """The least time of a value and gradient in the first argument, once compiled."""
    call, args, times = jax.jit(jax.value_and_grad(function)), jax.device_put(args), []
    for _ in range(4):
        began = time.perf_counter()
        jax.block_until_ready(call(*args))
        times.append(time.perf_counter() - began)
    return min(times)


def _speed(dtype: str, n: int) -> None:
    rng, ph = np.random.default_rng(0), md.PH.init(_PHASES)
    y, x = rng.gamma(2.0, 1.0, (n, 2)), rng.normal(size=(n, 3))
    cases = {
        "PH": (ph, y[:, 0], None),
        "PH, times from 1e-3 to 1e6": (ph, y[:, 0] * 10 ** rng.uniform(-3, 6, n), None),
        "mixture of experts": (md.MixtureOfExperts(ph, np.zeros((_PHASES - 1, 4))), y[:, 0], x),
        "two margins": (md.MPH.init(_PHASES), y, None),
    }

    def by_expm(S: Any, y: Any) -> Any:
        exponentials = jax.vmap(lambda t: jax.scipy.linalg.expm(S * t))(y)
        return jnp.log(ph.alpha @ exponentials @ -S.sum(1)).sum()

    took = {
        name: _seconds(lambda model, y, x: md.log_likelihood(model, y, covariates=x), *case)
        for name, case in cases.items()
    }
    some = y[:_EXPM_ROWS, 0]
    took[f"vmap(expm), scaled from {len(some):,}"] = _seconds(by_expm, ph.S, some) * n / len(some)
    for name, seconds in took.items():
        print(f"{name:<34}{dtype:<9}{seconds * 1e3:>9.2f} ms")


def _main() -> int:
    parser = argparse.ArgumentParser(prog="python -m mdjax.check", description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000, help="0 skips the speed table")
    parser.add_argument(
        "--dtype", nargs="+", choices=(both := ["float64", "float32"]), default=both
    )
    options = parser.parse_args()
    if not 0 <= options.rows <= 10**8:
        parser.error("--rows must be from 0 to 100,000,000")
    print(f"mdjax {md.__version__}, JAX {jax.__version__}, on {jax.devices()[0].device_kind}")
    print("\nErrors against closed forms")
    passed = True
    for dtype in options.dtype:
        with jax.enable_x64(dtype == "float64"):
            passed &= _accuracy(dtype)
    if options.rows:
        print(f"\nValue and gradient, {_PHASES} phases, {options.rows:,} rows")
        for dtype in options.dtype:
            with jax.enable_x64(dtype == "float64"):
                _speed(dtype, options.rows)
    return int(not passed)


if __name__ == "__main__":
    sys.exit(_main())
