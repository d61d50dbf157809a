"""Fits in a process of their own, for the tests of devices, hosts and the persistent cache."""

import json
import sys

import jax
import numpy as np
import optax
from jax.sharding import Mesh

import mdjax as md

METHODS = {"em": "em", "lbfgs": "lbfgs", "optax": optax.adam(0.05)}
RNG = np.random.default_rng(0)
Y = RNG.gamma(2.0, 1.0, 203)
WEIGHTS = RNG.uniform(0.5, 2, 203)
# Only the first host has censored rows, and the second has far more rows.
CENSORED = np.arange(203) < 20
SHARES = slice(0, 41), slice(41, 203)


def fitted(method, rows=slice(None), **options):
    start = md.DPH.init(2) if method != "em" else md.PH.init(2)
    y = np.ceil(3 * Y) if method != "em" else Y
    data = {"y": y[rows], "weights": WEIGHTS[rows], "censored": CENSORED[rows]}
    result = md.fit(start, **data, method=METHODS[method], tol=0, max_steps=20, **options)
    numbers = result.log_likelihood, result.num_observations, result.trace, result.model.S
    return np.concatenate([np.ravel(x) for x in numbers]).tolist()


def searched(rows=slice(None), **options):
    y = np.ceil(3 * Y)[rows]
    return md.fit(md.DPH.init(2), y, weights=WEIGHTS[rows], starts=4, **options).log_likelihood


def on_devices():
    mesh = jax.make_mesh((2, 2), ("data", "model"))
    compiled = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, _, fun_name="", **__: compiled.append((event.split("/")[-1], fun_name))
    )
    with jax.set_mesh(mesh):
        found = {method: fitted(method, mesh=mesh) for method in METHODS}
    found["loops"] = compiled.count(("backend_compile_duration", "jit(_run_to)"))
    return found | {"batches": fitted("optax", mesh=mesh, batch_size=62)}


def on_host(port, rank):
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(address, 2, int(rank), coordinator_bind_address=address)
    mesh = Mesh(jax.devices(), "rows")
    found = {method: fitted(method, SHARES[int(rank)], mesh=mesh) for method in METHODS}
    return found | {"auto": searched(SHARES[int(rank)], mesh=mesh)}


def with_cache(folder):
    jax.jit(lambda x: x + 1)(0)  # after which JAX would not look at its settings again
    md.enable_cache(folder)
    events = []
    jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
    found = {"em": fitted("em")}
    return found | {
        k: events.count(f"/jax/compilation_cache/cache_{k}") for k in ("hits", "misses")
    }


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
