"""The two regression models: their conditional laws, and their fits."""

import json

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from scipy.linalg import expm
from scipy.special import softmax
from support import SHARED, needs_shared

import mdjax as md

T = md.transforms
ALPHA, S = np.array([0.3, 0.7]), np.array([[-3.0, 1.0], [0.2, -0.5]])
P = np.array([[0.2, 0.3], [0.1, 0.7]])
X = np.array([[0.0, 1.0], [1.0, -2.0], [-0.5, 0.3]])
BETA, GATE = np.array([0.7, -0.4]), np.array([[0.3, -1.0, 0.5]])
STARTS = softmax(np.column_stack([np.zeros(3), GATE[0, 0] + X @ GATE[0, 1:]]), 1)
Y = np.array([0.4, 1.1, 2.5])


def density(alpha, matrix, time):
    return alpha @ expm(matrix * time) @ -matrix.sum(1)


def rises(trace):
    return np.all(np.diff(trace) >= -1e-9)


@pytest.mark.parametrize(
    ("transform", "clock"),
    [
        (None, lambda y: y),
        (T.Pareto(2.0), lambda y: np.log1p(y / 2)),
        (T.Weibull(1.5), lambda y: y**1.5),
        (T.Lognormal(2.0), lambda y: np.log1p(y) ** 2),
        (T.Loglogistic(2.0, 3.0), lambda y: np.log1p((y / 2) ** 3)),
        (T.Gompertz(0.5), lambda y: np.expm1(y / 2) * 2),
        (T.GEV(1.0, 2.0, 0.25), lambda y: (1 + (y - 1) / 8) ** -4),
    ],
)
def test_covariates_multiply_the_rates(transform, clock):
    base = md.PH(ALPHA, S) if transform is None else md.IPH(md.PH(ALPHA, S), transform)
    slopes = np.abs(clock(Y + 1e-20j).imag) * 1e20
    expected = [density(ALPHA, m * S, t) for m, t in zip(np.exp(X @ BETA), clock(Y), strict=True)]
    total = md.log_likelihood(md.ProportionalIntensities(base, BETA), Y, covariates=X)
    assert total == pytest.approx(np.log(expected * slopes).sum(), rel=1e-11)


@pytest.mark.parametrize(
    ("link", "formula"),
    [
        ("softplus", lambda s: np.log2(1 + np.exp(s))),
        ("logistic", lambda s: 2 / (1 + np.exp(-s))),
        (jnp.cosh, np.cosh),
    ],
)
def test_links(link, formula):
    laws = md.ProportionalIntensities(md.PH(ALPHA, S), BETA, link=link).given(X)
    expected = [density(ALPHA, m * S, y) for m, y in zip(formula(X @ BETA), Y, strict=True)]
    np.testing.assert_allclose(laws.prob(Y), expected, rtol=1e-11)


BASES = {
    "PH": lambda a: md.PH(a, S),
    "IPH": lambda a: md.IPH(md.PH(a, S), T.Pareto(2.0)),
    "DPH": lambda a: md.DPH(a, P),
    "MPH": lambda a: md.MPH(a, [S, S.T - np.eye(2)]),
    "MIPH": lambda a: md.MIPH(md.MPH(a, [S, 2 * S]), [T.Pareto(2.0), T.Weibull(1.5)]),
    "MDPH": lambda a: md.MDPH(a, [P, P / 2]),
    "BivPH": lambda a: md.BivPH(a, S, np.diag(-S.sum(1)), 2 * S),
    "BivDPH": lambda a: md.BivDPH(a, P, np.diag(1 - P.sum(1)), P / 2),
    "BivIPH": lambda a: md.BivIPH(BASES["BivPH"](a), [T.Pareto(2.0), T.Weibull(1.5)]),
}


@pytest.mark.parametrize("family", BASES)
def test_the_gate_sets_the_start_of_every_family_and_keeps_its_atom(family):
    build = BASES[family]
    laws = md.MixtureOfExperts(build(0.9 * ALPHA), GATE).given(X)
    assert type(laws).__name__ == family
    y = np.array([1.0, 3.0, 2.0])
    y = y if family in ("PH", "IPH", "DPH") else np.column_stack([y, y[::-1]])
    by_phase = np.array([build(0.9 * start).prob(y) for start in np.eye(2)])
    np.testing.assert_allclose(laws.prob(y), (STARTS * by_phase.T).sum(1), rtol=1e-11)
    np.testing.assert_allclose(laws.prob(0 * y), 0.1, rtol=1e-11)


def nested(outside, base, coefficients=None, gate=None):
    if outside == "experts":
        return md.MixtureOfExperts(md.ProportionalIntensities(base, coefficients), gate)
    return md.ProportionalIntensities(md.MixtureOfExperts(base, gate), coefficients)


