"""What remains beyond an age, stop-loss premiums, and the Gompertz clock that stops."""

import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats
from scipy.linalg import expm

import mdjax as md
from mdjax.transforms import GEV, Gompertz, Pareto, Weibull

ALPHA, S = np.array([0.6, 0.3]), np.array([[-3.0, 1.0], [0.2, -2.0]])
PH = md.PH(ALPHA, S)


def ph_survival(time):
    return (ALPHA @ expm(S * time)).sum()


LAWS = {
    "PH": (PH, ph_survival),
    "Pareto": (md.IPH(PH, Pareto(2.0)), lambda y: ph_survival(np.log1p(y / 2))),
    "GEV": (md.IPH(md.PH([1.0], [[-1.0]]), GEV(0.5, 2.0, 0.2)), stats.genextreme(-0.2, 0.5, 2).sf),
}
COUNTS = {
    "DPH": (md.DPH([1.0, 0.0], [[0.7, 0.3], [0.0, 0.7]]), stats.nbinom(2, 0.3, loc=2)),
    "MixedPoisson": (md.MixedPoisson(md.PH.hyper_erlang([2], rates=[0.5])), stats.nbinom(2, 1 / 3)),
}


@pytest.mark.parametrize("name", LAWS)
def test_remaining_life_and_stop_loss(name):
    model, survival = LAWS[name]
    left, excess = model.remaining(3.0), integrate.quad(survival, 3, np.inf, epsabs=0)[0]
    assert_allclose(left.survival([0.0, 2.0]), [1, survival(5) / survival(3)], 1e-11)
    assert_allclose(left.mean(), excess / survival(3), 1e-7)
    assert_allclose(survival(3 + float(left.quantile(0.7))), 0.3 * survival(3), 1e-9)
    assert_allclose(model.stop_loss([3.0, np.inf]), [excess, 0], 1e-7)


@pytest.mark.parametrize("name", COUNTS)
def test_remaining_counts_and_stop_loss(name):
    (model, law), n = COUNTS[name], np.arange(400)
    assert_allclose(model.remaining(3).prob([0, 1, 4]), [0, *law.pmf([4, 7])] / law.sf(3), 1e-7)
    limits = np.array([-1.0, 3.0, 4.5, 70.0])
    assert_allclose(model.stop_loss(limits), np.maximum(n - limits[:, None], 0) @ law.pmf(n), 1e-6)
    with pytest.raises(ValueError, match="must be whole"):
        model.remaining(2.5)


def test_the_far_tail_keeps_its_digits():
    assert_allclose(md.PH([1.0], [[-1.0]]).stop_loss(500.0), np.exp(-500), 1e-11)
    left = md.IPH(md.PH([0.5, 0.5], [[-1.0, 0], [0, -3.0]]), Weibull(2.0)).remaining(1e6)
    assert isinstance(left, md.IPH)
    assert_allclose(left.log_survival(1e-7), -(0.2 + 1e-14), 1e-11)
    assert_allclose(left.mean(), 5e-7, 1e-8)


def test_an_age_that_nothing_reaches_is_refused():
    with pytest.raises(ValueError, match="no negative values"):
        PH.remaining(-1.0)
    with pytest.raises(ValueError, match="no value exceeds it"):
        md.DPH([1.0], [[0.0]]).remaining(1)


def test_a_falling_gompertz_hazard_leaves_some_for_ever():
    model = md.IPH(md.PH([0.6, 0.4], S), Gompertz(-2.0, center=0.3))
    alpha = np.array([0.6, 0.4])

    def survival(y):
        return (alpha @ expm(S * np.exp(0.6) * -np.expm1(-2 * y) / 2)).sum()

    assert_allclose(model.survival([1e-4, 1.0, np.inf]), list(map(survival, [1e-4, 1.0, 99])))
    assert_allclose(model.cdf(np.inf), 1 - survival(99), 1e-12)
    early, never = model.quantile([0.5, 1.0001 - survival(99)])
    assert survival(float(early)) == pytest.approx(0.5) and never == model.mean() == np.inf
    expected = [integrate.quad(survival, 0, u)[0] for u in (1.0, 40.0)]
    assert_allclose(model.limited_mean([1.0, 40.0]), expected, 1e-8)


def test_the_gompertz_clock_is_smooth_through_zero():
    for beta, y in itertools.product([-0.3, -1e-9, 0.0, 1e-9, 0.3], [1e-3, 2.0]):
        time, slope = jax.value_and_grad(lambda b, y=y: Gompertz(b).to_time(y))(beta)
        assert time == pytest.approx(np.expm1(beta * y) / beta if beta else y, rel=1e-13)
        assert slope == pytest.approx(integrate.quad(lambda x, b=beta: x * np.exp(b * x), 0, y)[0])
        assert Gompertz(beta).from_time(time) == pytest.approx(y, rel=1e-13)


def test_a_fit_finds_a_falling_hazard_in_days():
    rng = np.random.default_rng(0)
    with np.errstate(invalid="ignore"):
        y = np.nan_to_num(-np.log1p(-rng.exponential(size=300) / 1.5) / 0.002, nan=np.inf)
    y, censored = np.minimum(y, 1500), y > 1500

    def loss(v):
        rate, beta = np.exp(v[0]), v[1] / 1000
        return (rate * np.expm1(beta * y) / beta - ~censored * (v[0] + beta * y)).sum()

    best = optimize.minimize(loss, [-6, -1])
    with pytest.warns(UserWarning, match="never has the event"):
        result = md.fit(md.IPH.init(1, transform=Gompertz()), y, censored=censored)
    assert result.converged and result.log_likelihood == pytest.approx(-best.fun, abs=1e-6)
    assert result.model.transform.beta == pytest.approx(best.x[1] / 1000, rel=1e-4)


def test_the_variance_of_a_count_far_in_its_tail():
    geometric = md.MixedPoisson(md.PH([1.0], [[-1.0]]))
    assert_allclose(geometric.remaining([2, 100]).variance(), 2, 1e-6)
