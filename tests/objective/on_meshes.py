"""Run by test_user_programs.py in a process with two devices. It asserts against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as P

import mdjax as md

jax.config.update("jax_num_cpu_devices", 2)
mesh = jax.make_mesh((2,), ("rows",))
values = np.linspace(0.1, 4, 8)
y = jax.device_put(values, NamedSharding(mesh, P("rows")))


def erlang(rate):
    return md.PH([1.0, 0.0], rate * jnp.array([[-1.0, 1.0], [0.0, -1.0]]))


def close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-5)


def total(rate, y):
    return md.log_likelihood(erlang(rate), y, censored=y > 3)


def each_device(function, out):
    return jax.shard_map(function, mesh=mesh, in_specs=(P(), P("rows")), out_specs=out)


logs = np.log(4 * values) - 2 * values
late = values > 3
value = np.where(late, np.log1p(2 * values) - 2 * values, logs).sum()
slope = (np.where(late, values / (1 + 2 * values), 1) - values).sum()

found = erlang(2.0).log_prob(y)
close(found, logs)
assert found.sharding.spec == P("rows")
close(jax.jit(jax.value_and_grad(total))(2.0, y), (value, slope))

with jax.enable_x64(True):
    fitted = jax.device_get(erlang(2.0))
with jax.set_mesh(mesh):
    summed = each_device(lambda rate, y: jax.lax.psum(total(rate, y), "rows"), P())
    close(jax.jit(jax.value_and_grad(summed))(2.0, y), (value, slope))
    close(jax.jit(jax.grad(lambda y: fitted.log_prob(y).sum()))(y), 1 / values - 2)
    scaled = each_device(lambda _, y: fitted.log_prob(y) * fitted.mean(), P("rows"))
    close(jax.jit(scaled)(0.0, y), logs)
