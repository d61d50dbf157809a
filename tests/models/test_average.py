"""An average of models, against SciPy's laws."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import mdjax as md
from mdjax.models.average import Average
from mdjax.transforms import GeneralizedGamma, Loglogistic, Weibull
from mdjax.transforms.probit import Probit

# Off the atom of 0.1, a lognormal law and two Burr laws.
LAWS = stats.lognorm(0.8, scale=3), stats.burr12(2, 1.5, scale=5), stats.burr12(2, 4, scale=5)
SHARES = 0.9 * np.array([0.3, 0.7 / 3, 1.4 / 3])


@pytest.fixture(scope="module")
def model():
    lognormal = md.IPH(md.PH([0.9], [[-1.0]]), GeneralizedGamma(3.0, 0.8))
    burr = md.IPH(md.PH([0.3, 0.6], np.diag([-1.5, -4.0])), Loglogistic(5.0, 2.0))
    return Average((lognormal, burr), [0.3, 0.7])


def mixed(method, *arguments):
    return SHARES @ np.array([getattr(law, method)(*arguments) for law in LAWS])


def test_probabilities(model):
    y = np.array([1e-4, 2.0, 1e9])
    assert_allclose(model.prob(np.append(0, y)), np.append(0.1, mixed("pdf", y)), 1e-11)
    assert_allclose(model.hazard(y), mixed("pdf", y) / mixed("sf", y), 1e-10)
    within = md.log_likelihood(model, [1.0, 0.0], upper=[2.0, 1.0])
    chances = mixed("cdf", 2.0) - mixed("cdf", 1.0), 0.1 + mixed("cdf", 1.0)
    assert within == pytest.approx(np.log(chances).sum(), rel=1e-11)


def test_quantiles_and_their_slope(model):
    q = np.array([0.3, 0.9, 1 - 1e-12])
    found, slope = jax.jvp(model.quantile, (np.append([0, 0.05, 1], q),), (np.ones(6),))
    assert found[:3].tolist() == [0, 0, np.inf]
    assert_allclose(mixed("sf", found[3:]), 1 - q, 1e-10)
    assert_allclose(slope[3:], 1 / mixed("pdf", found[3:]), 1e-9)
    draws = np.asarray(model.sample(0, 3000))
    assert stats.kstest(draws[draws > 0], lambda y: mixed("cdf", y) / 0.9).pvalue > 0.01


def test_moments(model):
    mean, level = mixed("mean"), 1 - mixed("sf", 7.0)
    limited = integrate.quad(lambda y: mixed("sf", y), 0, 7)[0]
    assert_allclose(model.moment([1, 3]), [mean, np.inf], 1e-9)
    assert_allclose(model.variance(), mixed("moment", 2) - mean**2, 1e-8)
    assert_allclose(model.limited_mean(7.0), limited, 1e-8)
    expected = [mean / 0.95, 7 + (mean - limited) / (1 - level)]
    assert_allclose(model.tail_mean([0.05, level]), expected, 1e-7)


def test_counts_over_an_average_mix_their_laws(tmp_path):
    members = (md.IPH(md.PH([1.0], [[-1 / mean]]), Weibull(1.0)) for mean in (1.0, 9.0))
    average = Average(tuple(md.ScaleRegression(m, [np.log(2)]) for m in members), [0.3, 0.7])
    md.save(md.MixedPoisson(average), tmp_path / "model.json")
    counts, n = md.load(tmp_path / "model.json").given([1.0]), np.arange(2000)
    mass = 0.3 * stats.nbinom(1, 1 / 3).pmf(n) + 0.7 * stats.nbinom(1, 1 / 19).pmf(n)
    assert_allclose(counts.prob(n[:4]), mass[:4], 1e-8)
    assert_allclose(counts.moment([1, 2]), [mass @ n, mass @ n**2], 1e-8)
    assert_allclose(counts.variance(), mass @ n**2 - (mass @ n) ** 2, 1e-8)
    draws = np.asarray(counts.sample(0, 4000))
    assert_allclose([np.mean(draws <= k) for k in (0, 20)], mass.cumsum()[[0, 20]], atol=0.025)
    assert "Average of 2" in repr(counts)


def test_it_is_no_start(model):
    with pytest.raises(TypeError, match="use one of"):
        md.fit(model, [1.0, 2.0])


def test_the_closed_form_of_the_lognormal():
    transform, w = Probit(1.0, 0.01), np.array([-30.0, -9, -0.3, 0, 0.4, 9, 12, 3000])
    time = -special.log_ndtr(-w)
    assert_allclose(transform.to_time(np.exp(w / 100)), time, 1e-10)
    assert_allclose(transform.from_time(time), np.exp(w / 100), 1e-11)
