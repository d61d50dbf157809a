import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats
from support import compilations

import mdjax as md

GAMMA = md.PH.hyper_erlang([2], rates=[1.0])


def gamma_sum(count, x, shape=2):
    """The survival function of a sum of gamma claims, as a series over their number."""
    n = np.arange(max(count.ppf(1e-18), 1), count.isf(1e-14) + 30)
    return special.gammaincc(shape * n, np.asarray(x)[..., None]) @ count.pmf(n)


def test_poisson_claims_of_gamma_size():
    count = stats.poisson(10)
    losses = md.aggregate(count, GAMMA)
    assert_allclose(losses.quantile([0.9, 0.95, 0.99]), [30.295865, 33.794218, 40.811793], 0, 1e-6)
    x = np.array([0.0, 1e-3, 5.0, 20.0, 80.0])
    assert np.abs(losses.survival(x) - gamma_sum(count, x)).max() < losses.error < 1e-7
    assert_allclose([losses.mean(), losses.variance()], [20, 60], 1e-9)
    excess = integrate.quad(lambda x: gamma_sum(count, x), 40.811793, 200)[0]
    assert_allclose(losses.tail_mean(0.99), 40.811793 + excess / 0.01, 1e-7)
    assert losses.quantile([0, 1e-5, 1]).tolist() == [0, 0, np.inf]
    assert stats.kstest(losses.sample(0, 2000), lambda x: 1 - gamma_sum(count, x)).pvalue > 0.01
    with pytest.warns(UserWarning, match="too rough"):
        losses.quantile([0.5, 0.9, 1 - 1e-15])


@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.parametrize("mean", [0.01, 60, 1e5])
def test_any_expected_count_in_any_unit(mean, unit):
    count, levels = stats.poisson(mean), np.array([0.991, 0.995, 0.9999])
    found = md.aggregate(count, md.PH(GAMMA.alpha, GAMMA.S / unit)).quantile(levels) / unit
    assert_allclose(gamma_sum(count, found), 1 - levels, 2e-6)


ERLANG = md.PH.hyper_erlang([3], rates=[0.5])
COUNTS = {
    "negative binomial": (stats.nbinom(3, 1 / 3), stats.nbinom(3, 1 / 3)),
    "binomial": (stats.binom(n=7, p=0.9), stats.binom(7, 0.9)),
    "sure": (stats.binom(1, 1.0), stats.binom(1, 1.0)),
    "NumPyro's": (dist.NegativeBinomial2(6.0, 3.0), stats.nbinom(3, 1 / 3)),
    "mixed Poisson": (md.MixedPoisson(ERLANG), stats.nbinom(3, 1 / 3)),
    "mixed over a transform": (
        md.MixedPoisson(md.IPH(ERLANG, md.transforms.Weibull(1.0))),
        stats.nbinom(3, 1 / 3),
    ),
    "DPH": (md.DPH([1.0, 0.0], [[0.7, 0.3], [0.0, 0.7]]), stats.nbinom(2, 0.3, loc=2)),
}


@pytest.mark.parametrize("name", COUNTS)
def test_other_counts(name):
    (count, law), x = COUNTS[name], np.array([0.0, 0.5, 5.0, 20.0, 80.0])
    assert_allclose(md.aggregate(count, GAMMA).survival(x), gamma_sum(law, x), atol=2e-8)


def test_a_pareto_tail_of_index_one_and_a_half():
    """Against Asmussen and Kroese's estimator, whose relative error is bounded."""
    rng, n = np.random.default_rng(0), 200_000
    losses = md.aggregate(stats.poisson(5), md.IPH(md.PH([1.0], [[-1.5]]), md.transforms.Pareto()))
    others = rng.pareto(1.5, (n, 25)) * (np.arange(25) < rng.poisson(5, (n, 1)))
    x = np.array([5.0, 50.0, 1e4, 1e7])
    terms = 5 * (1 + np.maximum(others.max(1), x[:, None] - others.sum(1))) ** -1.5
    assert (
        np.abs(losses.survival(x) / terms.mean(1) - 1) < np.array([1e-2, 5e-3, 1e-3, 1e-4])
    ).all()
    assert losses.mean() == pytest.approx(10, rel=1e-8) and losses.variance() == np.inf
    heavier = md.IPH(md.PH([1.0], [[-1.05]]), md.transforms.Pareto())
    assert md.aggregate(stats.poisson(5), heavier).mean() == pytest.approx(100, rel=1e-7)


def layered(x, mean, limit):
    """The CDF for exponential claims, by inclusion and exclusion of those that pass the limit."""
    total = 0.0
    for k in range(int(x / limit + 1e-12) + 1):
        for j in range(k + 1):
            n, sign = np.arange(j, 60), (-1) ** j * (mean * np.exp(-limit)) ** k
            below = np.where(n > 0, special.gammainc(np.maximum(n, 1), x - k * limit), 1)
            weight = sign / special.factorial(j) / special.factorial(k - j)
            total += weight * below @ stats.poisson.pmf(n - j, mean)
    return total


