"""Moment matching, against plain matrix algebra and the published bounds on the order."""

import math

import jax
import numpy as np
import pytest

import mdjax as md


def moments(model, count):
    green = np.linalg.inv(-np.array(model.S))
    powers = (np.linalg.matrix_power(green, k) * math.factorial(k) for k in range(1, count + 1))
    return [np.array(model.alpha) @ power.sum(1) for power in powers]


def feasible(n, n2, n3):
    """The bounds of Bobbio, Horváth and Telek on an acyclic law of n phases."""
    if n2 < (n + 1) / n:
        return False
    low, high = (n + 1) / n * n2, np.inf
    if n2 <= (n + 4) / (n + 1):
        p = (n + 1) * (n2 - 2) / (3 * n2 * (n - 1))
        p *= -2 * np.sqrt((n + 1) / (4 * (n + 1) - 3 * n * n2)) - 1
        a = (n2 - 2) / (p * (1 - n2) + np.sqrt(p**2 + p * n * (n2 - 2) / (n - 1)))
        low = ((3 + a) * (n - 1) + 2 * a) / ((n - 1) * (1 + a * p))
        low -= 2 * a * (n + 1) / (2 * (n - 1) + a * p * (n * a + 2 * n - 2))
    if n2 <= n / (n - 1):
        high = 2 * (n - 2) * (n * n2 - n - 1) * np.sqrt(1 + n * (n2 - 2) / (n - 1))
        high = (high + (n + 2) * (3 * n * n2 - 2 * n - 2)) / (n**2 * n2)
    return low <= n3 <= high


@pytest.mark.parametrize("variation", [0.013, 0.1, 0.26, 1 / 3, 0.5, 0.7, 1, 1 + 1e-7, 4, 1e8])
@pytest.mark.parametrize("mean", [1e-9, 3.0, 1e12])
def test_two_moments_with_the_fewest_phases(variation, mean):
    wanted = [mean, mean**2 * (1 + variation)]
    model = md.match_moments(wanted)
    assert moments(model, 2) == pytest.approx(wanted, rel=1e-9, abs=0)
    assert len(model.S) == (1 if variation == 1 else max(2, math.ceil(1 / variation)))


def test_three_moments_with_the_fewest_phases():
    rng = np.random.default_rng(0)
    for _ in range(400):
        n2 = 1 + 10 ** rng.uniform(-1.7, 2)
        n3 = n2 + (n2 - 1) * 10 ** rng.uniform(-0.5, 3)
        wanted = np.array([1, n2, n2 * n3]) * 10 ** (rng.uniform(-5, 5) * np.arange(1, 4))
        model = md.match_moments(wanted)
        assert moments(model, 3) == pytest.approx(wanted, rel=2e-9, abs=0)
        assert not np.tril(model.S, -1).any() and np.sum(model.alpha.tolist()) == pytest.approx(1)
        assert len(model.S) == next(n for n in range(2, 1025) if feasible(n, n2, n3))


@pytest.mark.parametrize("shape", [1, 2, 3, 7, 50])
def test_an_erlang_law_is_recovered(shape):
    model = md.match_moments(np.cumprod(shape + np.arange(3)) / 0.3 ** np.arange(1, 4))
    np.testing.assert_allclose(np.diagonal(model.S), np.full(shape, -0.3), 1e-6)


@pytest.mark.parametrize(
    "wanted", [[1, 2, 5], [1, 2, 7], [1, 2, 6.0001], [1, 3, 13.5], [1, 1.5, 3.5], [1, 4 / 3, 2.5]]
)
def test_round_numbers_where_the_formulas_change(wanted):
    assert moments(md.match_moments(wanted), 3) == pytest.approx(wanted, rel=2e-9)


@pytest.mark.parametrize(
    ("wanted", "message"),
    [
        ([1.0], "two or three"),
        ([[1.0, 2.0]], "two or three"),
        ([-1.0, 2.0], r"moments\[0\] is -1"),
        ([1.0, np.inf], r"moments\[1\] is inf"),
        ([2.0, 1.0], "variance plus the square"),
        ([1.0, 2.0, 3.0], "must exceed.* 4"),
        ([1.0, 1.0001], "needs 10,000 phases"),
        ([1.0, 2.0, 4.0001], "up to 1,024 phases"),
    ],
)
def test_impossible_moments(wanted, message):
    with pytest.raises(ValueError, match=message):
        md.match_moments(wanted)


def test_moments_must_be_concrete_numbers():
    with pytest.raises(TypeError, match="concrete"):
        jax.jit(md.match_moments)(np.array([1.0, 3.0]))
    with pytest.raises(TypeError, match="real numbers"):
        md.match_moments(["1", "3"])
