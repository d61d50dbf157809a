"""Moments, hazards, quantiles, partial means and generating functions of PH and DPH."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import special, stats
from univariate import (
    FUNCTIONALS,
    POINTS,
    Exact,
    close,
    erlang,
    exponential,
    general,
    geometric,
    stiff_cycle,
    with_atom,
)

import mdjax as md

LEVELS = np.array([1e-12, 0.3, 0.9, 1 - 1e-12])
inf, nan = np.inf, np.nan


def test_continuous_reference():
    model, expected = general(), FUNCTIONALS["PH"]
    close(model.hazard(POINTS), expected["hazard"], 1e-9)
    close([model.mean(), model.variance()], [expected["mean"], expected["variance"]], 1e-9)
    close(model.moment([3] * 4), expected["moment_3"], 1e-9)
    close(model.laplace([0.5] * 4), expected["laplace_at_0.5"], 1e-9)
    close(model.mgf([0.05] * 4), expected["mgf_at_0.05"], 1e-9)


def test_discrete_reference():
    model, expected = general("DPH"), FUNCTIONALS["DPH"]
    close([model.mean(), model.variance()], [expected["mean"], expected["variance"]], 1e-9)
    close(model.factorial_moment([3] * 4), expected["factorial_moment_3"], 1e-9)
    close(model.pgf([0.5] * 4), expected["pgf_at_0.5"], 1e-9)


@pytest.mark.parametrize("unit", [1.0, 2.0**-100, 2.0**100])
@pytest.mark.parametrize("build", [general, stiff_cycle])
def test_continuous_methods_against_mpmath(build, unit):
    model = md.PH(build().alpha, build().S / unit)
    exact = Exact(model)
    for orders in ([0, 1, 2, 4], [-0.99, -0.3, 0.5, 7.25]):
        close(model.moment(orders), [exact.moment(k) for k in orders])
    close(model.variance(), exact.moment(2) - exact.moment(1) ** 2)
    y = np.asarray(model.quantile(LEVELS))
    close([exact.cdf(t) for t in y], LEVELS)
    close([exact.survival(t) for t in y], 1 - LEVELS)
    close(model.hazard(y), [exact.density(t) / exact.survival(t) for t in y])
    close(model.hazard([1e12 * y[1]] * 4), min(mp.re(rate) for _, rate in exact.terms))
    close(model.limited_mean(y), [exact.sum(lambda r, t=t: -mp.expm1(-r * t) / r) for t in y])
    excess = np.array([exact.sum(lambda r, t=t: mp.exp(-r * t) / r) for t in y], float)
    close(model.tail_mean(LEVELS), y + excess / (1 - LEVELS))
    u = np.array([-0.01, 1e-9, 1, 1e9]) / y[2]
    close(model.laplace(u), [exact.sum(lambda r, x=x: r / (r + x)) for x in u])


def test_repeated_eigenvalues():
    model, law = erlang(2.0), stats.gamma(3, scale=0.5)
    orders = np.array([-2.999, -1, 0.5, 40.5])
    close(model.moment(orders), special.gamma(3 + orders) / 2 / 2**orders)
    close(model.moment([-3, -4.5, nan, 0]), [inf, inf, nan, 1])
    close(model.quantile(LEVELS), law.ppf(LEVELS))
    close(model.quantile([0, 1, nan, 1e-300]), [0, inf, nan, law.ppf(1e-300)])
    t = 2 * np.array([1e-100, 1.0, 1e6, 1e12])
    close(model.hazard(t / 2), t**2 / (1 + t + t**2 / 2), 1e-13)
    close(model.hazard([-1, 0, inf, nan]), [0, 0, 2, nan])
    close(model.mgf([1.999999, 2, 5, -inf]), [(2 / (2 - 1.999999)) ** 3, inf, inf, 0])


def test_domains_are_judged_on_reachable_phases():
    close(exponential().mgf([0.125, 0.5, 1, inf]), [8 / 7, 2, inf, inf])
    close(geometric(0.5).pgf([4 / 3, 1.9, 2, -1]), [2, 19, inf, -1 / 3])
    close(geometric(0.5).pgf([0, 1, -2.5, nan]), [0, 1, inf, nan])


def test_atoms():
    model, whole = with_atom(), general()
    close(model.variance(), 0.7 * Exact(whole).moment(2) - (0.7 * Exact(whole).moment(1)) ** 2)
    close(
        model.moment([0, -0.5, 0.5, 1]), [1, inf, *(0.7 * Exact(whole).moment(k) for k in (0.5, 1))]
    )
    close(model.quantile([0, 0.29, 0.65, 0.93]), whole.quantile([0, 0, 0.5, 0.9]))
    close(model.hazard([0, 1, 2, -1]), [0.3, *whole.hazard([0, 1, 2, -1])[1:]])
    close(model.laplace([inf, 0, 1, 2]), 0.3 + 0.7 * whole.laplace([inf, 0, 1, 2]))
    mean = model.mean()
    close(model.limited_mean([-2, 0, inf, nan]), [-2, 0, mean, nan])
    close(model.tail_mean([0, 0.2, 1, nan]), [mean, mean / 0.8, inf, nan])
    nothing = md.PH([0, 0, 0], whole.S)
    close(nothing.quantile([0, 0.5, 0.9, 1]), 0)
    close([nothing.mean(), nothing.variance(), *nothing.tail_mean([0, 0.5, 0.9, 1])], 0)


@pytest.mark.parametrize(
    "model",
    [general("DPH"), with_atom("DPH"), md.DPH([1, 0, 0], [[0, 1, 0], [0, 0, 1], [0.6, 0, 0]])],
    ids=["general", "atom", "periodic"],
)
def test_discrete_methods_against_sums(model):
    n, row = np.arange(600.0), np.asarray(model.alpha)
    mass = [max(round(1 - row.sum(), 14), 0)]
    for _ in n[1:]:
        mass.append(row @ np.asarray(model.exit_vector))
        row = row @ np.asarray(model.S)
    mass = np.array(mass)
    from_here = mass[::-1].cumsum()[::-1]
    close(model.moment([0, 1, 2, 4]), [mass @ n**k for k in (0, 1, 2, 4)])
    close(model.factorial_moment([0, 1, 2, 4]), [mass @ special.perm(n, k) for k in (0, 1, 2, 4)])
    close(model.variance(), mass @ (n - mass @ n) ** 2)
    close(model.pgf([-1, 0, 0.3, 1.05]), [mass @ z**n for z in (-1, 0, 0.3, 1.05)])
    close(model.hazard([0, 3, 30, 2.5]), [*mass[[0, 3, 30]] / from_here[[0, 3, 30]], 0])
    limits = [-1, 0.5, 3, 7.25]
    close(model.limited_mean(limits), [mass @ np.minimum(n, u) for u in limits])
    levels = np.array([1e-12, 0.35, 0.9, 1 - 1e-12])
    y = np.array([n[:-1][from_here[1:] <= 1 - q][0] for q in levels])
    close(model.quantile(levels), y, 0)
    excess = np.array([mass @ np.maximum(n - v, 0) for v in y])
    close(model.tail_mean(levels), y + excess / (1 - levels))
    for first in range(3, 60, 12):
        counts = first + 3.0 * np.arange(4)
        close(model.quantile(model.cdf(counts)), counts, 0)
    close(model.quantile([0, 1, nan, 0]), [n[mass > 0][0], inf, nan, n[mass > 0][0]])


def test_counts_of_a_billion():
    chance = 2.0**-30
    model = geometric(chance)
    close(model.quantile(LEVELS), np.ceil(np.log1p(-LEVELS) / np.log1p(-chance)), 0)
    close(model.hazard([1, 1e9, 1e15, inf]), chance)
    close(model.variance(), (1 - chance) / chance**2)


def test_a_nearly_certain_count():
    rare = 2.0**-45
    model = md.DPH([1, 0, 0], [[0, 1, 0], [0, 0, rare], [0, 0, 0]])
    close(model.variance(), rare * (1 - rare))
    close(model.quantile([0, 0.5, 1 - 1e-12, 1]), [2, 2, 2, 3], 0)
    close(model.hazard([1, 2, 3, 4]), [0, 1 - rare, 1, 0])
    close(model.pgf([1e3] * 4), 1e6 * (1 - rare) + 1e9 * rare)


def test_many_phases():
    model = md.PH.hyper_erlang([60], rates=[3.0])
    close(model.moment([-59.5, 2.5]), special.poch(60, [-59.5, 2.5]) / 3 ** np.array([-59.5, 2.5]))


def test_batch_axes_broadcast():
    members = [general(), with_atom(), erlang(), stiff_cycle()]
    batch = md.PH(np.stack([m.alpha for m in members]), np.stack([m.S for m in members]))
    close(batch.variance(), [m.variance() for m in members])
    x = np.array([0.1, 0.4, 0.5, 0.99])
    for method in ("quantile", "moment", "laplace"):
        expected = np.transpose([getattr(m, method)(x) for m in members])
        close(getattr(batch, method)(x[:, None]), expected)
    with pytest.raises(ValueError, match=r"q has \(3,\), model has \(4,\)"):
        batch.quantile([0.1, 0.2, 0.3])


def test_quantiles_have_second_derivatives():
    def quantile(x):
        rate, mass, q = x
        return md.PH(mass[None], -rate[None, None]).quantile(q)

    def exact(x):
        rate, mass, q = x
        return -jnp.log1p(-(q - (1 - mass)) / mass) / rate

    def derivatives(function):
        def twice(x):
            gradient = jax.grad(function)(x)
            return gradient, gradient

        return jax.jit(jax.jacfwd(twice, has_aux=True))

    ours, theirs = derivatives(quantile), derivatives(exact)
    for x in ([2, 0.75, 0.3], [2, 0.75, 1 - 2.0**-13], [3, 1, 1e-12]):
        for actual, expected in zip(ours(jnp.array(x)), theirs(jnp.array(x)), strict=True):
            close(actual, expected, 1e-9, 1e-13 * np.abs(expected).max())
    for at_atom in ours(jnp.array([2, 0.75, 0.1])):
        close(at_atom, 0)


def test_gradients_at_zero_entries():
    def values(alpha, S):
        model = md.PH(alpha, S)
        return jnp.stack(
            [model.moment(2), model.variance(), model.mgf(0.25), model.limited_mean(1.0)]
        )

    start = jnp.array([0.8, 0.0]), jnp.array([[-2.0, 0.0], [0.0, -1.0]])
    move = jnp.array([-0.5, 1.0]), jnp.array([[0.3, 1.0], [0.5, -1.0]])
    evaluate = jax.jit(
        lambda h: jax.jvp(values, tuple(x + h * d for x, d in zip(start, move, strict=True)), move)
    )
    (here, slope), near, far = evaluate(0.0), evaluate(1e-5)[0], evaluate(2e-5)[0]
    close(slope, (4 * near - far - 3 * here) / 2e-5, 1e-6)


def test_float32():
    with jax.enable_x64(False):
        model, law = erlang(2.0**20), stats.gamma(3, scale=2.0**-20)
        levels = np.float32([1e-12, 0.3, 0.9, 1 - 1e-6])
        quantiles = model.quantile(levels)
        assert quantiles.dtype == np.float32
        close(quantiles, law.ppf(levels.astype(float)), 2e-5)
        close(model.moment(0.5), special.poch(3, 0.5) * 2.0**-10, 2e-5)
        close(model.hazard(1e12), 2.0**20, 2e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: general().quantile([0.5, 99]), r"q\[1\] is 99"),
        (lambda: general().tail_mean(-0.1), "from 0 to 1"),
        (lambda: general().moment(inf), "finite"),
        (lambda: general("DPH").moment(0.5), "whole orders"),
        (lambda: general("DPH").factorial_moment(-1), "whole orders"),
        (lambda: general("DPH").moment(10**6), "highest order"),
    ],
)
def test_bad_arguments_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
