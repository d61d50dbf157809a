"""The wrapped models against closed forms, alone and under NumPyro's handlers."""

import subprocess
import sys
import warnings

import families
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.distributions import biject_to, constraints
from numpyro.infer.util import log_density
from scipy import stats

import mdjax as md
from mdjax.linalg import absorption
from mdjax.numpyro import (
    DiscretePhaseType,
    InhomogeneousPhaseType,
    MatrixDistribution,
    PhaseType,
    sub_intensity_matrix,
    sub_transition_matrix,
)

KEY = jax.random.key(0)
INF = np.inf
WEIBULL = md.transforms.Weibull(0.5)


def exponential(rate):
    return md.PH(np.ones(1), -jnp.asarray(rate, float)[..., None, None])


def test_importing_mdjax_leaves_numpyro_alone():
    code = "import sys, mdjax; sys.exit('numpyro' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.parametrize("name", families.UNIVARIATE + families.JOINT)
def test_shapes_and_support_of_every_family(name):
    event = (2,) if name in families.JOINT else ()
    flags = np.zeros((4, 1, *event), bool)
    d = MatrixDistribution(families.build(name, [[0.6, 0.4]] * 3), censored=flags)
    assert (d.batch_shape, d.event_shape, d.support.event_dim) == ((4, 3), event, len(event))
    assert d.is_discrete == families.is_discrete(name)
    assert d.has_rsample == (name in ("PH", "IPH"))
    assert d.support(np.ones(event)) and d.support(np.zeros(event)) == d.is_discrete
    assert MatrixDistribution(families.build(name, [0.5, 0.3])).support(np.zeros(event))
    draws = jax.eval_shape(lambda d: d.sample(KEY, (5,)), d)
    assert draws.shape == (5, 4, 3, *event) and (draws.dtype.kind == "i") == d.is_discrete
    assert jax.eval_shape(lambda d: d.mean + d.variance, d).shape == (4, 3, *event)


@pytest.mark.parametrize("name", ["DPH", "IPH", "BivPH"])
def test_every_kind_of_observation_follows_the_textbook(name):
    model = joint = families.build(name, [0.5, 0.3])
    if name in families.UNIVARIATE:
        joint = (md.MDPH if name == "DPH" else md.MPH)(model.alpha, [model.S])
        joint = md.MIPH(joint, [model.transform]) if name == "IPH" else joint
    # Exact, right-censored, an interval and left-censored; then the first three truncated.
    y, upper = np.array([2.0, 2, 2, 0, 3, 3, 3]), np.array([2, INF, 4, 2, 3, INF, 5])
    entry = np.array([0.0, 0, 0, 0, 1, 2, 1])
    if name in families.JOINT:
        y, upper, entry = (np.stack([x, x[::-1]], 1) for x in (y, upper, entry))

    def chance(low, high):  # The row with y and entry zero makes zero stand for no truncation.
        low = np.where((low == 0) & (high > 0), -INF, low)
        return families.textbook(joint, np.atleast_1d(low), np.atleast_1d(high))

    expected = [chance(a, b) / chance(e, e + INF) for a, b, e in zip(y, upper, entry, strict=True)]
    with warnings.catch_warnings(action="error"):
        found = MatrixDistribution(model, upper=upper, entry=entry).log_prob(y)
    np.testing.assert_allclose(found, np.log(expected), rtol=1e-9)


def test_far_censoring_keeps_its_value_and_gradient():
    def log_prob(rate):
        return MatrixDistribution(exponential(rate), censored=True).log_prob(50.0)

    np.testing.assert_allclose(jax.value_and_grad(log_prob)(1.0), [-50, -50], rtol=1e-12)


