"""The families of rewards, which have no joint density."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from families import ALPHA, FAST, RATES_ON, SHORT, SLOW, build
from numpy.testing import assert_allclose
from scipy.linalg import expm
from support import reference

import mdjax as md
from mdjax.models.multivariate.projections import directions

COALESCENT = {
    "alpha": [1, 0, 0, 0],
    "S": [[-6, 6, 0, 0], [0, -3, 2, 1], [0, 0, -1, 0], [0, 0, 0, -1]],
    "R": [[4, 0, 0], [2, 1, 0], [1, 0, 1], [0, 2, 0]],
}
EM_CASE = reference("em_steps")["MPHStar"]
ROWS = np.array(EM_CASE["y"])


def density(alpha, S, r, y):
    """That of the reward transform by positive rewards."""
    S = np.array(S) / np.array(r)[:, None]
    return np.array([-np.array(alpha) @ expm(S * t) @ S.sum(1) for t in y])


def test_the_coalescent():
    model = md.MPHStar(**COALESCENT)
    assert_allclose(model.mean(), [2, 1, 2 / 3], rtol=1e-14)
    assert_allclose(9 * model.covariance(), [[16, -2, 8], [-2, 21, -4], [8, -4, 8]], rtol=1e-13)
    # One tree in three is balanced, and has no branch with three descendants.
    assert model.marginal(2).prob(0.0) == pytest.approx(1 / 3)
    assert model.laplace([0.0, 0.0, np.inf]) == pytest.approx(1 / 3)
    # The total length is the largest of three exponentials of rate 1/2.
    assert model.linear_combination([1, 1, 1]).cdf(2.0) == pytest.approx((1 - math.exp(-1)) ** 3)


def test_moments_of_multiples_of_one_exponential():
    model = md.MPHStar([0.8], [[-2.0]], [[3.0, 1e-4]])
    k = np.array([[0, 0], [3, 2], [0.5, 1], [1.999, 0.01]])
    expected = [0.8 * math.gamma(1 + a + b) * 1.5**a * 5e-5**b for a, b in k[1:]]
    assert_allclose(model.moment(k), [1, *expected], rtol=1e-10)
    assert model.moment([-0.5, 0]) == np.inf


def test_fractional_moments_of_a_stiff_chain():
    S = [[-1e4, 1e4], [0.0, -1e-2]]
    expected = math.gamma(1.3) * 1e-4**0.3 * math.gamma(2.6) * 1e2**1.6
    assert_allclose(md.MPHStar([1, 0], S, np.eye(2)).moment([0.3, 1.6]), expected, rtol=1e-9)


def test_two_blocks_make_a_bivph():
    S = np.block([[np.array(FAST), np.array(RATES_ON)], [np.zeros((2, 2)), np.array(SLOW)]])
    model, blocks = md.MPHStar([*ALPHA, 0, 0], S, np.repeat(np.eye(2), 2, 0)), build("BivPH")
    u = [[0.3, -2.0], [0.57, 0.88], [0.58, -9.0], [-9.0, 0.89], [np.nan, 0.0], [np.inf, 0.0]]
    assert_allclose(model.mgf(u), blocks.mgf(u), rtol=1e-10)
    assert np.isinf(model.mgf(u)).tolist() == [False, False, True, True, False, True]
    assert_allclose(model.moment([3, 2]), blocks.moment([3, 2]), rtol=1e-12)


def test_the_mgf_ends_where_the_phases_that_can_be_reached_say():
    model = md.MPHStar([1, 0], [[-2.0, 0.0], [0.05, -0.1]], [[1.0, 2.0], [1.0, 0.0]])
    u = [[1.0, 0.0], [5.0, -2.0], [2.0, 0.0], [4.0, -1.0], [-1.0, 2.0], [0.0, 0.0]]
    assert_allclose(model.mgf(u), [2, 2, np.inf, np.inf, np.inf, 1], rtol=1e-13)


def test_counts_against_the_recursion_for_their_mass():
    model, size = build("MDPHStar", [0.5, 0.3]), 500
    # The chance of the rewards that are still to come, from each phase.
    ahead = np.zeros((size, size, 2))
    for a, b in np.ndindex(size, size):
        for i, (first, second) in enumerate(model.R.astype(int)):
            if a >= first and b >= second:
                last = (a, b) == (first, second)
                rest = ahead[a - first, b - second]
                ahead[a, b, i] = SHORT[i][0] * rest[0] + SHORT[i][1] * rest[1]
                ahead[a, b, i] += last * (1 - sum(SHORT[i]))
    mass = ahead @ [0.5, 0.3]
    mass[0, 0] = 0.2
    n = np.arange(size, dtype=float)
    z = np.array([[0.5, 1.03], [-0.8, -0.9], [0.0, 0.7]])
    assert_allclose(model.pgf(z), [a**n @ mass @ b**n for a, b in z], rtol=1e-11)
    assert np.all(model.pgf([[1.0, 1.2], [0.0, -1.2], [3.0, 1.0]]) == np.inf)
    assert_allclose(jax.grad(model.pgf)(jnp.zeros(2)), [mass[1, 0], mass[0, 1]], atol=1e-15)
    assert_allclose(model.moment([3, 2]), n**3 @ mass @ n**2, rtol=1e-11)
    falling = (n * (n - 1) * (n - 2)) @ mass @ (n * (n - 1))
    assert_allclose(model.factorial_moment([[3, 2], [0, 0]]), [falling, 1], rtol=1e-11)
    assert_allclose(model.covariance()[0, 1], n @ mass @ n - np.prod(model.mean()), rtol=1e-11)
    margin = jax.jit(lambda model: model.marginal(0))(model)
    assert_allclose(margin.prob(n[:4]), mass.sum(1)[:4], atol=1e-14)


def test_batch_axes_broadcast():
    R = np.array([[[1.5, 0.5], [0.2, 0.7]], [[1.0, 0.0], [2.0, 3.0]]])
    batch = md.MPHStar([[ALPHA], [[0.2, 0.7]], [[1, 0]]], FAST, R)
    one = md.MPHStar([0.2, 0.7], FAST, R[1])
    for method in (
        lambda m: m.correlation(),
        lambda m: m.moment([2, 1]),
        lambda m: m.laplace([1.0, 2.0]),
        lambda m: m.marginal(1).mean(),
    ):
        assert method(batch).shape == (3, 2, *method(one).shape)
        assert_allclose(method(batch)[1, 1], method(one), rtol=1e-12)


def test_directions_grow_no_faster_than_the_pairs():
    assert directions(2).tolist() == [[1, 0], [0, 1], [1, 1]]
    assert [len(directions(d)) for d in (1, 3, 4, 10)] == [1, 7, 15, 56]


def test_a_zero_is_an_atom_or_impossible():
    y = ROWS.copy()
    y[0, 1] = 0
    assert md.log_likelihood(build("MPHStar"), y) == -np.inf
    with pytest.raises(ValueError, match="no probability"):
        md.em_step(md.MPHStar(**EM_CASE["start"]), y)
    model = md.MPHStar(ALPHA, np.diag([-1.0, -2.0]), [[1.0, 0.0], [1.0, 1.0]])
    second = np.where(y[:, 1] == 0, 0.6, 0.4 * 2 * np.exp(-2 * y[:, 1]))
    others = density(ALPHA, model.S, [1, 1], y[:, 0]) * density(ALPHA, model.S, [1, 2], y.sum(1))
    assert_allclose(md.log_likelihood(model, y), np.log(second * others).sum(), rtol=1e-12)


def test_the_gradient_of_the_composite_likelihood_gives_expected_counts():
    """What enters each phase leaves it, and the time in the phases earns the data."""
    model = md.MPHStar(ALPHA, FAST, [[1.5, 0.0], [0.2, 0.7]])
    values = {name: p.value for name, p in model._parameters().items()}
    slopes = jax.jit(jax.grad(lambda v: md.log_likelihood(model._with(v), ROWS)))(values)
    starts = (values["alpha"] * slopes["alpha"])[0, :2]
    jumps = values["S"] * slopes["S"] * (1 - np.eye(2, 3))
    assert starts.sum() == pytest.approx(3 * len(ROWS))
    assert_allclose(starts + jumps.sum(0)[:2], jumps.sum(1), rtol=1e-10)
    held = np.diag(slopes["S"]) * np.diag(FAST) + jumps.sum(1)
    assert_allclose((values["R"] * slopes["R"]).sum(1), -held, rtol=1e-9)


def test_the_published_em_takes_rows_of_any_sum():
    scale = np.array([[2.0], [0.1], [7.0]])
    start, expected = EM_CASE["start"], EM_CASE["after_1"]
    step = md.em_step(md.MPHStar(start["alpha"], scale * start["S"], scale * start["R"]), ROWS)
    assert_allclose(step.S, scale * expected["S"], rtol=1e-8)
    assert_allclose(step.R, scale * expected["R"], rtol=1e-8)


def test_the_published_em_in_batches_keeps_zeros_and_names_its_objective():
    true = md.MPHStar(**COALESCENT)
    y = np.asarray(true.sample(jax.random.key(0), 2000))
    start = md.MPHStar(true.alpha, true.S / 3, true.R)
    result = md.fit(start, y, method="em", batch_size=1000, max_steps=25, tol=0)
    assert result.objective == "log-likelihood of the sum"
    with pytest.raises(ValueError, match="log-likelihood of the sum"):
        _ = result.aic
    assert np.array_equal(result.model.R == 0, true.R == 0)
    assert_allclose(result.model.R.sum(1), true.R.sum(1))
    assert_allclose(result.model.mean().sum(), y.sum(1).mean(), rtol=0.08)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: md.MPHStar(ALPHA, FAST, [[1, -2], [1, 1]]), r"R\[0, 1\] is -2.*not negative"),
        (lambda: md.MPHStar(ALPHA, FAST, [[1, 2]]), "a row for each of 2 phases"),
        (lambda: md.MDPHStar(ALPHA, SHORT, [[1, 2], [0.5, 1]]), r"R\[1, 0\] is 0.5.*whole"),
        (lambda: build("MPHStar").linear_combination([1, -1]), r"phase \[1\] is -0.5"),
        (lambda: build("MPHStar").linear_combination([1, np.nan]), r"w\[1\] is nan"),
        (lambda: build("MPHStar").moment([1, -0.5]), r"k\[1\] is -0.5"),
        (lambda: build("MPHStar").moment([100, 100]), "cannot exceed 4,096"),
        (lambda: md.MPHStar(**COALESCENT).moment([0.5] * 3), "at most 2 fractional"),
        (lambda: jax.jit(md.MPHStar.moment)(build("MPHStar"), jnp.ones(2)), "known when tracing"),
        (lambda: md.fit(build("MPHStar"), ROWS, censored=ROWS > 3), "no censoring"),
        (lambda: md.fit(build("MPHStar"), ROWS, entry=ROWS / 2), "no censoring or truncation"),
        (lambda: md.fit(build("MPHStar"), np.ones((4, 3))), "needs 2 columns"),
        (lambda: md.fit(build("MDPHStar"), [[2, 1], [4, 5]]), "cannot be fitted"),
    ],
)
def test_errors_name_the_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