@pytest.mark.parametrize("outside", ["experts", "intensities"])
def test_nested_laws_have_every_method(outside):
    laws = nested(outside, md.PH(ALPHA, S), BETA, GATE).given(X)
    speeds = np.exp(X @ BETA)
    means = STARTS @ np.linalg.solve(-S, np.ones(2)) / speeds
    np.testing.assert_allclose(laws.mean(), means, rtol=1e-8)
    medians = np.asarray(laws.quantile(0.5))
    left = [a @ expm(S * t).sum(1) for a, t in zip(STARTS, speeds * medians, strict=True)]
    np.testing.assert_allclose(left, 0.5, rtol=1e-10)
    curves = laws.survival(np.stack([0 * medians, medians]))
    np.testing.assert_allclose(curves, [[1] * 3, [0.5] * 3], rtol=1e-10)
    draws = np.asarray(laws.sample(jax.random.key(0), 4000))
    assert np.all(np.abs(draws.mean(0) - means) < 4 * draws.std(0) / 4000**0.5)


def test_draws_of_the_parameters_broadcast_against_rows():
    factors = np.array([1.0, 2.0])[:, None, None]
    base = md.PH(ALPHA, factors[..., None] * S)
    laws = nested("experts", base, factors * BETA, factors[..., None] * GATE).given(X)
    for factor, found in zip(factors.ravel(), laws.prob(Y), strict=True):
        starts = STARTS**factor / (STARTS**factor).sum(1, keepdims=True)
        rows = zip(starts, factor * np.exp(factor * X @ BETA), Y, strict=True)
        np.testing.assert_allclose(found, [density(a, m * S, y) for a, m, y in rows], rtol=1e-11)


def test_no_row_has_a_matrix_of_its_own():
    n, p = 50_000, 30
    laws = nested("experts", md.PH.init(p), BETA, np.zeros((p - 1, 3))).given(np.ones((n, 2)))
    program = jax.jit(lambda laws: laws.log_prob(1.0)).lower(laws).compile()
    assert laws.S.shape == (p, p)
    assert program.memory_analysis().temp_size_in_bytes < 8 * n * p * p / 3


def test_without_coefficients_every_row_has_the_law_of_the_base():
    frame = pd.DataFrame(X, columns=["a", "b"])
    laws = nested("experts", md.PH(ALPHA, S)).given(frame)
    np.testing.assert_allclose(laws.prob(Y), [density(ALPHA, S, y) for y in Y], rtol=1e-11)


def network(inputs=2, outputs=2):
    return eqx.nn.MLP(inputs, outputs, 6, 1, jnp.tanh, key=jax.random.key(0))


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda ph: md.ProportionalIntensities(md.DPH.init(2)), TypeError, "got DPH"),
        (lambda ph: md.ProportionalIntensities(ph, link="probit"), ValueError, "exp, softplus"),
        (lambda ph: md.ProportionalIntensities(ph, link=[]), ValueError, "unknown link"),
        (lambda ph: md.ProportionalIntensities(ph, [np.nan]), ValueError, r"coefficients\[0\]"),
        (lambda ph: md.ProportionalIntensities(ph, [1.0]).given(X), ValueError, "has 2 columns"),
        (lambda ph: md.ProportionalIntensities(ph).given([[np.inf]]), ValueError, "infinite"),
        (lambda ph: md.ProportionalIntensities(ph, np.ones((2, 2))).given(X), ValueError, "batch"),
        (
            lambda ph: md.ProportionalIntensities(ph, BETA, link=jnp.sin).given(X),
            ValueError,
            r"link must be positive.*covariates\[0\]",
        ),
        (lambda ph: nested("experts", md.MixtureOfExperts(ph)), TypeError, "MixtureOfExperts"),
        (lambda ph: md.MixtureOfExperts(md.PH.init(1)), ValueError, "at least two phases"),
        (lambda ph: md.MixtureOfExperts(ph, np.zeros((2, 3))), ValueError, "needs 1 rows"),
        (lambda ph: md.MixtureOfExperts(ph, network(3)).given(X), ValueError, "row of 2 cov"),
        (lambda ph: md.MixtureOfExperts(ph, network(2, 3)).given(X), ValueError, "logit per"),
    ],
)
def test_bad_input_is_refused(call, error, words):
    with pytest.raises(error, match=words):
        call(md.PH(ALPHA, S))