def test_the_array_classes_match_scipy():
    erlang = [1.0, 0.0], [[-2.0, 2.0], [0.0, -2.0]]
    d, known = PhaseType(*erlang), stats.gamma(2, scale=0.5)
    y = np.array([0.1, 0.9])
    np.testing.assert_allclose([d.mean, d.variance], known.stats(), rtol=1e-12)
    found = [d.log_prob(y), d.cdf(y), d.icdf(y)]
    np.testing.assert_allclose(found, [known.logpdf(y), known.cdf(y), known.ppf(y)], rtol=1e-10)
    counts = DiscretePhaseType([1.0], [[0.75]])
    np.testing.assert_allclose(counts.log_prob([1, 5]), stats.geom(0.25).logpmf([1, 5]))
    weibull = InhomogeneousPhaseType([1.0], [[-1.0]], md.transforms.Weibull([0.5, 2.0]))
    assert weibull.batch_shape == (2,) and weibull.transform.beta.shape == (2,)
    np.testing.assert_allclose(weibull.log_prob(y), stats.weibull_min([0.5, 2]).logpdf(y))
    assert PhaseType.infer_shapes((4, 1, 2), (3, 2, 2)) == ((4, 3), ())
    assert set(d.get_args()) == {"alpha", "S"}


def test_a_joint_model_has_moments_for_each_variable():
    d = MatrixDistribution(md.MPH([1.0], [[[-1.0]], [[-2.0]]]))
    np.testing.assert_allclose([d.mean, d.variance], [[1, 0.5], [1, 0.25]])
    np.testing.assert_allclose(d.cdf([1.0, 1.0]), np.expm1(-1) * np.expm1(-2))
    with pytest.raises(NotImplementedError, match="marginal"):
        d.icdf(0.5)


def test_signed_margins_have_the_whole_line_for_support():
    gev = md.transforms.GEV()
    assert InhomogeneousPhaseType([1.0], [[-1.0]], gev).support is constraints.real
    mixed = MatrixDistribution(md.MIPH(families.build("MPH"), [gev, md.transforms.Pareto()]))
    assert mixed.support(np.array([[-1.0, 1.0], [1.0, -1.0]])).tolist() == [True, False]
    np.testing.assert_allclose(biject_to(mixed.support)(-jnp.ones(2)), [-1, np.exp(-1)])


def test_a_distribution_goes_into_and_comes_out_of_vmap():
    rates, y = np.array([1.0, 2.0, 3.0]), np.array([0.5, 4.0])
    batch = PhaseType(np.ones((3, 1)), -rates[:, None, None])
    np.testing.assert_allclose(jax.vmap(lambda d: d.mean)(batch), 1 / rates)
    made = jax.vmap(lambda r: MatrixDistribution(exponential(r), censored=[False, True]))(rates)
    expected = np.log(rates)[:, None] * [1, 0] - np.outer(rates, y)
    np.testing.assert_allclose(made.log_prob(y), expected)


def test_rows_that_share_a_model_are_drawn_apart_and_reparameterised():
    def draws(rate):
        return MatrixDistribution(exponential(rate), censored=np.zeros(2000, bool)).rsample(KEY)

    y, slope = jax.jvp(draws, (2.0,), (1.0,))
    assert stats.kstest(y, stats.expon(scale=0.5).cdf).pvalue > 1e-3
    np.testing.assert_allclose(slope, -y / 2, rtol=1e-8)


def test_truncation_reaches_the_far_tail():
    entry, q = np.array([0.0, 1.0, 1000.0]), np.array([[0.25], [0.9]])

    def quantiles(rate):
        return MatrixDistribution(exponential(rate), entry=entry).icdf(q)

    y, slope = jax.jvp(quantiles, (2.0,), (1.0,))
    np.testing.assert_allclose(y, entry - np.log1p(-q) / 2, rtol=1e-12)
    np.testing.assert_allclose(slope, -(y - entry) / 2, rtol=1e-9)
    d = MatrixDistribution(exponential(2.0), entry=entry)
    np.testing.assert_allclose(d.cdf(y), q * np.ones(3), rtol=1e-9)
    np.testing.assert_allclose(biject_to(d.support)(jnp.zeros(3)), entry + 1)
    np.testing.assert_allclose([d.mean - entry, d.variance], [[0.5] * 3, [0.25] * 3], rtol=1e-10)


def test_truncated_counts_have_moments_and_lose_the_atom_at_entry_zero():
    model, entry, y = families.build("DPH", [0.5, 0.3]), np.array([-INF, 0, 7]), np.arange(400)
    powers = [np.linalg.matrix_power(np.array(model.S), n) for n in y[:-1]]
    mass = np.append(0.2, np.array(model.alpha) @ powers @ (1 - np.sum(model.S, 1)))
    weights = mass * (y > entry[:, None])
    mean, square = (weights @ y**k / weights.sum(1) for k in (1, 2))
    d = MatrixDistribution(model, entry=entry)
    np.testing.assert_allclose([d.mean, d.variance], [mean, square - mean**2], rtol=1e-10)


