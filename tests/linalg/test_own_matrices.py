"""Rows that each have a matrix of their own."""

import jax
import numpy as np
import pytest
from exact import METHODS, error, exact_derivatives, exact_logs, stiff_model

import mdjax as md

ROWS = 64


def batch(octaves):
    rng = np.random.default_rng(octaves)
    alpha, S, y = map(
        np.array, zip(*(stiff_model(rng, 3, 1, octaves) for _ in range(ROWS)), strict=True)
    )
    return alpha, S, y[:, 0]


@pytest.mark.parametrize(("x64", "octaves", "tolerance"), [(True, 40, 1e-11), (False, 16, 3e-5)])
def test_stiff_models_in_both_tails(x64, octaves, tolerance):
    alpha, S, y = batch(octaves)
    wanted = np.hstack([exact_logs(*row) for row in zip(alpha, S, y[:, None], strict=True)])
    assert wanted.min() < -1000  # so some rows underflow, and are left to squaring
    with jax.enable_x64(x64):
        for name, values in zip(METHODS if x64 else METHODS[:1], wanted, strict=False):
            assert error(getattr(md.PH(alpha, S), name)(y), values) < tolerance


def test_a_bad_row_spoils_only_itself():
    alpha, S, y = batch(40)
    good = md.PH(alpha, S).log_prob(y)
    found = md.PH(alpha, S).log_prob(np.concatenate([[np.nan, -1, np.inf], y[3:]]))
    np.testing.assert_array_equal(found, [np.nan, -np.inf, -np.inf, *good[3:]])


def test_two_derivatives():
    alpha, S, y = batch(6)
    point, rng = (0.9 * alpha + 0.1 / 3, S, y / 30), np.random.default_rng(0)
    direction = tuple(rng.normal(size=x.shape) for x in point)

    def slopes(point):
        gradient = jax.grad(lambda x: md.PH(*x[:2]).log_prob(x[2]).sum())(point)
        return sum(
            (g * d).reshape(ROWS, -1).sum(1) for g, d in zip(gradient, direction, strict=True)
        )

    found = np.array(jax.jit(lambda x: jax.jvp(slopes, (x,), (direction,)))(point))
    for i in range(0, ROWS, 6):
        wanted = exact_derivatives(*(x[i] for x in point), [d[i] for d in direction])
        np.testing.assert_allclose(found[:, i], wanted[:, 0], rtol=1e-7, atol=1e-9)
