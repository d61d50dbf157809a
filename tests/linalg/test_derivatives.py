"""Every mode of differentiation through the kernel, against mpmath and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact import exact_derivatives, stiff_model
from jax.flatten_util import ravel_pytree

import mdjax as md
from mdjax.linalg.kernel import table_only
from mdjax.linalg.layout import CHUNK

ERLANG = [1.0, 0, 0], [[-2.0, 2, 0], [0, -2, 2], [0, 0, -2]]
COXIAN = [0.5, 0, 0.5], [[-3.0, 1, 0], [0, -0.5, 0.25], [0, 0, -1]]
DENSE = [0.125, 0.375, 0.5], [[-3.25, 1.25, 0.5], [0.5, -4, 2], [0.25, 0.75, -1.5]]
STIFF = [1.0, 0, 0], [[-4096.0, 4096, 0], [2048, -3072, 1024], [4096, 0, -4096.5]]
# The last time of each lies beyond any table, or so far out that the table underflows.
TIMES = [(ERLANG, 1e-3, 0.5, 900.0), (COXIAN, 0.01, 2.0, 20.0), (DENSE, 1e-8, 1.0, 1e4)]
TIMES += [(STIFF, 1e-3, 3.0, 900.0)]
CASES = [(*map(np.array, model), y) for model, *times in TIMES for y in times]
POINTS = np.array([ravel_pytree(case)[0] for case in CASES])
UNRAVEL = ravel_pytree(CASES[0])[1]


def log_density(rows):
    def function(x):
        alpha, S, y = UNRAVEL(x)
        return md.PH(alpha, S).log_prob(jnp.ones(rows).at[1].set(y))[1]

    return function


@pytest.fixture(scope="module")
def expected():
    """For each case, two directions that move every entry, and the derivatives along them."""
    directions = np.random.default_rng(0).normal(size=(len(CASES), 2, POINTS.shape[1]))
    found = [
        [exact_derivatives(*case, jax.tree.map(np.array, UNRAVEL(d))) for d in pair]
        for case, pair in zip(CASES, directions, strict=True)
    ]
    return directions, *np.moveaxis(found, 2, 0)


def assert_close(found, wanted):
    np.testing.assert_allclose(found, wanted, rtol=1e-7, atol=1e-9)


def test_gradients_mapped_over_parameters(expected):
    directions, slopes, _ = expected
    gradients = jax.jit(jax.vmap(jax.grad(log_density(72))))(POINTS)
    assert_close(np.einsum("cdi,ci->cd", directions, gradients), slopes[..., 0])


def test_hessians_by_the_table_and_beyond_it(expected):
    directions, _, bends = expected
    hessian = jax.jit(jax.hessian(log_density(72)))
    hessians = np.array([hessian(x) for x in POINTS])
    assert_close(np.einsum("cdi,cij,cdj->cd", directions, hessians, directions), bends[..., 0])


def test_forward_and_twice_reverse_by_squaring(expected):
    @jax.jit
    def both(x, direction):
        def slope(x):
            return jax.grad(log_density(2))(x) @ direction

        return jax.jvp(log_density(2), (x,), (direction,))[1], jax.grad(slope)(x) @ direction

    for x, directions, slopes, bends in zip(POINTS, *expected, strict=True):
        assert_close(both(x, directions[0]), (slopes[0, 0], bends[0, 0]))


@jax.jit
@jax.value_and_grad
def censored(x, kind):
    """The log-density, log-survival or log-CDF, as one row of a likelihood of intervals."""
    alpha, S, y = UNRAVEL(x)
    lower, upper = jnp.array([y, y, 0])[kind], jnp.array([y, jnp.inf, y])[kind]
    return md.log_likelihood(md.PH(alpha, S), jnp.full(72, lower), upper=upper) / 72


@pytest.mark.parametrize("kind", range(3), ids=["exact", "right", "left"])
def test_gradients_of_censored_rows(expected, kind):
    directions, slopes, _ = expected
    gradients = np.array([censored(x, kind)[1] for x in POINTS])
    assert_close(np.einsum("cdi,ci->cd", directions, gradients), slopes[..., kind])


def test_extreme_rates_and_times_have_finite_gradients():
    rng = np.random.default_rng(1)
    cases = [stiff_model(rng, 3, 6) for _ in range(40)]
    # With respect to an entry that is zero, a wider span would have a derivative beyond any float.
    for (alpha, S), span in ((ERLANG, 30), (COXIAN, 30), (DENSE, 150)):
        for exponent in (-300, -150, 0, 150, 300):
            spans = np.array([0] if abs(exponent) == 300 else [-span, -3, 0, 3, span])
            cases.append((alpha, np.array(S) * 10.0**exponent, 10.0 ** (spans - exponent)))
    cases.append((*map(np.array, DENSE), [1e-300, 1e300]))
    for alpha, S, times in cases:
        for y in times:
            for kind in range(3):
                value, gradient = censored(np.concatenate([alpha, S.ravel(), [y]]), kind)
                assert np.isfinite(value) and np.isfinite(gradient).all(), (S, y, kind)


def test_a_likelihood_in_chunks_has_every_derivative():
    y, weights = np.random.default_rng(2).uniform(0.1, 3, (2, 2 * CHUNK + 101))
    x = np.array([0.3, 0.5, 2.0])

    def found(x, y):
        model = md.PH(jnp.array([x[0], 1 - x[0]]), -jnp.diag(x[1:]))
        return md.log_likelihood(model, y, weights=weights)

    def wanted(x, y):
        densities = x[1:] * jnp.exp(-x[1:] * y[:, None])
        return weights @ jnp.log(densities @ jnp.array([x[0], 1 - x[0]]))

    def derivatives(function):
        batch = jax.vmap(jax.value_and_grad(function), (0, None))(np.stack([x, x / 2]), y)
        bend = jax.jvp(lambda x: jax.grad(function)(x, y), (x,), (x,))[1]
        return batch, bend, jax.grad(function, 1)(x, y)

    with table_only(True):  # no row here needs the slow path, which takes long to compile
        results = [jax.jit(lambda f=f: derivatives(f))() for f in (found, wanted)]
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-10), *results)


def test_a_start_for_each_row_in_blocks_near_and_far():
    # The rows fill several blocks unevenly, and only the last ones reach the second table.
    y = np.geomspace(1e-2, 400, 70_003)
    share, weights = np.random.default_rng(3).uniform(0.1, 0.9, (2, len(y)))
    rates = np.array([0.02, 30.0])

    def found(rates, share, y):
        return weights @ md.PH(jnp.stack([share, 1 - share], 1), -jnp.diag(rates)).log_prob(y)

    def wanted(rates, share, y):
        densities = rates * jnp.exp(-rates * y[:, None])
        return weights @ jnp.log(share * densities[:, 0] + (1 - share) * densities[:, 1])

    with table_only(True):
        results = [
            jax.jit(jax.value_and_grad(f, (0, 1, 2)))(rates, share, y) for f in (found, wanted)
        ]
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-10), *results)


def test_a_gradient_through_more_squarings_than_are_kept():
    rates, y = jnp.array([1.0, 3.0]), np.array([1e-3, 2.0**31, 1e12, 1e25])
    slopes = jax.jacrev(lambda r: md.PH([0.5, 0.5], -jnp.diag(r)).log_prob(y))(rates)
    np.testing.assert_allclose(slopes[1:, 0], 1 - y[1:], rtol=1e-12)


@pytest.mark.parametrize(("p", "y", "x64"), [(6, 1e3, False), (40, 1e4, True)])
def test_a_way_back_in_a_long_series_has_its_large_derivative(p, y, x64):
    with jax.enable_x64(x64):
        density = jax.grad(lambda S: md.PH(np.eye(p)[0], S).log_prob(y))
        found = density(jnp.eye(p, k=1) - jnp.eye(p))[1 : p // 2 + 1, 0]
    # Going back once from phase j adds j + 1 phases to the series.
    expected = np.cumprod(y / np.arange(p, p + p // 2 + 1))[1:]
    np.testing.assert_allclose(found, expected, rtol=1e-9 if x64 else 1e-3)