@pytest.mark.parametrize("discrete", [True, False])
def test_entry_zero_truncates_the_atom_away(discrete):
    model = md.DPH([0.6], [[0.5]]) if discrete else md.IPH(md.PH([0.6], [[-1.0]]), WEIBULL)
    known = stats.geom(0.5) if discrete else stats.weibull_min(0.5)
    log_density = known.logpmf if discrete else known.logpdf
    d, y, q = MatrixDistribution(model, entry=0), np.array([1.0, 2, 3]), np.array([0.1, 0.6, 0.9])
    np.testing.assert_allclose(d.log_prob(y), log_density(y))
    np.testing.assert_allclose(d.cdf(y - 1), known.cdf(y - 1), atol=1e-14)
    np.testing.assert_allclose(d.icdf(q), known.ppf(q))
    assert d.support(1.0) and not d.support(0.0)
    if discrete:
        draws = d.sample(KEY, (2000,))
        assert draws.min() == 1 and abs(draws.mean() - 2) < 0.15
    else:
        slope = jax.jit(jax.grad(lambda d: d.log_prob(y).sum()))(d).model.transform.beta
        np.testing.assert_allclose(slope, (2 + np.log(y) * (1 - y**0.5)).sum())
    # Once a zero has been seen at entry zero, no row with that entry is truncated.
    with warnings.catch_warnings(action="error"):
        found = d.log_prob(y - 1)
    np.testing.assert_allclose(np.exp(found), [0.4, *0.6 * np.exp(log_density(y[:2]))])


def test_wrappers_keep_the_mass_at_zero():
    y, geometric = np.array([0, 1, 2]), np.array([0, 0.5, 0.25])
    halves = dist.Categorical(np.array([0.5, 0.5]))

    def chances(alpha, stay):
        plain, atom = (DiscretePhaseType(a * np.ones(1), stay * np.eye(1)) for a in (1, alpha))
        pair = DiscretePhaseType(jnp.array([[1], [alpha]]), stay * np.eye(1))
        wrapped = [
            dist.ZeroInflatedDistribution(plain, gate=0.3),
            dist.ZeroInflatedDistribution(atom, gate_logits=0.0),
            dist.HurdleProbs(atom, 0.3),
            dist.MixtureGeneral(halves, [plain, dist.Poisson(1.0)]),
            dist.MixtureSameFamily(halves, pair),
            plain.mask(y > 0),
        ]
        return jnp.exp(jnp.stack([d.log_prob(y) for d in wrapped]))

    def expected(alpha, stay):
        zero, plain = y == 0, (y > 0) * (1 - stay) * stay ** (y - 1.0)
        atom, gated = (1 - alpha) * zero + alpha * plain, 0.3 * zero + 0.7 * plain
        mixed = np.array([zero + atom, plain + stats.poisson(1).pmf(y), plain + atom]) / 2
        return np.array([gated, mixed[0], gated, mixed[1], mixed[2], zero + plain])

    found, slopes = jax.jit(lambda *x: (chances(*x), jax.jacrev(chances, 1)(*x)))(0.6, 0.5)
    np.testing.assert_allclose(found, expected(0.6, 0.5))
    steps = expected(0.6, 0.5 + 1e-6) - expected(0.6, 0.5 - 1e-6)
    np.testing.assert_allclose(slopes, steps / 2e-6, atol=1e-8)
    with warnings.catch_warnings(action="error"):
        inflated = dist.ZeroInflatedDistribution(DiscretePhaseType([1.0], [[0.5]]), gate=0.3)
        np.testing.assert_allclose(np.exp(inflated.log_prob(y)), [0.3, *0.7 * geometric[1:]])