def test_a_deductible_and_a_limit():
    claims = md.PH([1.0], [[-1.0]])

    def losses(limit):
        return md.aggregate(stats.poisson(3), claims, deductible=0.4, limit=limit)

    mean, law = 3 * np.exp(-0.4), losses(1.5)
    x = np.array([0.0, 0.7, 1.5 - 1e-9, 1.5, 1.501, 3.0, 5.2])
    assert_allclose(law.cdf(x), [layered(v, mean, 1.5) for v in x], atol=1e-6)
    assert law.mean() == pytest.approx(mean * -np.expm1(-1.5), rel=1e-10)
    # Where the limit is the edge of a panel, and as float32 rounds it down.
    assert losses(1.0).cdf(1.0) == pytest.approx(layered(1.0, mean, 1.0), abs=1e-6)
    assert losses(0.7).cdf(np.float32(0.7)) == pytest.approx(layered(0.7, mean, 0.7), abs=1e-6)
    levels = np.array([layered(1.5, mean, 1.5) - 0.01, 0.95])
    values, slopes = jax.jvp(lambda limit: losses(limit).quantile(levels), (1.5,), (1.0,))
    ends = [
        optimize.brentq(lambda v, u=u: layered(v, mean, u) - 0.95, 3.1, 9) for u in (1.499, 1.501)
    ]
    assert_allclose(values, [1.5, np.mean(ends)], 1e-5)
    assert_allclose(slopes, [1, np.diff(ends)[0] / 0.002], 1e-3)


def test_a_batch_and_its_total():
    means, scales = np.array([0.5, 2.0, 1.0]), np.array([[0.0], [0.0], [np.log(3)]])
    claims = md.ScaleRegression(md.PH([1.0], [[-1.0]]), [1.0]).given(scales)
    policies, x = md.aggregate(stats.poisson(means), claims), np.array([[1.0], [6.0]])
    expected = [
        gamma_sum(stats.poisson(m), x[:, 0] / s, 1) for m, s in zip(means, [1, 1, 3], strict=True)
    ]
    assert_allclose(policies.survival(x), np.transpose(expected), atol=1e-8)
    third, rest = stats.poisson(1.0), stats.poisson(2.5)

    def density(y):
        n = np.arange(1, 30)
        return stats.gamma.pdf(y, n, scale=3) @ third.pmf(n)

    below = integrate.quad(lambda y: density(y) * (1 - gamma_sum(rest, 6 - y, 1)), 0, 6)[0]
    below += third.pmf(0) * (1 - gamma_sum(rest, 6.0, 1))
    assert policies.total().cdf(6.0) == pytest.approx(below, abs=1e-8)


def test_a_large_portfolio_in_float32():
    shapes = np.random.default_rng(0).uniform(0.05, 0.5, 700)
    with jax.enable_x64(False):
        claims = md.PH([1.0, 0.0], [[-1.0, 1.0], [0.0, -1.0]])
        found = md.aggregate(stats.nbinom(shapes, 0.5), claims).total().quantile([0.01, 0.995])
    assert_allclose(gamma_sum(stats.nbinom(shapes.sum(), 0.5), found), [0.99, 0.005], 1e-4)


def book(n, kind="geometric", spread=1, seed=0):
    """Policies with exponential claims, and the CDF of their total by Gil-Pelaez's formula."""
    rng = np.random.default_rng(seed)
    means, scales = np.exp(rng.normal(-1.5, 0.5, n)), np.exp(-spread * rng.random(n))
    deductibles = rng.choice([0.0, 0.1], n) * (kind == "negative binomial")
    scaled = md.ScaleRegression(md.PH([1.0], [[-1.0]]), [1.0])
    count, shape = md.MixedPoisson(scaled).given(np.log(means)[:, None]), 1
    if kind == "negative binomial":
        count, shape = stats.nbinom(2, 2 / (2 + means)), 2
    total = md.aggregate(
        count, scaled.given(np.log(scales)[:, None]), deductible=deductibles
    ).total()
    paid, step = means * np.exp(-deductibles / scales), 0.004

    def cdf(x):
        t = step * (np.arange(3000)[:, None] + 0.5)
        logs = -shape * np.log1p(paid / shape * (1 - 1 / (1 - 1j * t * scales))).sum(1)
        return 0.5 - step / np.pi * (np.exp(logs[:, None] - 1j * t * x).imag / t).sum(0)

    return total, cdf


@pytest.mark.parametrize("kind", ["geometric", "negative binomial"])
def test_many_policies_that_differ_in_a_few_numbers(kind):
    total, cdf = book(2000, kind)
    levels = np.array([0.001, 0.5, 0.995])
    assert np.abs(cdf(np.asarray(total.quantile(levels))) - levels).max() < total.error < 1e-7


