"""A gradient outside ``jit`` has programs of its own, and every other derivative still works."""

import jax
import jax.numpy as jnp
import numpy as np
from support import compilations

import mdjax as md
from mdjax._arrays import compiled

Y = np.array([0.5, 1.0, 4.0])


def erlang(rate):
    return md.PH([1.0, 0.0], rate * np.array([[-1.0, 1], [0, -1]])).log_prob(Y)


def test_each_way_to_a_first_derivative():
    slopes = 2 / 1.5 - Y
    pull = jax.vjp(erlang, 1.5)[1]
    np.testing.assert_allclose([pull(row)[0] for row in np.eye(3)], slopes, rtol=1e-12)
    np.testing.assert_allclose(jax.jacrev(erlang)(1.5), slopes, rtol=1e-12)
    np.testing.assert_allclose(jax.linearize(erlang, 1.5)[1](2.0), 2 * slopes, rtol=1e-12)


def test_a_first_gradient_compiles_none_of_the_library():
    with compilations() as events:
        found = jax.grad(lambda rate: md.IPH(md.PH([1.0], [[-1.0]]), rate).mean())(
            md.transforms.Gompertz(1.0)
        )
    assert not [x for x in events if x["fun_name"].endswith(("_pass)", "_summary)"))]
    # The mean is exp(1 / b) E1(1 / b) / b, and Gompertz's constant is e E1(1).
    np.testing.assert_allclose(found.beta, 1 - 2 * 0.5963473623231941, rtol=1e-9)


def test_results_that_are_not_used_or_not_floats():
    function = compiled(lambda x: {"root": jnp.sqrt(x), "square": x * x + x, "whole": x > -1})

    def used(x):
        found = function(x)
        assert found["whole"]
        return found["square"]

    assert jax.grad(used)(0.0) == 1
    assert jax.grad(jax.grad(used))(0.0) == 2