def test_a_truncated_lomax_is_a_lomax_and_may_lack_moments():
    entry = np.array([-INF, 3.0, 1e100, 0.0])

    def moments(rate):
        model = md.IPH(md.PH([0.8], -rate * np.eye(1)), md.transforms.Pareto(2.0))
        d = MatrixDistribution(model, entry=entry)
        return d.mean, d.variance

    moments = jax.jit(jax.value_and_grad(lambda r, f=moments: (f(r)[0][1], f(r)), has_aux=True))
    (_, (mean, variance)), slope = moments(4.0)
    share, scale = np.array([0.8, 1, 1, 1]), 2 + entry.clip(0)
    np.testing.assert_allclose(mean, entry.clip(0) + share * scale / 3, rtol=1e-9)
    np.testing.assert_allclose(variance, (share / 3 - share**2 / 9) * scale**2, rtol=1e-9)
    np.testing.assert_allclose(slope, -5 / 9, rtol=1e-9)
    assert np.isinf(moments(1.5)[0][1][1]).all() and np.isinf(moments(0.5)[0][1]).all()


@pytest.mark.parametrize("name", ["GEV", "regression"])
def test_truncated_moments_match_quadrature(name):
    if name == "GEV":
        model = md.IPH(exponential(1.0), md.transforms.GEV(1.0, 2.0, -0.25))
        known, entry = stats.genextreme(0.25, 1, 2), np.array([-INF, 0.0, 8.0])
    else:
        base = md.IPH(exponential(1.0), md.transforms.Weibull(2.0))
        model = md.ProportionalIntensities(base, [np.log(4)]).given([1.0])
        known, entry = stats.weibull_min(2, scale=0.5), np.array([0.0, 0.3, 2.0])

    def expect(function, low):
        return known.expect(function, lb=max(low, -40), epsabs=0) / known.sf(low)

    mean = [expect(lambda y: y, low) for low in entry]
    variance = [expect(lambda y, m=m: (y - m) ** 2, e) for m, e in zip(mean, entry, strict=True)]
    d = MatrixDistribution(model, entry=entry)
    np.testing.assert_allclose([d.mean, d.variance], [mean, variance], rtol=1e-7)


def test_a_truncated_joint_model_says_that_it_has_no_moments():
    with pytest.raises(NotImplementedError, match=r"multivariate.*entry"):
        _ = MatrixDistribution(families.build("MPH"), entry=[1.0, 1.0]).mean


def test_an_atom_too_small_to_show_in_alpha_is_in_the_support():
    count = md.DPH([1 - 1e-9], [[0.5]])
    assert MatrixDistribution(count + count).support(0)


def test_truncated_joint_draws_match_rejection():
    model, entry = families.build("BivDPH", [0.5, 0.3]), np.array([[-INF, -INF], [1, 3], [-INF, 0]])
    draws = np.asarray(MatrixDistribution(model, entry=entry).sample(KEY, (1500,)))
    cells = np.stack(np.meshgrid(*[np.arange(1, 70)] * 2), -1).reshape(-1, 2)
    mass = np.array([families.textbook(model, cell, cell) for cell in cells])
    assert draws.dtype.kind == "i" and (draws[:, 1] > entry[1]).all() and (draws[:, 2] > 0).all()
    zeros = draws[:, 0] == 0
    assert (zeros[:, 0] == zeros[:, 1]).all() and abs(zeros.mean() - 0.2) < 0.04
    weights = mass * (cells > entry[1]).all(1)
    for statistic in (lambda y: y[:, 0], lambda y: y[:, 1], lambda y: y[:, 0] * y[:, 1]):
        seen = statistic(draws[:, 1])
        assert abs(seen.mean() - np.average(statistic(cells), weights=weights)) < 4 * stats.sem(
            seen
        )


@pytest.mark.parametrize("regression", [md.ProportionalIntensities, md.MixtureOfExperts, None])
def test_all_rows_reach_the_kernel_at_once_with_one_matrix(regression, monkeypatch):
    calls = []

    def spy(alpha, branches):
        calls.append((branches[0][0].chain.S.shape, branches[0][0].time.shape))
        return jnp.zeros(branches[0][0].time.shape)

    def model(y):
        law = md.PH.init(5)
        law = law if regression is None else regression(law).given(np.ones((123, 2)))
        with numpyro.plate("groups", 7, dim=-2), numpyro.plate("rows", 123):
            numpyro.sample("y", MatrixDistribution(law).mask(y > 1), obs=y)

    monkeypatch.setattr(absorption, "log_paths", spy)
    jax.eval_shape(lambda y: log_density(model, (y,), {}, {})[0], np.ones((7, 123)))
    assert calls == [((5, 5), (7, 123))]