def test_policies_too_far_apart_to_be_interpolated():
    total, cdf = book(2000, spread=20)
    x = np.array([10.0, 25.0, 45.0])
    assert_allclose(total.cdf(x), cdf(x), atol=1e-8)


@pytest.mark.parametrize("sizes", [(2000, 5000), (1000, 970)])
def test_portfolios_of_other_sizes_share_their_programs(sizes):
    book(sizes[0])[0].quantile(0.995)
    with compilations() as events:
        total, cdf = book(sizes[1], seed=1)
        quantile = float(total.quantile(0.995))
    assert not {"_paid", "_tables_of"} & {x["fun_name"][4:-1] for x in events}
    assert cdf(quantile) == pytest.approx(0.995, abs=1e-8)


def test_as_many_changes_as_policies_are_not_taken_for_theirs():
    steady = md.ProportionalIntensities(GAMMA, [1.0])
    claims = steady.given(np.zeros((18, 1)), changes=np.arange(1.0, 18))
    x = np.array([20.0, 40.0])
    found = md.aggregate(stats.poisson(np.ones(17)), claims).total().survival(x)
    assert_allclose(found, gamma_sum(stats.poisson(17), x), atol=1e-8)


def test_claims_of_whole_numbers():
    losses = md.aggregate(stats.poisson(4), md.DPH([1.0], [[0.5]]), deductible=1, limit=2)
    n = np.arange(40)
    masses = np.convolve(stats.poisson.pmf(n, 1), stats.poisson.pmf(n / 2, 1))[:40]
    assert_allclose(losses.cdf([0, 2.5, 7]), masses.cumsum()[[0, 2, 7]], atol=1e-12)
    large = md.aggregate(stats.poisson([1.0, 2.0]), md.DPH([1.0], [[1 - 1e-4]]), limit=50_000)
    assert_allclose(large.mean(), np.array([1e4, 2e4]) * (1 - (1 - 1e-4) ** 50_000), 1e-9)
    assert_allclose(
        large.survival(1e4), [gamma_sum(stats.poisson(m), 1.0, 1) for m in (1, 2)], 1e-3
    )
    assert losses.quantile(0.9) == np.searchsorted(masses.cumsum(), 0.9)


@pytest.mark.parametrize(("mean", "endless"), [(2, 0.9), (0.001, 0.6), (100, 0.01)])
def test_claims_that_may_be_infinite(mean, endless):
    losses, x = md.aggregate(stats.poisson(mean), md.Cure(GAMMA, endless)), np.array([3.0, 200.0])
    finite = np.exp(-mean * endless) * (1 - gamma_sum(stats.poisson(mean * (1 - endless)), x))
    assert np.abs(losses.cdf(x) - finite).max() < 1e-8 and losses.error < 1e-7


def test_a_limited_mean_at_a_constant_under_jit():
    losses = md.aggregate(stats.poisson(10), GAMMA)
    expected = integrate.quad(lambda x: gamma_sum(stats.poisson(10), x), 0, 15)[0]
    assert_allclose(jax.jit(lambda: losses.limited_mean(15.0))(), expected, 1e-8)


def test_a_gradient_in_the_count_and_the_claims():
    def quantile(mean, scale):
        return md.aggregate(dist.Poisson(mean), GAMMA * scale).quantile(0.99)

    by_mean, by_scale = jax.jit(jax.grad(quantile, (0, 1)))(10.0, 1.0)
    ends = [
        optimize.brentq(lambda x, m=m: gamma_sum(stats.poisson(m), x) - 0.01, 30, 50)
        for m in (9.999, 10.001)
    ]
    assert_allclose([by_mean, by_scale], [np.diff(ends)[0] / 0.002, 40.811793], 1e-5)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"count": 10}, TypeError, "scipy.stats.poisson"),
        ({"count": stats.geom(0.5)}, TypeError, "got geom"),
        ({"count": stats.poisson(3, loc=1)}, ValueError, "loc"),
        ({"count": stats.poisson(-1)}, ValueError, "mu is -1"),
        ({"count": stats.poisson(np.ones(10**6))}, ValueError, "1,000,000 policies"),
        ({"severity": md.ScaleRegression(GAMMA)}, TypeError, "given"),
        ({"severity": md.IPH(GAMMA, md.transforms.GEV())}, ValueError, "negative"),
        ({"severity": md.DPH.init(1), "limit": 2.5}, ValueError, "whole"),
        ({"deductible": np.nan}, ValueError, "deductible is nan"),
        ({"limit": 0}, ValueError, "positive"),
    ],
)
def test_bad_input_is_refused(arguments, error, message):
    with pytest.raises(error, match=message):
        md.aggregate(**({"count": stats.poisson(1), "severity": GAMMA} | arguments))
