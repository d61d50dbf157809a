"""Shifting or rescaling data or covariates changes no estimate, error or prediction."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import mdjax as md
from mdjax.transforms import GEV, Gompertz, Loglogistic, Lognormal, Weibull

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

LEVELS = np.array([0.05, 0.5, 0.95])
RNG = np.random.default_rng(3)
X = RNG.normal(size=(120, 2))
Y = RNG.weibull(2.0, 120) * np.exp(X @ [0.4, -0.2])


def grid(n):
    return (np.arange(n) + 0.5) / n


def one(transform):
    return md.IPH(md.PH.init(1), transform)


@pytest.mark.parametrize(("shift", "unit"), [(0, 1), (35, 1), (1000, 1), (-3e9, 1e6), (0, 1e-8)])
@pytest.mark.parametrize("fixed", [None, ["S"]])
def test_extremes_anywhere(shift, unit, fixed):
    y = 2 * stats.genextreme(0.15).ppf(grid(60))
    c, loc, scale = optimize.fmin(stats.genextreme.nnlf, [0.15, 0, 2], (y,), 1e-9, 1e-12, disp=0)
    start = md.IPH(md.PH([1.0], [[-1.0]]), GEV())
    result = md.fit(start, shift + unit * y, key=int(abs(shift)) % 7, fixed=fixed)
    fitted = result.model.transform
    found = result.model.S[0, 0], (fitted.mu - shift) / unit, fitted.sigma / unit, fitted.xi
    assert_allclose(found, [-1, loc, scale, -c], atol=2e-4)
    assert result.converged and result.num_parameters == 3
    assert result.coefficients().standard_error["transform.xi"] == pytest.approx(0.0893, abs=1e-4)


@pytest.mark.parametrize("unit", [1, 2e6, 1e-9, 1e200])
@pytest.mark.parametrize("hidden", [0, 3])
def test_a_steep_weibull_in_any_unit(unit, hidden, tmp_path):
    y, censored = (-np.log1p(-grid(30))) ** (1 / 60), np.arange(30) >= 30 - hidden

    def score(k):
        return 1 / k + np.log(y[~censored]).mean() - np.average(np.log(y), weights=y**k)

    shape = optimize.brentq(score, 1, 500)
    scale = ((y**shape).sum() / (30 - hidden)) ** (1 / shape)
    result = md.fit(one(Weibull()), unit * y, censored=censored)
    assert result.converged and result.model.transform.beta == pytest.approx(shape, rel=1e-5)
    assert (result.model.transform.scale is None) == (unit == 1)
    md.save(result, tmp_path / "fit.json")
    loaded = md.load(tmp_path / "fit.json")
    law = stats.weibull_min(shape, scale=scale)
    assert_allclose(loaded.model.cdf(unit * law.ppf(LEVELS)), LEVELS, atol=1e-5)
    assert loaded.model.mean() == pytest.approx(unit * law.mean(), rel=1e-6)
    spread = np.cov(np.log(y), aweights=y**shape, ddof=0)
    error = ((30 - hidden) * (shape**-2 + spread)) ** -0.5
    assert loaded.coefficients().standard_error.item() == pytest.approx(error, rel=1e-4)


@pytest.mark.parametrize(("transform", "back"), [(Gompertz(), np.log), (Lognormal(), np.expm1)])
def test_other_steep_transforms(transform, back):
    """Far from zero, both are Weibull laws of a function of the value."""
    if isinstance(transform, Gompertz):
        z = stats.weibull_min(2.0).ppf(grid(40))
        result = md.fit(one(transform), 5000 + back(z))
    else:
        z = stats.weibull_min(800.0, scale=14).ppf(grid(40))
        result = md.fit(one(transform), back(z))
    shape = optimize.brentq(
        lambda k: 1 / k + np.log(z).mean() - np.average(np.log(z), weights=(z / z.max()) ** k),
        1,
        2e3,
    )
    assert result.converged
    assert jax.tree.leaves(result.model.transform)[0] == pytest.approx(shape, rel=1e-4)


@pytest.mark.parametrize("family", [md.ProportionalIntensities, md.ScaleRegression])
def test_a_polynomial_in_years(family):
    frame = {"year": [2010, 2010, 2015, 2015, 2020, 2020], "y": [1, 3, 3, 5, 1, 3]}
    result = md.fit(family(md.PH.init(1)), "y ~ year + I(year**2)", data=frame)
    with jax.enable_x64(False):
        assert_allclose(result.predict({"year": [2010, 2015, 2020]}).mean(), [2, 4, 2], rtol=1e-4)
    # The second difference of three log means, each with variance 1/2, over 2 * 5^2.
    assert result.coefficients().standard_error.iloc[1] == pytest.approx(3**0.5 / 50, rel=1e-3)


MODELS = {
    "intensities": lambda: md.ProportionalIntensities(md.IPH(md.PH.init(2, "erlang"), Weibull())),
    "scale and shape": lambda: md.ScaleRegression(md.ShapeRegression(one(Loglogistic()))),
}


@pytest.mark.parametrize("name", MODELS)
def test_regressions_anywhere(name):
    # Covariates that move `gamma` would repeat the scale, and a Burr law would be hard to tell.
    held = {"base.coefficients": np.repeat([[True], [False]], 2, 1), "S": True}
    options = {"fixed": held if "shape" in name else None, "starts": 9}
    rng, found = np.random.default_rng(0), []
    for draw in range(4):
        unit, units = 10.0 ** rng.uniform(-9 * draw, 9 * draw), 10.0 ** rng.uniform(-draw, draw, 2)
        x = (X + rng.normal(0, 2000 * draw, 2)) * units
        result = md.fit(MODELS[name](), Y * unit, covariates=x, **options)
        table = result.coefficients().iloc[:, :2].filter(like="x", axis=0).dropna()
        table = table.to_numpy(copy=True)
        table *= np.resize(units, len(table))[:, None]
        chances = result.predict(x[:3]).survival(unit * Y[:3])
        found.append([result.log_likelihood + len(Y) * np.log(unit), *table.ravel(), *chances])
        assert len(table) >= 2
    assert_allclose(found[1:], [found[0]] * 3, rtol=2e-3, atol=2e-5)


def test_a_penalty_sees_the_model_without_anchors():
    def penalty(model):
        return 1e3 * (model.base.S[0, 0] + 2) ** 2

    start = md.ProportionalIntensities(md.PH.init(1))
    with pytest.warns(UserWarning, match="1 phase is too few"):
        result = md.fit(start, Y, covariates=X + 3, penalty=penalty, method="lbfgs")

    def loss(v):
        rates = v[0] * np.exp((X + 3) @ v[1:])
        return np.sum(rates * Y - np.log(rates)) + 1e3 * (v[0] - 2) ** 2

    best = optimize.minimize(loss, [2, 0, 0], method="Nelder-Mead", tol=1e-10).x
    assert_allclose([-result.model.base.S[0, 0], *result.model.coefficients], best, atol=1e-4)