def test_a_mask_hides_missing_values_and_their_bounds():
    y, upper = np.array([np.nan, np.nan, 2.0, 1.0]), np.array([0.5, INF, 2.0, 3.0])

    def model(rate):
        with numpyro.plate("rows", 4), handlers.mask(mask=~np.isnan(y)):
            numpyro.sample("y", MatrixDistribution(exponential(rate), upper=upper), obs=y)

    with warnings.catch_warnings(action="error"):
        value, slope = jax.value_and_grad(lambda r: log_density(model, (r,), {}, {})[0])(1.0)
    interval = np.exp(-1) - np.exp(-3)
    np.testing.assert_allclose(value, -2 + np.log(interval))
    np.testing.assert_allclose(slope, -1 + (3 * np.exp(-3) - np.exp(-1)) / interval)


@pytest.mark.parametrize("censored", [None, np.array([False, True, False])])
def test_scan_stacks_steps_over_a_plate(censored):
    y = np.arange(1.0, 13).reshape(4, 3)

    def step(rate, row):
        with numpyro.plate("rows", 3):
            numpyro.sample("y", MatrixDistribution(exponential(rate), censored=censored), obs=row)
        return 2 * rate, None

    total, trace = log_density(lambda: scan(step, 1.0, y), (), {}, {})
    rates = 2.0 ** np.arange(4)[:, None]
    expected = np.log(rates) * (1 if censored is None else ~censored) - rates * y
    np.testing.assert_allclose(total, expected.sum())
    stacked = trace["y"]["fn"]
    assert stacked.batch_shape == (4, 3)
    np.testing.assert_allclose(stacked.mean, np.ones(3) / rates)
    if censored is not None:  # NumPyro cannot draw from anything that it expanded and then stacked.
        draws = stacked.sample(KEY, (400,))
        np.testing.assert_allclose(draws.mean(0) * rates, np.ones((4, 3)), atol=0.2)


def test_mixtures_take_it_like_a_gamma():
    weights, y = dist.Categorical(np.array([0.25, 0.75])), np.array([0.1, 0.9])
    ours = PhaseType([1.0, 0.0], [[-2.0, 2.0], [0.0, -2.0]])
    mixed = dist.MixtureGeneral(weights, [ours, dist.Gamma(3.0, 1.0)])
    expected = 0.25 * stats.gamma(2, scale=0.5).pdf(y) + 0.75 * stats.gamma(3).pdf(y)
    np.testing.assert_allclose(jax.jit(lambda d: d.log_prob(y))(mixed), np.log(expected))
    np.testing.assert_allclose(mixed.mean, 2.5)
    assert jax.eval_shape(lambda: mixed.sample(KEY, (5,))).shape == (5,)
    same = dist.MixtureSameFamily(weights, MatrixDistribution(exponential([1.0, 2.0])))
    np.testing.assert_allclose(same.mean, 0.625)


def test_values_outside_the_support_warn_and_have_no_mass():
    with pytest.warns(UserWarning, match="Out-of-support"):
        found = DiscretePhaseType([1.0], [[0.75]]).log_prob([0, 1.5])
    assert (found == -INF).all()
    with warnings.catch_warnings(action="error"):
        DiscretePhaseType([1.0], [[0.75]], validate_args=False).log_prob([0, 1.5])
        atom = DiscretePhaseType([0.8], [[0.75]]).log_prob([0, 1])
    np.testing.assert_allclose(np.exp(atom), [0.2, 0.2])


def test_traced_contradictions_have_no_mass():
    @jax.jit
    def log_prob(y, upper, entry):
        return MatrixDistribution(exponential(1.0), upper=upper, entry=entry).log_prob(y)

    found = log_prob(np.full(4, 2.0), np.array([1, 2, np.nan, 2]), np.array([0.0, 3, 0, 1]))
    np.testing.assert_allclose(found, [-INF, -INF, np.nan, -1])


