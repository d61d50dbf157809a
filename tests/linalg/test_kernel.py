"""The kernel's values, through the public methods, against proven digits and closed forms."""

import jax
import numpy as np
import pytest
from exact import METHODS, error, exact_logs, padded, stiff_model
from scipy import stats
from support import reference

import mdjax as md

HARD = reference("hard_cases")
# Up to 64 points are all served by squaring. More go to the table, and to squaring beyond it.
FEW, MANY = 8, 72
PATHS = pytest.mark.parametrize("rows", [FEW, MANY], ids=["squaring", "table"])


def logs(alpha, S, y, rows, methods=METHODS, expm="uniformization"):
    model = md.PH(*padded(alpha, S, 30), expm=expm)
    return np.array([getattr(model, name)(np.resize(y, rows))[: len(y)] for name in methods])


def hard_error(case, rows, methods=METHODS, **options):
    found = logs(case["alpha"], case["S"], case["y"], rows, methods, **options)
    return error(found, np.array([case[name] for name in methods]))


@PATHS
def test_all_hard_cases(rows):
    assert sum(len(case[name]) for case in HARD for name in METHODS) == 210
    for case in HARD:
        assert hard_error(case, rows) < 1e-11, case["name"]


@PATHS
def test_random_stiff_sparse_generators(rows):
    rng = np.random.default_rng(rows)
    for phases in (2, 3, 4, 5, 6, 7):
        model = stiff_model(rng, phases, 5)
        assert error(logs(*model, rows), exact_logs(*model)) < 1e-11


@pytest.mark.parametrize("expm", ["pade", "jax", "ode"])
def test_other_back_ends_are_finite_and_close(expm):
    for case in HARD:
        # A short step that is accurate only in norm loses the early tail of a long series.
        long_series = case["name"].startswith("erlang 30")
        found = hard_error(case, FEW, ("log_prob", "log_cdf"), expm=expm)
        assert found < (1e-5 if long_series else 1e-11), case["name"]


@PATHS
def test_small_inputs_that_break_other_tools(rows):
    density, survival, _ = logs([1.0], [[-1.0]], [40.0, 1e6], rows)
    assert np.exp(survival[0]) == pytest.approx(4.248354255291589e-18, rel=1e-13, abs=0)
    assert density[1] == pytest.approx(-1e6, rel=1e-14)
    rates = np.array([1, 1 + 1e-8, 1 + 2e-8])
    series = np.diag(rates[:2], 1) - np.diag(rates)
    assert np.exp(logs([1, 0, 0], series, [1.0], rows)[1, 0]) == pytest.approx(0.9196986, abs=5e-8)


def test_small_inputs_of_the_other_methods():
    exponential = md.PH([1.0], [[-1.0]])
    assert exponential.hazard(40.0) == pytest.approx(1, rel=1e-13)
    assert exponential.quantile(1e-6) == pytest.approx(-np.log1p(-1e-6), rel=1e-12, abs=0)
    with pytest.raises(ValueError, match=r"alpha\[1\] is -1"):
        md.PH([2.0, -1.0], -np.eye(2))


@PATHS
@pytest.mark.parametrize("rate", [1e-300, 1e-150, 1e150, 1e300])
def test_the_unit_of_time_does_not_matter(rows, rate):
    times = np.array([1e-5, 1.0, 30.0, 1e5])
    density, survival, cdf = logs([1, 0], np.array([[-1, 1], [0, -1]]) * rate, times / rate, rows)
    assert error(density, np.log(rate) + np.log(times) - times) < 1e-13
    assert error(survival, np.log1p(times) - times) < 1e-13
    assert error(cdf, stats.gamma(2).logcdf(times)) < 1e-13


@PATHS
def test_a_bad_entry_spoils_only_itself(rows):
    found = logs([1.0], [[-1.0]], [np.nan, 1.0, -1.0, np.inf, 0.0, 1e300], rows)
    expected = [
        [np.nan, -1, -np.inf, -np.inf, 0, -1e300],
        [np.nan, -1, 0, -np.inf, 0, -1e300],
        [np.nan, np.log1p(-np.exp(-1)), -np.inf, 0, -np.inf, 0],
    ]
    np.testing.assert_allclose(found, expected, rtol=1e-13)


def test_the_longest_table_keeps_its_digits():
    rates, y = np.array([1e-3, 0.9]), np.linspace(0, 1100, 2001)
    found = md.PH([0.5, 0.5], -np.diag(rates)).log_prob(y)
    assert error(found, np.log(np.exp(-rates * y[:, None]) @ rates / 2)) < 1e-12


