"""The multivariate families with a density."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from families import (
    ALPHA,
    FAST,
    JOINT,
    LONG,
    RATES_ON,
    SHORT,
    SLOW,
    STEPS_ON,
    build,
    is_discrete,
    observed,
    textbook,
    textbook_total,
)
from numpy.testing import assert_allclose
from support import reference

import mdjax as md
from mdjax.linalg.events import Events
from mdjax.transforms import GEV, Pareto, Weibull

FUNCTIONALS, EM_STEPS = reference("functionals"), reference("em_steps")
HOMOGENEOUS = ["MPH", "MDPH", "BivPH", "BivDPH"]
INF = np.inf


def from_reference(name):
    fields = dict(FUNCTIONALS[name]["model"])
    if "transform" not in fields:
        return getattr(md, name)(**fields)
    pairs = zip(fields.pop("transform"), fields.pop("transform_parameters"), strict=True)
    transforms = [getattr(md.transforms, kind.title())(*values) for kind, values in pairs]
    return getattr(md, name)(getattr(md, name.replace("IPH", "PH"))(**fields), transforms)


@pytest.mark.parametrize("name", [*JOINT, "MPHStar"])
def test_reference_values(name):
    model = from_reference(name)
    y = FUNCTIONALS["points"]["joint_discrete" if is_discrete(name) else "joint_continuous"]
    for method in FUNCTIONALS[name].keys() - {"model"}:
        found = getattr(model, method)(*([y] if method in ("prob", "cdf") else []))
        assert_allclose(found, np.squeeze(FUNCTIONALS[name][method]), rtol=1e-9)


@pytest.mark.parametrize("name", [*HOMOGENEOUS, "MPHStar"])
def test_reference_em_steps(name):
    case = EM_STEPS[name]
    model = getattr(md, name)(**case["start"])
    for step in range(1, 21):
        model = md.em_step(model, case["y"])
        for field, expected in case.get(f"after_{step}", {}).items():
            assert_allclose(getattr(model, field), expected, rtol=1e-8)


@pytest.mark.parametrize(
    "model",
    [
        pytest.param(lambda: build("BivDPH", [0.5, 0.3]), id="in series, atom"),
        pytest.param(lambda: md.MIPH(build("MPH"), [GEV(1, 2, 0.2), Pareto()]), id="shared, GEV"),
    ],
)
def test_every_pair_of_kinds_of_censoring(model):
    model = model()
    kinds = [(1, 1), (3, 3), (1, INF), (0, INF), (-INF, 3), (-INF, INF), (1, 4), (2, 3), (4, 9)]
    y, upper = np.moveaxis(list(itertools.product(kinds, kinds)), -1, 0)
    expected = np.log(textbook(model, y, upper))
    assert_allclose(model._law().log_events(Events(y, y < upper, upper)), expected, atol=1e-11)


@pytest.mark.parametrize("name", ["MDPH", "BivPH"])
def test_joint_cdf_and_survival(name):
    model = build(name, [0.5, 0.3])
    y = np.array([[1.0, 2.0], [3.0, INF], [0.0, 4.0], [-1.0, 2.0]])
    assert_allclose(model.cdf(y), textbook(model, -INF, y), rtol=1e-11)
    assert_allclose(model.survival(y), textbook(model, y, INF), rtol=1e-11)


def test_truncation_conditions_on_every_margin():
    model, entry = build("MDPH"), [1.0, 2.0]
    expected = textbook(model, [2, 5], [2, 5]) / textbook(model, entry, [INF, INF])
    assert md.log_likelihood(model, [[2, 5]], entry=[entry]) == pytest.approx(math.log(expected))


def test_far_tails_are_finite_and_exact():
    y = np.array([[1e6, 2e7], [1e-150, 1e-150], [np.nan, 1.0], [-1.0, 1.0]])
    shared = md.MPH([0.5, 0.5], [np.diag([-1.0, -3.0]), np.diag([-5.0, -2.0])])
    assert_allclose(shared.log_prob(y), [np.log(3) - 4.3e7, np.log(5.5), np.nan, -INF], rtol=1e-13)
    series = md.BivPH([1, 0], [[-1, 1], [0, -1]], [[0, 0], [1, 0]], [[-2, 2], [0, -2]])
    expected = np.log(4 * y[:2, 0]) + np.log(y[:2, 1]) - y[:2] @ [1, 2]
    assert_allclose(series.log_prob(y)[:2], expected, rtol=1e-13)
    assert_allclose(series.log_cdf(y)[1], 4 * math.log(1e-150), rtol=1e-13)
    counts = md.MDPH([0.5, 0.5], [np.diag([0.5, 0.25])] * 2)
    assert_allclose(counts.log_prob([1e9, 1e9]), (2e9 + 1) * math.log(0.5), rtol=1e-13)


def test_real_moments_of_exponentials():
    rates, k = np.array([[1.0, 3.0], [5.0, 2.0]]), np.array([[0.5, -0.25], [2.5, 0], [-1, 1]])
    given = [[math.gamma(1 + a) * math.gamma(1 + b) for a, b in k[:2]]] * np.prod(
        rates.T[:, None] ** -k[:2], -1
    )
    series = md.BivPH(ALPHA, -np.diag(rates[0]), np.diag(rates[0]), -np.diag(rates[1]))
    assert_allclose(series.moment(k), [*(ALPHA @ given), INF], rtol=1e-10)


def test_moments_of_heavy_tails_exist_only_where_they_should():
    def model(first):
        mph = md.MPH(ALPHA, [-np.diag(first), -np.diag([3.0, 6.0])])
        return md.MIPH(mph, Pareto(2.0))

    # Given the phase, each variable is Lomax with mean 2 / (rate - 1).
    means = 2 / (np.array([[1.5, 4.0], [3.0, 6.0]]) - 1)
    cross = ALPHA @ means.prod(0) - (means @ ALPHA).prod()
    variance = ALPHA @ (8 / np.array([2.0, 20.0])) - (ALPHA @ means[1]) ** 2
    assert_allclose(model([1.5, 4.0]).covariance(), [[INF, cross], [cross, variance]], rtol=1e-9)
    assert_allclose(model([0.5, 4.0]).covariance(), [[INF, INF], [INF, variance]], rtol=1e-9)
    assert_allclose(model([1.5, 4.0]).moment([[1, 1], [2, 1]]), [ALPHA @ means.prod(0), INF], 1e-9)
    assert_allclose(model([1.5, 4.0]).correlation(), [[np.nan, np.nan], [np.nan, 1]])


@pytest.mark.parametrize("name", ["MDPH", "BivDPH"])
def test_counts_against_the_sum_over_their_support(name):
    model = build(name, [0.5, 0.3])
    y = np.stack(np.meshgrid(*[np.arange(0.0, 250)] * 2), -1).reshape(-1, 2)
    mass = np.asarray(model.prob(y))
    z = np.array([[0.5, 1.2], [-0.7, 0.9], [0.0, 9.0]])
    assert_allclose(model.pgf(z), mass @ np.prod(z ** y[:, None], -1), rtol=1e-10)
    assert np.all(model.pgf([[0.5, 9.0], [-0.5, -9.0], [2.0, 1.0]]) == INF)
    falling = y[:, 0] * (y[:, 0] - 1) * y[:, 1]
    assert_allclose(model.factorial_moment([[2, 1], [0, 0]]), [mass @ falling, 1], rtol=1e-10)
    total = np.bincount((y @ [2, 1]).astype(int), mass)[:20]
    assert_allclose(model.linear_combination([2, 1]).prob(np.arange(20)), total, atol=1e-14)


@pytest.mark.parametrize("name", ["MPH", "BivPH"])
def test_laplace_transform_and_linear_combination(name):
    model, u = build(name, [0.5, 0.3]), np.array([0.7, -0.2])
    first = np.linalg.inv(u[0] * np.eye(2) - FAST)
    second = np.linalg.solve(u[1] * np.eye(2) - SLOW, -np.sum(SLOW, 1))
    given = first @ -np.sum(FAST, 1) * second if name == "MPH" else first @ RATES_ON @ second
    assert_allclose(model.laplace(u), 0.2 + [0.5, 0.3] @ given, rtol=1e-12)
    assert model.mgf(-u) == model.laplace(u)
    assert model.mgf([-5.0, 0.9]) == INF
    assert model.laplace([INF, 0.0]) == pytest.approx(0.2)
    w = np.array([2.0, 0.5])
    assert_allclose(model.linear_combination(w).laplace(0.3), model.laplace(0.3 * w), rtol=1e-12)


def test_derivatives_of_the_laplace_transform_are_the_moments():
    model = build("BivPH")
    second = jax.jit(jax.hessian(model.laplace))(jnp.zeros(2))
    assert_allclose(second, model.covariance() + np.outer(model.mean(), model.mean()), rtol=1e-11)


def test_three_variables():
    model = md.MDPH(ALPHA, [SHORT, LONG, STEPS_ON])
    means = np.linalg.inv(np.eye(2) - model.S).sum(-1)
    cross = (means * ALPHA) @ means.T - np.outer(means @ ALPHA, means @ ALPHA)
    assert_allclose(np.triu(model.covariance(), 1), np.triu(cross, 1), rtol=1e-11)
    assert_allclose(model.moment([1, 1, 1]), ALPHA @ means.prod(0), rtol=1e-12)
    assert_allclose(model.prob([1, 4, 2]), textbook(model, [1, 4, 2], [1, 4, 2]), rtol=1e-12)


def test_batch_axes_broadcast():
    alphas, lasts = np.array([[ALPHA], [[0.2, 0.7]], [[1, 0]]]), np.array([LONG, STEPS_ON])
    for batch, one in (
        (md.MDPH(alphas, [np.array(SHORT), lasts]), md.MDPH([0.2, 0.7], [SHORT, STEPS_ON])),
        (md.BivDPH(alphas, SHORT, STEPS_ON, lasts), md.BivDPH([0.2, 0.7], SHORT, *[STEPS_ON] * 2)),
    ):
        assert_allclose(batch.prob([2, 3])[1, 1], textbook(one, [2, 3], [2, 3]), rtol=1e-12)
        assert_allclose(batch.covariance()[1, 1], one.covariance(), rtol=1e-12)
        assert jax.eval_shape(lambda m: m.marginal(0).mean(), batch).shape == (3, 2)
        assert jax.eval_shape(lambda m: m.moment([2, 1]), batch).shape == (3, 2)
        assert jax.eval_shape(lambda m: m.linear_combination([1, 1]).mean(), batch).shape == (3, 2)


def test_em_climbs_on_censored_weighted_rows():
    rows, model = observed(np.array(EM_STEPS["MPH"]["y"])), build("MIPH")
    result = md.fit(model, **rows, method="em", max_steps=20, tol=0)
    assert np.all(np.diff(result.trace) > 0)
    assert_allclose(result.log_likelihood, textbook_total(result.model, rows), rtol=1e-10)


def test_optax_climbs_on_censored_weighted_rows():
    rows, model = observed(np.array(EM_STEPS["BivDPH"]["y"])), build("BivDPH")
    result = md.fit(model, **rows, method=optax.adam(0.02), max_steps=50, tol=0)
    assert result.log_likelihood > textbook_total(model, rows) + 10
    assert_allclose(result.log_likelihood, textbook_total(result.model, rows), rtol=1e-10)


def test_structures_keep_their_zeros_and_ties():
    mixed = md.MPH.init(3, ["coxian", "hyperexponential", "erlang"], variables=3)
    assert np.all(mixed.alpha > 0)
    assert [np.count_nonzero(S) for S in mixed.S] == [5, 3, 5]
    assert len(md.to_unconstrained(mixed)[0]) == 2 + 5 + 3 + 1
    vector, restore = md.to_unconstrained(md.BivPH.init(np.array([3, 2]), "erlang"))
    moved = jax.jit(restore)(vector + 0.3)
    assert len(vector) == 2
    assert_allclose(-np.diag(moved.S11), moved.S12[2, 0])


def test_rounding_in_the_blocks_is_repaired():
    model = md.BivPH([1.0], [[-1.0]], [[0.333333, 0.666666]], SLOW)
    assert model.S11.sum() + model.S12.sum() == pytest.approx(0, abs=1e-15)
    model = md.BivDPH([1.0], [[0.333333]], [[0.333333, 0.333333]], LONG)
    assert model.S11.sum() + model.S12.sum() == pytest.approx(1, abs=1e-15)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: build("MPH").prob([1.0, 2.0, 3.0]), r"shape \(3,\), but the model has 2 var"),
        (lambda: md.fit(build("MDPH"), np.ones((5, 3))), "needs 2 columns"),
        (lambda: build("MPH").moment(2), "k has shape .* 2 variables"),
        (lambda: build("BivPH").laplace([1.0]), "u has shape .* 2 variables"),
        (lambda: build("MDPH").moment([1, 0.5]), r"k\[1\] is 0.5.*whole"),
        (lambda: md.MIPH(build("MPH"), [Pareto(), GEV()]).moment([0.5, 0.5]), r"k\[1\] is 0.5"),
        (lambda: build("MPH").marginal(2), "j is 2.*counted from 0"),
        (lambda: build("BivPH").linear_combination([1, -1]), r"phase \[2\] is -1.*not negative"),
        (lambda: build("MDPH").linear_combination([1, 0.5]), "is 0.5.*whole"),
        (lambda: md.MPH.init(30).linear_combination([1, 1]), "1,800 phases"),
        (lambda: md.MPH(ALPHA, FAST), "a matrix for each variable"),
        (lambda: md.MPH(ALPHA, [FAST, [[-1.0]]]), r"S\[1\] has shape.*same number of phases"),
        (lambda: md.MPH(ALPHA, [FAST, SHORT]), r"S\[1, 0, 0\] is 0.2"),
        (lambda: md.MPH.init(2, ["general"] * 3), "structure has 3 entries"),
        (lambda: md.BivPH.init(2, variables=3), "variables is 3"),
        (lambda: md.BivPH(ALPHA, FAST, STEPS_ON, SLOW), r"\(S11, S12\)\[0\] is -1.8.*must be 0"),
        (lambda: md.BivDPH(ALPHA, SHORT, RATES_ON, LONG), r"\(S11, S12\)\[0\] is 2.8.*must be 1"),
        (lambda: md.BivPH(ALPHA, FAST, [[2.5], [0.5]], SLOW), r"S12 has shape \(2, 1\)"),
        (lambda: md.BivPH(ALPHA, FAST, [[3, -0.5], [0, 0.5]], SLOW), r"S12\[0, 1\] is -0.5"),
        (lambda: md.MIPH(build("MPH"), [Weibull()]), "transforms has 1 entries.*2 variables"),
        (lambda: md.BivIPH(build("BivPH"), [Weibull(), "pareto"]), r"transforms\[1\] must be"),
        (lambda: md.MIPH(build("MPH", [0.5, 0.3]), GEV()), "no atom"),
        (lambda: md.MIPH(build("BivPH"), Weibull()), "mph must be an md.MPH"),
    ],
)
def test_errors_name_the_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
