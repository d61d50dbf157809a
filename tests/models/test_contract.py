"""What every family must do, from one table."""

import functools
import os

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from families import (
    BUILDERS,
    JOINT,
    LAYERED,
    STARRED,
    UNIVARIATE,
    build,
    is_discrete,
    observed,
    textbook_total,
)
from numpy.testing import assert_allclose

import mdjax as md
from mdjax.numpyro import MatrixDistribution

WITH_DENSITY = UNIVARIATE + JOINT
DRAWS = 40_000
ATOM = [0.5, 0.3]


@functools.cache
def draws(name):
    return np.asarray(build(name, ATOM).sample(jax.random.key(1), DRAWS), float)


def rows(name):
    """Draws off the atom, with weights and, but for the starred families, censored by margin."""
    y = draws(name)
    return observed(y[y.reshape(DRAWS, -1).any(1)][:400], censor=name not in STARRED)


def assert_mean(values, expected):
    """Within four and a half standard errors."""
    error = values.std(0) / len(values) ** 0.5
    assert np.all(np.abs(values.mean(0) - expected) <= 4.5 * error + 1e-12)


@pytest.mark.parametrize("name", WITH_DENSITY)
def test_the_density_and_the_atom_sum_to_one(name):
    model = build(name, ATOM)
    if is_discrete(name):
        y, width = np.arange(1.0, 129), np.ones(128)
    else:
        t = np.linspace(-3.6, 4.4, 128)
        y = np.exp(t - np.exp(-t))
        width = y * (1 + np.exp(-t)) * (t[1] - t[0])
    if name in JOINT:
        y, width = np.stack(np.meshgrid(y, y), -1).reshape(-1, 2), np.outer(width, width).ravel()
    density = np.asarray(model.prob(np.concatenate([0 * y[:1], y])))
    assert_allclose(density[0], 0.2, rtol=1e-12)
    assert_allclose(density[1:] @ width, 0.8, rtol=1e-9)


@pytest.mark.parametrize("name", BUILDERS)
def test_samples_agree_with_moments(name):
    model, y = build(name, ATOM), draws(name)
    assert_mean(y, model.mean())
    centred = y - y.mean(0)
    if name in UNIVARIATE:
        assert_mean(centred**2, model.variance())
        assert_mean(y == 0, 0.2)
    else:
        assert_mean(centred[:, :, None] * centred[:, None], model.covariance())
        assert_mean((y == 0).all(1), 0.2)


@pytest.mark.parametrize("name", BUILDERS)
def test_samples_agree_with_marginals(name):
    model, y = build(name, ATOM), draws(name).reshape(DRAWS, -1)
    margins = [model] if name in UNIVARIATE else [model.marginal(j) for j in range(2)]
    points = np.array([0.0, 1.0, 2.0, 4.0]) / (1 if is_discrete(name) else 2)
    for column, margin in zip(y.T, margins, strict=True):
        assert_mean(column[:, None] <= points, margin.cdf(points))


@pytest.mark.parametrize("name", BUILDERS)
def test_gradients_agree_with_finite_differences(name):
    vector, restore = md.to_unconstrained(build(name, ATOM))
    few = {key: column[:8] for key, column in rows(name).items()}

    @jax.jit
    @jax.value_and_grad
    def function(vector):
        model = restore(vector)
        if name == "MDPHStar":
            return model.correlation()[0, 1] + jnp.log(model.moment([2, 1]))
        return md.log_likelihood(model, **few)

    vector = np.asarray(vector)
    steps = 1e-5 * np.eye(len(vector))
    differences = [float(function(vector + h)[0]) - float(function(vector - h)[0]) for h in steps]
    assert_allclose(function(vector)[1], np.divide(differences, 2e-5), rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("name", [*WITH_DENSITY, "MPHStar"])
def test_a_fit_reaches_the_likelihood_of_the_true_model(name):
    true = build(name, np.divide(ATOM, sum(ATOM)))
    transforms = {"transform": md.transforms.Weibull()} if name == "IPH" else {}
    if name in ("MIPH", "BivIPH"):
        transforms = {"transforms": [md.transforms.Weibull(), md.transforms.Gompertz(0.1)]}
    result = md.fit(getattr(md, name).init(2, **transforms), **rows(name), method="lbfgs")
    assert result.log_likelihood >= textbook_total(true, rows(name))
    assert_allclose(result.log_likelihood, textbook_total(result.model, rows(name)), rtol=1e-7)
    assert result.objective == ("composite " if name in STARRED else "") + "log-likelihood"


@functools.cache
def layered(name):
    """A model, the law of each row, and some rows."""
    model, x = build(name), np.arange(60.0)[:, None] % 2
    given = {"covariates": x} if model._support.regression else {}
    laws = model.given(x) if given else model
    y = np.random.default_rng(0).gamma(2.0, size=len(x))
    return model, laws, observed(np.floor(y) if model._support.discrete else y) | given


@pytest.mark.parametrize("name", LAYERED)
def test_a_layered_model_prints_and_is_a_numpyro_distribution(name):
    model, laws, rows = layered(name)
    terms = MatrixDistribution(laws, censored=rows["censored"]).log_prob(rows["y"])
    assert_allclose(rows["weights"] @ terms, textbook_total(model, rows), rtol=1e-8)
    assert name in repr(model) and name in model._repr_html_()


METHODS = {"adam": optax.adam(0.02), "em": "em", "lbfgs": "lbfgs", "auto": "auto"}
# Each pair takes seconds to compile. These are among those that no other test fits.
FITS = [("ScaleRegression", "adam"), ("ShapeRegression", "em"), ("GeneralizedGamma", "em")]
if os.environ.get("MDJAX_ALL_FITS"):
    FITS = [(name, method) for name in LAYERED for method in METHODS]


@pytest.mark.filterwarnings("ignore:did not converge")
@pytest.mark.parametrize(("name", "method"), FITS)
def test_a_layered_model_fits_by_every_method(name, method):
    model, _, rows = layered(name)
    result = md.fit(model, **rows, method=METHODS[method], max_steps=100)
    assert result.log_likelihood > textbook_total(model, rows) + 1
    assert_allclose(result.log_likelihood, textbook_total(result.model, rows), rtol=1e-7)
