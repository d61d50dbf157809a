"""Residuals, against closed forms and against the law that they should have."""

import jax
import numpy as np
import pytest
from scipy import stats

import mdjax as md
from mdjax.data import read

EXPONENTIAL = md.PH([1.0], [[-2.0]])


def at(model, y, **extras):
    """A result that holds this very model."""
    rows, encoding = read(model._support, y, **extras)
    facts = 0.0, "log-likelihood", np.zeros(1), True, "", 0, "em", len(rows.y), 0, 1, 1
    return md.FitResult(model, *facts, rows, encoding, {}, None)


def test_both_tails_are_exact_and_rows_keep_their_order():
    y = np.array([1e6, 1e-200, 1.0, 1.0])
    result = at(EXPONENTIAL, y, weights=[1, 2, 0, 1])
    np.testing.assert_allclose(result.residuals(), 2 * y, rtol=1e-12)
    normal = result.residuals("normal")
    assert stats.norm.logsf(normal[0]) == pytest.approx(-2e6, rel=1e-11)
    np.testing.assert_allclose(stats.norm.cdf(normal[1:]), -np.expm1(-2 * y[1:]), rtol=1e-10)


def test_censoring_and_truncation():
    y, upper = np.array([501.0, 3.0, 1.0, 0.0]), np.array([501.0, np.inf, 2.0, 0.5])
    result = at(EXPONENTIAL, y, upper=upper, entry=[500, 1, 0.5, 0])
    exact, right, interval, left = result.residuals()
    assert (exact, right) == pytest.approx((2, 4), rel=1e-11)
    assert 1 < interval < 3
    assert 0 < left < 1
    assert result.residuals("normal")[1] > stats.norm.isf(np.exp(-4)) + 1e-6


def test_float32_users_get_every_digit():
    result = at(EXPONENTIAL, [0.1, 1e-200, 1.0, 1.0])
    with jax.enable_x64(False):
        np.testing.assert_allclose(result.residuals(), [0.2, 2e-200, 2, 2], rtol=1e-12)


def test_a_decreasing_transform_on_the_whole_line():
    y = np.array([-3.0, 0.0, 1.0, 1e4])
    result = at(md.IPH(md.PH([1.0], [[-1.0]]), md.transforms.GEV(0.5, 2.0, 0.2)), y)
    expected = -stats.genextreme(-0.2, 0.5, 2.0).logsf(y)
    np.testing.assert_allclose(result.residuals(), expected, rtol=1e-10)


def test_counts_are_randomised_reproducibly():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(30_000, 1))
    y = rng.geometric(np.where(rng.random(len(x)) < 1 / (1 + np.exp(-2 * x[:, 0])), 0.2, 0.9))
    model = md.MixtureOfExperts(md.DPH([0.5, 0.5], np.diag([0.1, 0.8])), [[0.0, 2.0]])
    result = at(model, y, covariates=x)
    assert stats.kstest(result.residuals(), "expon").pvalue > 0.01
    assert stats.kstest(result.residuals("normal", key=1)[x[:, 0] > 1], "norm").pvalue > 0.01
    assert (result.residuals() == result.residuals()).all()
    assert (result.residuals(key=1) == result.residuals(key=jax.random.key(1))).all()
    assert (result.residuals(key=1) != result.residuals(key=2)).all()


def test_an_atom_is_spread_over_its_mass():
    rng = np.random.default_rng(1)
    y = rng.exponential(0.5, 3000) * (rng.random(3000) < 0.6)
    normal = at(md.PH([0.6], [[-2.0]]), y).residuals("normal")
    assert stats.kstest(stats.norm.cdf(normal[y == 0]) / 0.4, "uniform").pvalue > 0.01
    np.testing.assert_allclose(stats.norm.sf(normal[y > 0]), 0.6 * np.exp(-2 * y[y > 0]))


def test_each_margin_is_conditioned_on_the_entry_of_the_whole_row():
    rates = np.array([[1.0, 3.0], [0.5, 4.0]])
    y, entry = np.array([[1.0, 2.0], [0.3, 0.7]]), np.array([[0.0, 0.0], [0.1, 0.6]])
    result = at(md.MPH([0.4, 0.6], [np.diag(-r) for r in rates]), y, entry=entry)

    def log_survival(points):
        return np.log(np.exp(-points @ rates) @ [0.4, 0.6])

    expected = [log_survival(entry) - log_survival(np.where(j, y, entry)) for j in np.eye(2)]
    np.testing.assert_allclose(result.residuals(), np.transpose(expected), rtol=1e-11)


def test_a_family_without_a_density_has_those_of_its_margins():
    y = np.array([[1.0, 2.0], [0.3, 0.7], [2.0, 0.1], [5.0, 5.0]])
    result = at(md.MPHStar([1.0], [[-2.0]], [[0.25, 0.75]]), y)
    np.testing.assert_allclose(result.residuals(), 2 * y / [0.25, 0.75], rtol=1e-11)


def test_an_unknown_kind_is_refused():
    with pytest.raises(ValueError, match="cox-snell, normal"):
        at(EXPONENTIAL, [1.0]).residuals("deviance")