@pytest.fixture(scope="module")
def claims():
    """Weighted, truncated and censored rows from nested regressions, with an atom."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(340, 2))
    slow = rng.random(340) < 1 / (1 + np.exp(-GATE[0, 0] - x @ GATE[0, 1:]))
    y = (rng.exponential(np.where(slow, 2, 0.1)) * np.exp(-x @ BETA)) ** (1 / 1.5)
    entry = np.where(rng.random(340) < 0.3, 0.1, 0)
    y[(entry == 0) & (rng.random(340) < 0.05)] = 0
    seen = (y > entry) | (entry == 0)
    columns = {"y": np.minimum(y, 3), "covariates": x, "censored": y > 3, "entry": entry}
    columns["weights"] = rng.integers(1, 3, 340)
    return {name: column[seen] for name, column in columns.items()}


@pytest.mark.filterwarnings("ignore:exact zeros")
def test_nested_fits_agree_in_any_units_and_em_never_falls(claims):
    start = md.IPH(md.PH([0.5, 0.5], np.diag([-5.0, -1.0])), T.Weibull())
    truth = md.IPH(md.PH([0.48, 0.48], np.diag([-10.0, -0.5])), T.Weibull(1.5))
    em = md.fit(nested("experts", start), **claims, method="em", tol=1e-11)
    assert rises(em.trace)
    assert em.log_likelihood > md.log_likelihood(nested("experts", truth, BETA, GATE), **claims)

    spread = np.array([12.0, 3e6])
    raw = claims | {"covariates": claims["covariates"] * spread + [45, 1e7]}
    other = md.fit(nested("intensities", start), **raw, method="lbfgs")
    assert other.log_likelihood == pytest.approx(em.log_likelihood, abs=1e-3)
    np.testing.assert_allclose(
        other.model.coefficients * spread, em.model.base.coefficients, atol=2e-3
    )
    np.testing.assert_allclose(other.predict().alpha, em.predict().alpha, atol=2e-3)

    held = nested("intensities", start, BETA, GATE)
    kept = md.fit(held, **claims, method="lbfgs", fixed=["coefficients", "gate"]).model
    assert (kept.coefficients == BETA).all() and (kept.base.gate == GATE).all()


def test_em_raises_the_likelihood_of_a_bivariate_mixture():
    x = np.random.default_rng(1).normal(size=(60, 2))
    truth = md.MixtureOfExperts(BASES["BivDPH"](ALPHA), 2 * GATE)
    y = np.asarray(truth.given(x).sample(jax.random.key(0)))
    data = {"y": np.minimum(y, 6), "censored": y > 6, "covariates": x}
    result = md.fit(md.MixtureOfExperts(truth.base), **data, method="em", max_steps=60, tol=0)
    assert rises(result.trace)
    assert result.log_likelihood > md.log_likelihood(truth, **data)


@pytest.fixture(scope="module")
def middle_aged():
    """Counts that are high only in the middle of the ages, which no linear gate can tell."""
    rng = np.random.default_rng(2)
    x = np.column_stack([rng.uniform(20, 80, 170), rng.lognormal(13, 0.5, 170)])
    chance = np.where(np.abs(x[:, 0] - 50) < 15, 0.05, 0.7)
    y = rng.geometric(chance)
    return y, x, np.sum(np.log(chance) + (y - 1) * np.log1p(-chance))


@pytest.mark.parametrize(("method", "steps"), [("em", 600), ("lbfgs", 60), (optax.adam(0.05), 400)])
def test_a_network_learns_from_raw_covariates(middle_aged, method, steps):
    y, x, truth = middle_aged
    start = md.MixtureOfExperts(md.DPH([0.5, 0.5], np.diag([0.3, 0.9])), network())
    result = md.fit(start, y, covariates=x, method=method, max_steps=steps, tol=0)
    assert result.log_likelihood > truth - 10
    assert method != "em" or rises(result.trace)
    gate = result.model.gate
    np.testing.assert_allclose(softmax(gate(x[0])), result.predict().alpha[0], atol=1e-9)
    assert gate.layers[0].weight.shape == (6, 2)
    assert result.coefficients().empty
    assert "gate 32" in result.summary()
    again = md.fit(result.model, y, covariates=x, method=method, max_steps=0, tol=0)
    assert again.log_likelihood == pytest.approx(result.log_likelihood, abs=1e-8)


class Scaling(eqx.Module):
    network: eqx.nn.MLP

    def __call__(self, x):
        return self.network((x - np.array([50, 5e5])) / np.array([17, 2.5e5]))


def test_a_gate_is_wrapped_only_where_it_needs_to_be(middle_aged):
    from mdjax.inference.covariates import on_scale
    from mdjax.objective.data_moments import Summary

    x = middle_aged[1]
    raw, unit = (Summary(1, 1, *pair) for pair in [(x.mean(0), x.std(0)), (0 * x[0], np.ones(2))])

    def wrapped(gate, summary, fixed=None):
        start = md.MixtureOfExperts(md.DPH.init(2), gate)
        return type(on_scale(start, summary, fixed).gate) is not type(gate)

    assert wrapped(network(), raw)
    assert not wrapped(network(), unit)
    assert not wrapped(network(), raw, ["gate"])
    assert not wrapped(Scaling(network()), raw)


@needs_shared
def test_the_papers_start_leads_past_the_papers_fit():
    paper = json.loads((SHARED / "reference" / "paper" / "autobi_regression.json").read_text())
    start, frame = paper["start"], pd.read_csv(SHARED / "data" / "autobi.csv").dropna()
    base = md.IPH(md.PH(start["alpha"], start["S"]), T.Pareto(*start["transform_parameters"]))
    formula = "LOSS ~ ATTORNEY + CLMSEX + CLMAGE"
    model = md.ProportionalIntensities(base)
    result = md.fit(model, formula, data=frame, method="em", max_steps=400, tol=0)
    assert result.log_likelihood >= -2439.09
    assert rises(result.trace)
    np.testing.assert_allclose(
        result.model.coefficients, paper["fitted"]["coefficients"], rtol=0.15
    )
