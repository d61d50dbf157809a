"""A gradient outside ``jit`` has programs of its own, and every other derivative still works."""

import jax
import jax.numpy as jnp
import numpy as np
from support import compilations

import mdjax as md
from mdjax._programs import calls, gradients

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


def test_a_link_that_holds_a_differentiated_value():
    def value(a, b):
        base = md.PH([1.0], [[-1.0]])
        model = md.ProportionalIntensities(base, b, link=lambda score: jnp.exp(a * score))
        return model.given([1.0]).log_survival(1.0)

    by_a, by_b = jax.grad(value, (0, 1))(2.0, jnp.array([0.5]))
    np.testing.assert_allclose([by_a, *by_b], [-0.5 * np.e, -2 * np.e])


def test_results_that_are_not_used_or_not_floats():
    def function(x):
        call = ({"x": x},), {}
        return gradients.differentiated(calls._PASSES, parts, call)

    def parts(given):
        return {"root": jnp.sqrt(x := given["x"]), "square": x * x + x, "whole": x > -1}

    def used(x):
        found = function(x)
        assert found["whole"]
        return found["square"]

    assert jax.grad(used)(0.0) == 1
