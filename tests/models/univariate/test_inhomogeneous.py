"""The univariate methods through transforms, standard ones and a user's own."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import special, stats
from univariate import Exact, close, erlang, exponential, general, stiff_cycle, with_atom

import mdjax as md
from mdjax.transforms import GEV, Gompertz, Loglogistic, Lognormal, Pareto, Transform, Weibull

inf = np.inf
LEVELS = np.array([1e-12, 0.3, 0.9, 1 - 1e-12])


class Lomax(Transform):
    scale: float = 2.0

    def to_time(self, y):
        return jnp.log(1 + y / self.scale)


class Bounded(Transform):
    def to_time(self, y):
        return -jnp.log1p(-y)


def test_pareto_moments_exist_up_to_the_tail_index():
    for transform in (Pareto(2.0), Lomax()):
        k = np.array([-0.9, 0.5, 2, 2.9999])
        model = md.IPH(exponential(3.0), transform)
        tolerance = 1e-10 if isinstance(transform, Pareto) else 1e-7
        close(model.moment(k), 2**k * 3 * special.beta(1 + k, 3 - k), tolerance)
        close(model.moment([3, 4.5, -1.5, 0]), [inf, inf, inf, 1])
    close(md.IPH(exponential(), Pareto()).moment([1, 2, 3, 0.5]), [inf, inf, inf, np.pi / 2])
    assert md.IPH(exponential(2.0), Pareto()).variance() == inf
    assert md.IPH(exponential(0.5), Pareto()).variance() == inf


def test_power_tails_against_mpmath():
    k = np.array([-0.5, 0.1, 1, 2.5])
    for ph in (general(), stiff_cycle()):
        close(md.IPH(ph, Weibull(0.7)).moment(k), [Exact(ph).moment(x / 0.7) for x in k])
    expected = [
        Exact(general()).sum(lambda r, x=x: 3**x * r * mp.beta(1 + x / 10, r - x / 10)) for x in k
    ]
    close(md.IPH(general(), Loglogistic(3, 10)).moment(k), expected)
    close(md.IPH(exponential(), Loglogistic(3, 2)).moment([2, 2.5, -2, -3]), inf)


def test_lognormal_and_gompertz_moments():
    k = np.array([-0.5, 1, 2, 12])
    for transform, value in [
        (Lognormal(2.0), lambda t: mp.expm1(mp.sqrt(t))),
        (Gompertz(1e4), lambda t: mp.log1p(1e4 * t) / 1e4),
    ]:
        cuts = [0, 0.001, 0.01, 0.1, 1, 3, 6, 9, 12, 20]
        with mp.workdps(25):
            expected = [
                value(1) ** x
                * mp.quad(
                    lambda s, x=x, g=value: (g(s * s) / g(1)) ** x * 2 * s * mp.exp(-s * s), cuts
                )
                for x in k
            ]
        close(md.IPH(exponential(), transform).moment(k), expected, 1e-10)
    close(md.IPH(exponential(1e3), Lognormal(0.99)).moment([0.5, 1, 2, 3]), inf)
    close(md.IPH(exponential(3.0), Lognormal(1.0)).moment([1, 2, 3, 3.5]), [0.5, 1, inf, inf])


@pytest.mark.filterwarnings("ignore:overflow:RuntimeWarning:scipy")
@pytest.mark.parametrize("xi", [-0.4, 0.0, 0.3])
def test_gev_against_scipy(xi):
    model, law = md.IPH(exponential(), GEV(-1, 2, xi)), stats.genextreme(-xi, -1, 2)
    close(model.moment([0, 1, 2, 3]), [law.moment(k) for k in range(4)], 1e-8)
    close(model.variance(), law.var())
    close(md.IPH(exponential(), GEV(1e12, 2, xi)).variance(), law.var())
    close(model.quantile(LEVELS), law.ppf(LEVELS))
    close(model.quantile([0, 1, 0, 1]), law.support() * 2)
    y = law.ppf([0.01, 0.3, 0.9, 0.999])
    close(model.hazard(y), law.pdf(y) / law.sf(y))
    limited = [law.expect(lambda x: x, ub=u) + u * law.sf(u) for u in y]
    close(model.limited_mean(y), limited, 1e-7)
    levels = np.array([0, 0.3, 0.9, 0.999])
    close(
        model.tail_mean(levels), [law.expect(lb=law.ppf(q), conditional=True) for q in levels], 1e-7
    )


def test_gev_at_its_limits():
    close(md.IPH(erlang(), GEV(0, 2, 0)).hazard([1e3, 1e12, -1e3, -inf]), [1.5, 1.5, 0, 0])
    close(
        md.IPH(exponential(), GEV(0, 1, 0.5)).hazard([-3, -2, 1e12, 1e200]), [0, 0, 2e-12, 2e-200]
    )
    close(md.IPH(exponential(), GEV(0, 1, -0.5)).hazard([2, 3, inf, np.nan]), [0, 0, 0, np.nan])
    heavy = md.IPH(exponential(), GEV(0, 1, 0.999))
    close(heavy.moment([1, 2, 3, 0]), [(special.gamma(1 - 0.999) - 1) / 0.999, inf, inf, 1])
    # Three phases in series make small times rare enough for a mean.
    close(md.IPH(erlang(), GEV(0, 1, 2)).moment([1, 2, 3, 0]), [-0.25, inf, inf, 1])
    none = md.IPH(exponential(), GEV(0, 1, 1))
    close(none.tail_mean([0, 0.5, 0.9, 1]), inf)
    close(none.limited_mean([inf, -inf, -5, 0]), [inf, -inf, -5, special.exp1(1) - np.exp(-1)])
    with pytest.raises(ValueError, match="can be negative"):
        heavy.moment(0.5)


@pytest.mark.parametrize("index", [0.5, 3.0])
def test_pareto_tails(index):
    model = md.IPH(exponential(index), Pareto(2.0))
    u = np.array([1e-9, 1, 1e4, 1e200])
    close(model.hazard(u), index / (2 + u))
    close(model.limited_mean(u), 2 * np.expm1((1 - index) * np.log1p(u / 2)) / (1 - index))
    mean = 1 if index > 1 else inf
    close(model.limited_mean([-1, 0, inf, np.nan]), [-1, 0, mean, np.nan])
    y = 2 * np.expm1(-np.log1p(-LEVELS) / index)
    close(model.quantile(LEVELS), y)
    close(model.tail_mean(LEVELS), y + mean * (2 + y) / 2)


def test_an_atom_through_a_transform():
    ph = md.PH(with_atom().alpha, 20 * general().S)
    model = md.IPH(ph, Pareto())
    first, second = (Exact(ph).sum(lambda r, k=k: r * mp.beta(1 + k, r - k)) for k in (1, 2))
    close(model.variance(), second - first**2)
    close(model.quantile([0, 0.2, 0.3 - 1e-9, 1]), [0, 0, 0, inf])
    close(model.tail_mean([0, 0.2, 1, 0]), [first, first / 0.8, inf, first])


def test_a_bounded_transform_of_ones_own():
    model, law = md.IPH(exponential(2.0), Bounded()), stats.beta(1, 2)
    close(model.quantile([0, 1e-12, 0.9, 1]), law.ppf([0, 1e-12, 0.9, 1]))


def test_the_inverse_reaches_the_ends_of_the_support():
    ends = jax.jit(lambda transform: Transform.from_time(transform, jnp.array([0, inf])))
    close(ends(Gompertz()), [0, inf])
    close(ends(GEV()), [inf, -inf])


def test_rows_of_a_regression():
    x = np.linspace(-1.5, 3, 3000)[:, None]
    rate = 3 * np.exp(x[:, 0])
    rows = md.ProportionalIntensities(md.IPH(exponential(3.0), Pareto()), [1.0]).given(x)
    close(rows.mean(), np.where(rate > 1, 1 / (rate - 1), inf), 1e-10)
    rows = md.ProportionalIntensities(md.IPH(exponential(3.0), Weibull(2.0)), [1.0]).given(x[::750])
    law = stats.weibull_min(2, scale=rate[::750] ** -0.5)
    close([rows.mean(), rows.variance()], [law.mean(), law.var()])


def test_rows_with_starts_of_their_own():
    share, rates = np.linspace(0, 1, 5), np.array([1.5, 4.0])
    alpha = np.stack([share, 1 - share], 1)
    rows = md.IPH(md.PH(alpha, -np.diag(rates)), Pareto())
    close(rows.variance(), [2 / 9, inf, inf, inf, inf])


def test_gradients_of_an_integral():
    def ours(x):
        return md.IPH(md.PH(jnp.ones(1), -x[:1, None]), Pareto(x[1])).limited_mean(x[2])

    def exact(x):
        return x[1] * (1 - (1 + x[2] / x[1]) ** (1 - x[0])) / (x[0] - 1)

    x = jnp.array([2.5, 2.0, 7.0])
    close(jax.jit(jax.grad(ours))(x), jax.jit(jax.grad(exact))(x))