ONE, PAIR = exponential(1.0), families.build("MPH")
REFUSED = {
    "never absorbed": lambda: PhaseType([1.0, 0.0], [[-1.0, 1.0], [1.0, -1.0]]),
    r"alpha\[1\] is -1": lambda: PhaseType([2.0, -1.0], families.FAST),
    "cannot exceed 1": lambda: DiscretePhaseType([1.0], [[1.5]]),
    "must be an mdjax model": lambda: MatrixDistribution(dist.Gamma(1.0)),
    r"given\(covariates\)": lambda: MatrixDistribution(md.ProportionalIntensities(ONE)),
    "has no density": lambda: MatrixDistribution(families.build("MPHStar")),
    "row 1 is not a boolean": lambda: MatrixDistribution(ONE, censored=[1, 2]),
    "row 0 is missing": lambda: MatrixDistribution(ONE, upper=[np.nan]),
    "entry is negative": lambda: MatrixDistribution(ONE, entry=-1.0),
    "not a whole number": lambda: MatrixDistribution(families.build("DPH"), upper=[1.5]),
    "each of the 2 variables": lambda: MatrixDistribution(PAIR, censored=np.ones(5, bool)),
    "has 2 variables": lambda: MatrixDistribution(PAIR).log_prob(np.ones(3)),
    "do not broadcast": lambda: MatrixDistribution(ONE, censored=[0, 1]).log_prob(np.ones(3)),
    "row 1 is below y": lambda: MatrixDistribution(ONE, upper=[3, 1]).log_prob([2, 2]),
    "row 1 is above y": lambda: MatrixDistribution(ONE, entry=[1, 3]).log_prob([2, 2]),
    "contradicts": lambda: MatrixDistribution(ONE, censored=False, upper=3).log_prob(2),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_is_explained(message):
    with pytest.raises((ValueError, TypeError), match=message):
        REFUSED[message]()


def test_validation_can_be_put_off():
    unchecked = PhaseType([1.0], [[1.0]], validate_args=False)
    with pytest.raises(ValueError, match="invalid S"):
        unchecked.validate_args()
    with numpyro.validation_enabled(False), warnings.catch_warnings(action="error"):
        assert PhaseType([1.0], [[1.0]]).S == 1
        assert InhomogeneousPhaseType([2.0], [[-1.0]], WEIBULL).alpha == 2
        assert (DiscretePhaseType([1.0], [[0.75]]).log_prob([0, 1.5]) == -INF).all()
        assert MatrixDistribution(ONE, entry=3.0).log_prob(2.0) == -INF
        with pytest.raises(ValueError, match="S"):
            PhaseType([1.0], [[1.0]], validate_args=True)


@pytest.mark.parametrize(
    ("constraint", "shape"),
    [
        (sub_intensity_matrix, (3, 3)),
        (sub_transition_matrix, (3, 3)),
        (PhaseType.arg_constraints["alpha"], (3,)),
    ],
)
def test_bijections_are_inverted_and_have_their_jacobians(constraint, shape):
    transform, rng = biject_to(constraint), np.random.default_rng(0)

    @jax.jit
    def properties(x):
        y = transform(x)
        jacobian = jax.jacfwd(transform)(x).reshape(x.size, x.size)
        return y, transform.inv(y), transform.log_abs_det_jacobian(x, y), jacobian

    x = rng.normal(size=shape)
    y, back, log_det, jacobian = properties(x)
    assert constraint(y) and constraint(constraint.feasible_like(y)) and not constraint(-y)
    np.testing.assert_allclose(back, x, atol=1e-12)
    np.testing.assert_allclose(log_det, np.linalg.slogdet(jacobian)[1])
    for spread in [30, 1000] * 10:
        y, _, _, jacobian = properties(spread * rng.normal(size=shape))
        assert constraint(y) and np.isfinite(jacobian).all()


def test_a_chain_that_is_never_absorbed_is_outside_the_constraints():
    trapped = np.array([[0.5, 0.0, 0.0], [0.0, 0.0, 1.0], [0.0, 1.0, 0.0]])
    assert not sub_transition_matrix(trapped) and not sub_intensity_matrix(trapped - np.eye(3))
