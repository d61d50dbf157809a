"""Approximation of known laws, against closed forms and SciPy's own integration."""

import math

import jax
import numpy as np
import pytest
from scipy import integrate, linalg, special, stats

import mdjax as md
from mdjax.fitting.approximate import _rules
from mdjax.parameters.support import Support

POSITIVE, COUNTS, SIGNED = Support(False), Support(True), Support(False, signed=(True,))


def divergence(model, law):
    alpha, S = np.array(model.alpha), np.array(model.S)

    def term(y):
        return law.pdf(y) * (law.logpdf(y) - np.log(-alpha @ linalg.expm(S * y) @ S.sum(1)))

    return integrate.quad(term, 0, law.isf(1e-18), epsabs=1e-10, limit=200)[0]


@pytest.mark.parametrize(
    ("law", "support"),
    [
        (stats.gamma(0.01), POSITIVE),
        (stats.gamma(0.5, loc=1), POSITIVE),
        (stats.beta(2, 0.1), POSITIVE),
        (stats.uniform(1, 2), POSITIVE),
        (stats.triang(0.3), POSITIVE),
        (stats.lognorm(1e-4, scale=1e7), POSITIVE),
        (stats.lognorm(3), POSITIVE),
        (stats.lomax(0.3), POSITIVE),
        (stats.expon(scale=1e-9), POSITIVE),
        (stats.norm(10, 1), POSITIVE),
        (stats.norm(-1e4, 1), SIGNED),
        (stats.cauchy(), SIGNED),
        (stats.genextreme(0.3), SIGNED),
        (stats.dweibull(0.5, 3), SIGNED),
        (stats.poisson(3), COUNTS),
        (stats.binom(10, 0.3), COUNTS),
        (stats.geom(1e-5), COUNTS),
        (stats.randint(1, 5000), COUNTS),
    ],
    ids=lambda value: getattr(getattr(value, "dist", None), "name", ""),
)
def test_the_points_carry_the_law(law, support):
    for rule in _rules(law, support, None):
        points = rule.trimmed(1e-13)
        assert rule.weights.sum() == pytest.approx(1, abs=1e-6)
        assert -points.weights @ points.log_density == pytest.approx(law.entropy(), abs=1e-5)
        if np.isfinite(law.mean()):
            assert points.weights @ points.y == pytest.approx(law.mean(), rel=1e-5, abs=0)


@pytest.mark.parametrize(
    ("density", "kind", "support", "mean"),
    [
        (lambda y: y**2 * np.exp(-y) / 2, POSITIVE, None, 3),
        (lambda y: y**4 * math.exp(-y) / 24, POSITIVE, None, 5),
        (lambda y: math.exp(-y) / math.sqrt(math.pi * y), POSITIVE, None, 0.5),
        (lambda y: 1.0 if 2 < y < 3 else 0.0, POSITIVE, None, 2.5),
        (lambda y: 0.5, POSITIVE, (1, 3), 2),
        (stats.norm(500, 1).pdf, POSITIVE, None, 500),
        (stats.norm(-2, 1).pdf, SIGNED, None, -2),
        (lambda k: math.exp(-3) * 3**k / math.factorial(k), COUNTS, (0, np.inf), 3),
        (lambda k: k**-4 / special.zeta(4), COUNTS, None, special.zeta(3) / special.zeta(4)),
    ],
)
def test_functions_of_arrays_and_of_single_numbers(density, kind, support, mean):
    points = _rules(density, kind, support)[0].trimmed(1e-13)
    assert points.weights @ points.y == pytest.approx(mean, rel=1e-7)


def test_five_phases_match_mapfit_on_a_weibull_law(tmp_path):
    law = stats.weibull_min(2)
    result = md.approximate(md.PH.init(5), law)
    found = divergence(result.model, law)
    assert found <= 0.002069
    assert -result.log_likelihood == pytest.approx(found, abs=1e-9)
    assert -result.trace[-1] == pytest.approx(found, abs=1e-9)
    assert "Kullback-Leibler" in result.summary()
    with pytest.raises(ValueError, match="no AIC"):
        _ = result.aic
    md.save(result, tmp_path / "result.json")
    assert md.load(tmp_path / "result.json").log_likelihood == result.log_likelihood


def test_counts_from_zero_get_an_atom():
    with jax.enable_x64(False):
        result = md.approximate(md.DPH.init(1), stats.poisson(2), method="em")
    # The best geometric law has the mean of the positive counts.
    positive = 1 - np.exp(-2)
    assert result.model.alpha[0] == pytest.approx(positive, rel=1e-9)
    assert result.model.S[0, 0] == pytest.approx(1 - positive / 2, rel=1e-9)


def test_a_tail_that_the_model_cannot_follow_is_reported():
    with pytest.warns(UserWarning, match="tail is too light"):
        md.approximate(md.PH.init(1), stats.lomax(0.8), method="em")


@pytest.mark.parametrize(
    ("model", "law", "options", "error", "message"),
    [
        (md.MPH, stats.expon(), {}, TypeError, "a PH, an IPH or a DPH"),
        (md.PH, stats.gamma, {}, TypeError, "must be frozen"),
        (md.PH, [1.0, 2.0], {}, TypeError, "frozen SciPy distribution"),
        (md.PH, stats.gamma(-1), {}, ValueError, "valid scalar parameters"),
        (md.PH, stats.gamma([1, 2]), {}, ValueError, "one law"),
        (md.PH, stats.norm(), {}, ValueError, "negative with probability 0.5"),
        (md.PH, stats.poisson(2), {}, ValueError, "use a DPH"),
        (md.DPH, stats.expon(), {}, ValueError, "use a PH"),
        (md.PH, stats.norm().pdf, {}, ValueError, "total mass of 0.5"),
        (md.PH, stats.expon().logpdf, {}, ValueError, "cannot be negative"),
        (md.DPH, stats.poisson(2).pmf, {}, ValueError, "starts at 0"),
        (md.DPH, stats.poisson(2), {"fixed": ["alpha"]}, ValueError, "needs an atom"),
        (md.PH, np.exp, {"support": (2, 1)}, ValueError, "low < high"),
        (md.PH, stats.expon(), {"support": (0, 1)}, TypeError, "knows its own"),
        (md.PH, stats.expon(), {"weights": [1]}, TypeError, "takes no weights"),
    ],
)
def test_bad_input(model, law, options, error, message):
    with pytest.raises(error, match=message):
        md.approximate(model.init(2), law, **options)