def test_a_series_of_a_hundred_phases():
    p, y = 100, np.resize([1e-3, 0.7, 1.0, 20.0, 100.0, 400.0, 3e3, 1e4], MANY)
    found = md.PH(np.eye(p)[0], np.eye(p, k=1) - np.eye(p)).log_prob(y)
    assert error(found, stats.gamma(p).logpdf(y)) < 1e-11


@PATHS
def test_counts_of_a_billion_and_chains_without_mixing(rows):
    def masses(S, y):
        return md.DPH([1.0, 0.0], S).log_prob(np.resize(y, rows))[: len(y)]

    y, leave = np.array([2, 3, 1000, 1e9, 1e15]), 2.0**-30
    expected = np.log(y - 1) + 2 * np.log(leave) + (y - 2) * np.log1p(-leave)
    assert error(masses([[1 - leave, leave], [0, 1 - leave]], y), expected) < 1e-13

    nilpotent = masses([[0, 0.25], [0, 0]], [0, 1, 1.5, 2, 3, 1e9])
    np.testing.assert_allclose(np.exp(nilpotent), [0, 0.75, 0, 0.25, 0, 0])
    assert nilpotent[-1] == -np.inf

    periodic = masses([[0, 1], [0.5, 0]], [1, 2, 3, 4, 1e9, 1e9 + 1])
    np.testing.assert_allclose(periodic, -np.log(2) * np.array([np.inf, 1, np.inf, 2, 5e8, np.inf]))


@PATHS
def test_a_phase_that_is_left_for_certain(rows):
    y = np.array([2, 3, 4, 10, 40, 5000])
    found = md.DPH([1.0, 0.0], [[0.7, 0.3], [0.0, 0.0]]).log_prob(np.resize(y, rows))[: len(y)]
    assert error(found, np.log(0.3) + (y - 2) * np.log(0.7)) < 1e-13


def test_random_chains_in_discrete_time_with_such_phases():
    rng, y = np.random.default_rng(5), np.array([1, 2, 3, 5, 8, 13, 34, 89])
    for _ in range(40):
        moves = rng.random((4, 5)) * (rng.random((4, 5)) < 0.4) + np.eye(4, 5, 1) / 4
        moves[rng.integers(4)] = np.eye(5)[4]
        moves, alpha = moves / moves.sum(1, keepdims=True), rng.dirichlet(np.ones(4))
        S, exits = moves[:, :4], moves[:, 4]
        wanted = [alpha @ np.linalg.matrix_power(S, k - 1) @ exits for k in y]
        np.testing.assert_allclose(md.DPH(alpha, S).prob(y), wanted, rtol=1e-12)


def test_narrow_intervals_keep_their_digits():
    rates, alpha = np.array([1e-3, 50.0]), np.array([0.25, 0.75])
    model = md.PH(alpha, -np.diag(rates))
    for low in (1e-9, 1.0, 30.0, 1e5):
        for high in (np.nextafter(low, np.inf), low * (1 + 1e-9), 2 * low):
            mass = alpha @ (np.exp(-rates * low) * -np.expm1(-rates * (high - low)))
            found = md.log_likelihood(model, np.full(MANY, low), upper=high) / MANY
            assert error(found, np.log(mass)) < 1e-12


@pytest.mark.parametrize("expm", ["pade", "jax", "ode"])
def test_a_back_end_reaches_the_likelihood_and_the_fit(expm):
    y = np.random.default_rng(0).gamma(2.0, 3.0, 100)
    start = md.PH.init(2, "erlang", expm=expm)
    result = md.fit(start, y, method="em")
    assert result.model.expm == expm
    best = stats.gamma(2, scale=y.mean() / 2).logpdf(y).sum()
    assert result.log_likelihood == pytest.approx(best, rel=1e-10)

    def program(model):
        return str(jax.make_jaxpr(md.log_likelihood)(model, y[:5]))

    assert program(start) != program(md.PH.init(2, "erlang"))


def test_a_long_series_far_in_the_tail():
    y = np.array([1e6, 1e8, 1e10])
    found = md.PH.hyper_erlang([30], [1.0], [1.0]).log_prob(y)
    np.testing.assert_allclose(found, stats.gamma.logpdf(y, 30), rtol=1e-14)
