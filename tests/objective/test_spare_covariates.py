"""Fits with different numbers of covariates share a loop, and the spare ones change nothing."""

import numpy as np
import pytest
from support import traces

import mdjax as md
from mdjax.objective import spare_covariates

RNG = np.random.default_rng(0)
X = RNG.normal(size=(150, 3)) + np.array([0, 50, -3])
Y = RNG.weibull(1.5, 150) * np.exp(0.5 * X[:, 0])
WEIBULL = md.IPH(md.PH([1.0], [[-1.0]]), md.transforms.Weibull())


def test_one_loop_serves_one_to_four_indicators():
    groups = np.arange(150) % 5
    for count in range(1, 5):
        x = groups[:, None] == np.arange(1, count + 1)
        with traces() as names:
            result = md.fit(md.ScaleRegression(md.PH.init(1)), Y, covariates=x)
            table = result.coefficients()
        assert count == 1 or "_run_to" not in names
        rest = ~x.any(1)
        ratios = [Y[column].mean() / Y[rest].mean() for column in x.T]
        np.testing.assert_allclose(result.model.coefficients, np.log(ratios), atol=1e-5)
        np.testing.assert_allclose(table.iloc[:, 1], np.sqrt(1 / 30 + 1 / rest.sum()), rtol=1e-5)


@pytest.mark.parametrize(
    ("start", "keywords"),
    [
        (md.ScaleRegression(md.ShapeRegression(WEIBULL)), {"penalty": "auto", "starts": 1}),
        (md.Cure(md.ProportionalIntensities(WEIBULL)), {"method": "lbfgs", "censored": Y > 1}),
        (md.MixtureOfExperts(md.PH.init(2, "hyperexponential")), {"method": "em", "tol": 0}),
    ],
)
def test_the_climb_is_the_same_without_them(start, keywords, monkeypatch):
    keywords = keywords | {"covariates": X, "max_steps": 8 if "tol" in keywords else 500}
    wide = md.fit(start, Y, **keywords)
    monkeypatch.setattr(spare_covariates, "_WIDTHS", (3,))
    plain = md.fit(start, Y, **keywords)
    np.testing.assert_allclose(wide.trace[:8], plain.trace[:8], rtol=1e-6)
    np.testing.assert_allclose(wide.log_likelihood, plain.log_likelihood, rtol=1e-6)
