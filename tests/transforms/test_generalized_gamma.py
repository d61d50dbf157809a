import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import mdjax as md
from mdjax.transforms import GeneralizedGamma

SHAPES = [0.0, *(sign * q for q in (0.05, 0.33, 0.5, 0.6, 1.0, 2.5, 30.0) for sign in (1, -1))]
PLACES = [-40.0, -6.0, -1.0, -0.24, -0.01, 0.0, 0.2, 0.23, 0.7, 3.0, 20.0]


def exact(w, q):
    """The logarithms of the time and of its slope in ``w``."""
    w, q = mp.mpf(w), mp.mpf(q)
    if q == 0:
        below, above, log_density = mp.ncdf(w), mp.ncdf(-w), mp.log(mp.npdf(w))
    else:
        a, x = q**-2, mp.exp(q * w) / q**2
        log_density = mp.log(abs(q)) + a * mp.log(x) - x - mp.loggamma(a)
        tail = mp.gammainc(a, *((0, x) if x < a else (x, mp.inf)), regularized=True)
        below, above = (tail, 1 - tail) if (x < a) == (q > 0) else (1 - tail, tail)
    time = -mp.log1p(-below) if below < 0.5 else -mp.log(above)
    return mp.log(time), log_density + time


@pytest.fixture(scope="module")
def table():
    rows = [(w, q) for q in SHAPES for w in PLACES if q * w < 130]
    with mp.workdps(90):
        return np.array([(w, q, *exact(w, q)) for w, q in rows], float).T


def outputs(x):
    y, transform = x[0], GeneralizedGamma(*x[1:])
    return jnp.stack([transform.to_time(y), transform.log_intensity(y), transform.from_time(y)])


@pytest.mark.parametrize(("x64", "tolerance"), [(True, 1e-10), (False, 3e-3)])
def test_both_tails_and_the_inverse_match_mpmath(table, x64, tolerance):
    w, q, log_time, log_hazard = table[:, table[0] * table[1] < (130 if x64 else 50)]
    with jax.enable_x64(x64):
        transform, y = GeneralizedGamma(3e4, 0.5, q), 3e4 * np.exp(w / 2)
        time, intensity = transform.to_time(y), transform.log_intensity(y)
        log_y, _ = transform._log_value(jnp.asarray(log_time))
    assert_allclose(time, np.exp(log_time), tolerance, 1e-300 if x64 else 1e-37)
    assert_allclose(intensity, log_hazard - np.log(y / 2), tolerance, tolerance)
    assert_allclose(log_y, np.log(y), 0, tolerance)


@pytest.fixture(scope="module")
def derivatives():
    def both(x):
        return jax.jacrev(outputs)(x), jax.jacrev(jax.jacfwd(outputs))(x)

    return jax.jit(both)


@pytest.mark.parametrize(
    ("y", "q"), [(2.0, 0.0), (0.3, 0.0), (9.0, 1.0), (0.5, -0.4), (3.0, -4.0), (40.0, 12.0)]
)
def test_two_derivatives_match_mpmath(derivatives, y, q):
    def values(y, scale, sigma, q):
        w = mp.log(y / scale) / sigma
        if abs(q) < 1e-6:
            # The density's expansion in q, integrated term by term.
            second = (w**5 + 2 * w**3 + 6 * w) / 72
            above = mp.ncdf(-w) + mp.npdf(w) * (q * q * second - q * (w * w + 2) / 6)
            density = mp.log(mp.npdf(w)) - q * w**3 / 6 - q * q * (w**4 + 2) / 24
            log_time, log_hazard = mp.log(-mp.log(above)), density - mp.log(above)
        else:
            log_time, log_hazard = exact(w, q)
        return mp.exp(log_time), log_hazard - mp.log(sigma * y)

    x, direction = np.array([y, 2.0, 0.7, q]), np.array([0.3, -0.5, 0.2, 1.0])
    first, second = derivatives(x)
    with mp.workdps(90):
        h = mp.mpf(10) ** -15
        low, middle, high = (np.array(values(*(x + direction * (k * h)))) for k in (-1, 0, 1))
        slope, bend = (high - low) / (2 * h), (high - 2 * middle + low) / h**2
    assert_allclose(first[:2] @ direction, slope.astype(float), 1e-9)
    assert_allclose(second[:2] @ direction @ direction, bend.astype(float), 1e-8)

    # The inverse undoes the map to second order.
    inverse, inverse_second = (d[2] for d in derivatives(np.array([float(middle[0]), *x[1:]])))
    inner = np.array([float(slope[0]), *direction[1:]])
    assert_allclose(inverse @ inner, direction[0], 1e-8)
    assert_allclose(inner @ inverse_second @ inner, -inverse[0] * float(bend[0]), 1e-7)


