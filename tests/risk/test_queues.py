import heapq

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import mdjax as md

CLAIMS = md.PH([0.5, 0.5], [[-3.0, 0.0], [0.0, -7.0]])
BURSTS = md.ArrivalProcess([[-7.5, 0.3], [0.1, -1.1]], [[7.0, 0.2], [0.0, 1.0]])


def exponential(rate):
    return md.PH([1.0], -jax.numpy.reshape(rate, (*np.shape(rate), 1, 1)))


def test_ruin_with_poisson_arrivals():
    u = np.array([0.0, 0.5, 3.0, 300.0])
    expected = (24 * np.exp(-u) + np.exp(-6 * u)) / 35
    assert_allclose(md.ruin_probability(CLAIMS, exponential(3.0), u), expected, 1e-11)
    slopes = jax.vmap(
        jax.grad(lambda c: md.ruin_probability(CLAIMS, exponential(3.0), 0, premium=c))
    )
    assert_allclose(slopes(np.array([2.0, 0.5])), [-5 / 7 / 4, 0], 1e-10)
    sure = md.ruin_probability(
        CLAIMS, exponential(3.0), [9.0, 9.0, 9.0, -1.0], premium=[5 / 7, 0.5, 0, 1]
    )
    assert sure.tolist() == [1, 1, 1, 1]


def test_claims_that_are_all_zero_ruin_nobody():
    assert (
        md.ruin_probability(md.PH([0.0, 0.0], CLAIMS.S), exponential(3.0), np.zeros(4)).max() == 0
    )


def test_ruin_with_renewals_and_claims_that_may_be_zero():
    rng, n = np.random.default_rng(0), (40_000, 150)
    sizes = rng.exponential(np.where(rng.random(n) < 0.5, 1 / 3, 1 / 7)) * (rng.random(n) < 0.8)
    deficits = np.cumsum(sizes - 0.6 * rng.gamma(2, 1 / 4, n), 1).max(1)
    claims, u = md.PH([0.4, 0.4], CLAIMS.S), np.array([0.0, 0.4, 1.2])
    found = md.ruin_probability(claims, md.PH.hyper_erlang([2], rates=[4.0]), u, premium=0.6)
    assert_allclose(found, (deficits > u[:, None]).mean(1), atol=0.008)


def test_pollaczek_and_khinchine_up_to_a_load_near_one_in_float32():
    service, load = md.PH([0.999, 0.001], [[-1e4, 0.0], [0.0, -1e-3]]), np.array([1e-6, 0.5, 0.999])
    first, second = 0.999e-4 + 1, 2 * (0.999e-8 + 1e3)
    with jax.enable_x64(True):
        arrivals = jax.device_get(exponential(load / first))
    with jax.enable_x64(False):
        wait = md.waiting_time(arrivals, jax.device_get(service))
        assert_allclose(wait.survival(0.0), load, 1e-6)
        assert_allclose(wait.mean(), load / first * second / 2 / (1 - load), 1e-6)


def test_erlangs_delay_formula():
    c, offered = 400, np.array([200.0, 380.0, 399.6])
    blocked = stats.poisson.pmf(c, offered) / stats.poisson.cdf(c, offered)
    delayed = blocked / (1 - offered / c * (1 - blocked))
    wait = md.waiting_time(exponential(offered), exponential(1.0), servers=c)
    assert_allclose(
        wait.survival([[0.0], [0.1]]), [delayed, delayed * np.exp((offered - c) / 10)], 1e-9
    )


def test_two_derivatives_of_a_renewal_queue():
    def mean(rate):
        return md.waiting_time(md.PH.hyper_erlang([2], rates=[2.0]), exponential(rate)).mean()

    def exact(rate):
        root = optimize.brentq(lambda s: (2 / (2 + rate * (1 - s))) ** 2 - s, 0, 0.99, xtol=1e-15)
        return root / rate / (1 - root)

    low, middle, high = map(exact, 1.25 + 1e-4 * np.arange(-1, 2))
    found = jax.jit(lambda x: jax.jvp(jax.value_and_grad(mean), (x,), (1.0,)))(1.25)
    assert_allclose(found[0], [middle, (high - low) / 2e-4], 1e-6)
    assert_allclose(found[1][1], (high - 2 * middle + low) / 1e-8, 1e-5)


def test_correlated_arrivals_at_three_servers():
    rng, n = np.random.default_rng(0), 300_000
    service = md.PH([0.7, 0.0, 0.2], [[-6.0, 6.0, 0.0], [0.0, -6.0, 0.0], [0.0, 0.0, -0.8]])
    kind = rng.choice(3, n, p=[0.7, 0.2, 0.1])
    times = np.choose(kind, [rng.gamma(2, 1 / 6, n), rng.exponential(1.25, n), 0])
    free, waits = [0.0] * 3, []
    for now, time in zip(np.cumsum(BURSTS.sample(0, n)).tolist(), times.tolist(), strict=True):
        waits.append(max(free[0] - now, 0))
        heapq.heapreplace(free, now + waits[-1] + time)
    x = np.array([0.0, 0.5, 2.0])
    found = md.waiting_time(BURSTS, service, servers=3).survival(x)
    assert_allclose(found, (np.array(waits) > x[:, None]).mean(1), atol=0.012)


def test_bad_queues_are_refused():
    with pytest.raises(ValueError, match=r"unstable: its load is 1\.5"):
        md.waiting_time(exponential(3.0), exponential(1.0), servers=2)
    with pytest.raises(ValueError, match="10,015,005 states"):
        md.waiting_time(exponential(1.0), md.PH.init(10), servers=20)
    with pytest.raises(ValueError, match="atom"):
        md.waiting_time(md.PH([0.5], [[-1.0]]), CLAIMS)
    with pytest.raises(TypeError, match=r"md\.approximate"):
        md.ruin_probability(md.IPH.init(1), CLAIMS, 1.0)
    with pytest.raises(ValueError, match="premium is -1"):
        md.ruin_probability(CLAIMS, CLAIMS, 1.0, premium=-1)
