"""Right truncation, and left censoring after an entry."""

import jax
import numpy as np
import pytest
from families import build, textbook
from numpy.testing import assert_allclose
from scipy import optimize, stats

import mdjax as md
from mdjax.numpyro import MatrixDistribution

GAMMA, MODEL = stats.gamma(2, scale=5), md.PH.hyper_erlang([2], rates=[0.2])


def between(low, high):
    return GAMMA.cdf(high) - GAMMA.cdf(low)


def test_every_kind_of_row():
    y = np.array([3.0, 4.0, 0.0, 2.0, 6.0])
    rows = {
        "upper": [3, np.inf, 5, 9, 6],
        "entry": [1, 0, 2, 0, 0],
        "horizon": [8, 7, np.inf, 6, 6],
    }
    seen = [GAMMA.pdf(3), between(4, 7), between(2, 5), between(2, 6), GAMMA.pdf(6)]
    expected = np.log(seen / between(rows["entry"], rows["horizon"]))
    assert_allclose(md.log_likelihood(MODEL, y, **rows), expected.sum(), 1e-12)
    assert_allclose(MatrixDistribution(MODEL, **rows).log_prob(y), expected, 1e-11)


def test_the_truncated_law_in_numpyro():
    law = MatrixDistribution(MODEL, entry=1.0, horizon=8.0)
    assert_allclose(law.cdf([0.5, 3.0, 9.0]), [0, between(1, 3) / between(1, 8), 1], 1e-11)
    draws = law.sample(jax.random.key(0), (60,))
    assert stats.kstest(draws, lambda y: between(1, y) / between(1, 8)).pvalue > 0.01


def test_em_rises_with_two_variables_in_windows():
    model, y = build("MPH"), np.random.default_rng(0).uniform(0.2, 1.5, (12, 2))
    rows = {"entry": 0 * y + [0.1, -np.inf], "horizon": 0 * y + [2.0, 1.5]}

    def total(model):
        return np.log(textbook(model, y, y) / textbook(model, *rows.values())).sum()

    assert total(md.em_step(model, y, **rows)) > total(model) + 1


def test_reporting_delays():
    rng = np.random.default_rng(0)
    delay, horizon = rng.exponential(30, 500), rng.uniform(0, 120, 500)
    y, horizon = delay[delay <= horizon], horizon[delay <= horizon]

    def loss(mean):
        return np.sum(np.log(mean) + y / mean + np.log(-np.expm1(-horizon / mean)))

    best = optimize.minimize_scalar(loss, bounds=(5, 200), options={"xatol": 1e-7})
    result = md.fit(md.PH.init(1), y, horizon=horizon, method="em")
    assert result.model.mean() == pytest.approx(best.x, rel=1e-3) and best.x > 1.2 * y.mean()
    expected = np.expm1(-y / best.x) / np.expm1(-horizon / best.x)
    assert_allclose(stats.norm.cdf(result.residuals("normal")), expected, atol=1e-3)

    # Lynden-Bell's estimate: Kaplan and Meier's, with time run backwards.
    seen, fitted = md.plot.survival(result).lines
    later = np.sort(y)[np.sort(y) > 20]
    at_risk = ((y[:, None] <= later) & (horizon[:, None] >= later)).sum(0)
    assert 1 - np.interp(20, *seen.get_data()) == pytest.approx(np.prod(1 - 1 / at_risk), abs=1e-4)
    below = np.expm1(-20 / best.x) / np.expm1(-horizon.max() / best.x)
    assert 1 - np.interp(20, *fitted.get_data()) == pytest.approx(below, abs=1e-3)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ({"horizon": [1.0, 1.5]}, "horizon at row 1 is below y"),
        ({"horizon": [1.0, 2.0], "censored": [0, 1]}, "row 1 equals a censored y"),
        ({"y": [0.0, 2.0], "upper": [1.0, 2.0], "entry": 1.0}, "row 0 is not below upper"),
    ],
)
def test_rows_that_could_not_be_seen_are_refused(rows, message):
    with pytest.raises(ValueError, match=message):
        md.log_likelihood(MODEL, **({"y": [1.0, 2.0]} | rows))