@pytest.mark.parametrize("q", [-30.0, -1.0, -1e-9, 0.0, 1e-200, 0.7, 1.0, 30.0])
def test_derivatives_hold_no_nan_at_the_ends(derivatives, q):
    # Beyond these, derivatives in y overflow, which can spoil the mixed ones.
    for y in (0.0, 1e-100, 1e-60, 1e-20, 1e20, 1e60, 1e100, np.inf):
        assert not any(np.isnan(d).any() for d in derivatives(np.array([y, 2.0, 0.7, q]))), y


def test_the_ends_of_the_support():
    transform = GeneralizedGamma(2.0, np.array([0.5, 1, 2, 1, 1]), np.array([1.0, 1, 1, 0, -1]))
    ends, inf, level = np.array([[0.0], [np.inf]]), np.inf, -np.log(2)
    time, intensity, y = jax.jit(
        lambda y: (transform.to_time(y), transform.log_intensity(y), transform.from_time(y))
    )(ends)
    assert (time == ends).all() and (y == ends).all()
    assert_allclose(intensity, [[-inf, level, inf, -inf, -inf], [inf, level, -inf, -inf, -inf]])


PEERS = {
    (2.0, 0.5, 0.5): stats.gamma(4, scale=0.5),
    (3e4, 0.8, 0.0): stats.lognorm(0.8, scale=3e4),
    (2.0, 2.0, 1.0): stats.weibull_min(0.5, scale=2),
    (2.0, 0.25, -1.0): stats.invweibull(4, scale=2),
    (1.0, 0.5, 2.0): stats.gengamma(0.25, 4, scale=2**0.5),
}


def test_a_mixture_of_three_phases_matches_scipy():
    alpha, rates = np.array([0.5, 0.3, 0.2]), np.array([1.0, 2.0, 5.0])
    model = md.IPH(md.PH(alpha, -np.diag(rates)), GeneralizedGamma(*np.array(list(PEERS)).T))
    mean = model.mean()
    for i, peer in enumerate(PEERS.values()):

        def survival(u, peer=peer):
            return alpha @ peer.sf(np.exp(u)) ** rates

        area = integrate.quad(lambda u: survival(u) * np.exp(u), -30, 25, points=[0, 10])[0]
        assert_allclose(mean[i], area, 1e-7)


def test_moments_end_at_the_index_of_either_tail():
    model = md.IPH(md.PH([1.0], [[-1.0]]), GeneralizedGamma(1.0, 0.5, np.array([[-1.0], [1.0]])))
    near = float(mp.gamma(0.05))
    expected = [[1, mp.gamma(1.95), near, np.inf], [np.inf, near, mp.gamma(1.95), 1]]
    assert_allclose(model.moment(np.array([-2, -1.9, 1.9, 2])), np.array(expected, float), 1e-8)


@pytest.mark.parametrize("bad", [{"scale": 0.0}, {"sigma": -1.0}, {"q": np.nan}])
def test_a_bad_parameter_is_named(bad):
    with pytest.raises(ValueError, match=f"{next(iter(bad))} is .* must be"):
        GeneralizedGamma(**bad)


@pytest.mark.parametrize("truth", list(PEERS)[:4])
def test_the_guess_is_near_the_law_of_the_data(truth):
    guess = GeneralizedGamma()._guess(PEERS[truth].ppf([1e-3, 0.1, 0.5, 0.9, 0.999]), None)
    assert_allclose([guess.scale, guess.sigma], truth[:2], 0.15)
    assert abs(guess.q - truth[2]) < 0.15
