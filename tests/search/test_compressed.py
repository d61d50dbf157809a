"""Fits on compressed points give the likelihood and the optimum of all the rows."""

import jax
import numpy as np
import pytest
from scipy import optimize, special, stats
from support import compilations

import mdjax as md
from mdjax.data.compression import panels
from mdjax.search import compressed, multistart
from mdjax.search.explorer import Explorer

START = md.IPH(md.PH.init(2, "hyperexponential"), md.transforms.Weibull())
RNG = np.random.default_rng(0)


def two_modes(n):
    return RNG.weibull(12, n) * np.where(np.arange(n) % 3, 1e4, 1.6e4)


def true_value(model, y):
    beta, unit = float(model.transform.beta), model.transform.scale or 1.0
    scales = unit * (-np.diagonal(model.S)) ** (-1 / beta)
    terms = stats.weibull_min.logpdf(y[:, None], beta, scale=scales)
    return special.logsumexp(terms, 1, b=np.asarray(model.alpha)).sum()


FEW = two_modes(340)


@pytest.fixture(scope="module")
def exact():
    return md.fit(START, FEW, starts=8, compress=False)


@pytest.fixture
def checks(monkeypatch):
    """The number of points at each check, and what the check found."""
    found, gap = [], compressed._gap

    def recorded(run, points, data):
        found.append((len(points.y), gap(run, points, data)))
        return found[-1][1]

    monkeypatch.setattr(compressed, "_gap", recorded)
    return found


@pytest.fixture
def compiled_loop(checks):
    """A fit of all of a few rows just now, since programs may be dropped between tests."""
    md.fit(START, FEW, starts=2, compress=False)


@pytest.mark.parametrize("n", [1000, 9000])
def test_more_rows_compile_nothing_more(exact, checks, compiled_loop, n):
    y = two_modes(n)
    with compilations() as events:
        result = md.fit(START, y, starts=8)
    assert not events and checks[0][0] <= 352
    assert result.converged and result.num_observations == len(result._data.y) == n
    assert result.log_likelihood == pytest.approx(true_value(result.model, y), abs=1e-7)
    assert result.log_likelihood > true_value(exact.model, y)


def test_large_data_and_a_heavy_tie(exact, checks):
    y = np.append(two_modes(60_000), np.full(20_000, 9e3))
    result = md.fit(START, y, starts=8)
    assert checks[-1][0] <= 352 and result.converged
    assert result.log_likelihood == pytest.approx(true_value(result.model, y), abs=1e-6)
    for factor in (0.999, 1.001):
        moved = md.IPH(md.PH(result.model.alpha, factor * result.model.S), result.model.transform)
        assert true_value(moved, y) < result.log_likelihood


@pytest.fixture
def explored(monkeypatch):
    """The number of points that each search explored on."""
    found = []

    def recorded(problem, *rest):
        found.append(int(problem.rows))
        return Explorer(problem, *rest)

    monkeypatch.setattr(multistart, "Explorer", recorded)
    return found


def test_many_censored_rows_are_explored_on_one_piece_and_passed_over_once(checks, explored):
    rng = np.random.default_rng(1)
    x, limit = rng.pareto(1.5, 100_000), rng.exponential(7.0, 100_000)
    y, censored = np.minimum(x, limit), x > limit
    result = md.fit(md.IPH(md.PH.init(1), md.transforms.Pareto()), y, censored=censored)

    def profile(log_scale):
        times, events = np.log1p(y / np.exp(log_scale)), np.sum(~censored)
        return events * (np.log(times.sum() / events) + 1 + log_scale) + times[~censored].sum()

    assert len(explored) == len(checks) == 1 and explored[0] <= 120 < checks[0][0] <= 240
    assert result.converged
    assert result.log_likelihood == pytest.approx(-optimize.minimize_scalar(profile).fun, abs=1e-3)


def test_a_search_of_many_rows_ends_once_its_best_value_is_confirmed(exact):
    y = two_modes(300)
    few, many = md.fit(START, y), md.fit(START, y, weights=100.0)
    assert many.starts < few.starts and many.starts_at_best >= 8
    assert many.log_likelihood == pytest.approx(100 * true_value(few.model, y), abs=1e-3)
    assert md.fit(START, y, weights=100.0, starts=40).starts == 40


def test_a_search_that_one_piece_misleads_begins_again_on_all_points(exact, explored, monkeypatch):
    even = panels.Panels.even
    monkeypatch.setattr(panels.Panels, "even", lambda line, size: even(line, 0))
    y = two_modes(30_000)
    result = md.fit(START, y, starts=8)
    assert explored[0] < 30 and 120 < explored[1] <= 240 and result.converged
    assert result.log_likelihood == pytest.approx(true_value(result.model, y), abs=1e-6)
    assert result.log_likelihood > true_value(exact.model, y)


@pytest.fixture
def coarse(monkeypatch):
    """One panel for all the rows, which are few enough to need no other program."""
    monkeypatch.setattr(panels.Line, "need", lambda self, start, stop: np.zeros(len(start)))
    monkeypatch.setattr(compressed, "_BAND", 300)


@pytest.mark.parametrize("rounds, misled", [(4, 0.0), (4, np.inf), (1, np.inf)])
def test_points_that_lie_are_found_out(exact, checks, coarse, monkeypatch, rounds, misled):
    monkeypatch.setattr(compressed, "_ROUNDS", rounds)
    monkeypatch.setattr(compressed, "_MISLED", misled)
    result = md.fit(START, FEW, starts=8)
    assert checks[0][0] == 10 and abs(checks[0][1]) > 0.1
    assert rounds == 1 or 10 < checks[-1][0] < 300
    assert result.log_likelihood == pytest.approx(true_value(result.model, FEW), abs=1e-8)
    assert result.log_likelihood == pytest.approx(exact.log_likelihood, abs=1e-5)


def test_a_search_begins_on_few_points_and_takes_more_with_the_same_program(
    checks, compiled_loop, monkeypatch
):
    monkeypatch.setattr(compressed, "_allowed", lambda run: 0.0 if len(checks) < 1 else 1e-5)
    y = two_modes(5000)
    with compilations() as events:
        result = md.fit(START, y, starts=8)
    assert not events and checks[0][0] <= 120 < 240 < checks[-1][0] <= 352
    assert result.log_likelihood == pytest.approx(true_value(result.model, y), abs=1e-7)


@pytest.mark.parametrize("n", [119, 120, 121, 240, 241, 352])
def test_every_row_counts_once_whatever_the_number_of_pieces(exact, n):
    y = two_modes(n)
    result = md.fit(START, y, starts=2, compress=False)
    assert result.log_likelihood == pytest.approx(true_value(result.model, y), abs=1e-8)


def test_an_interrupt_still_reports_the_likelihood_of_all_rows(exact, coarse, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(compressed, "_again", interrupt)
    with pytest.warns(UserWarning, match="interrupted"):
        result = md.fit(START, FEW, starts=8)
    assert result.log_likelihood == pytest.approx(true_value(result.model, FEW), abs=1e-8)


def test_a_penalty_with_censoring_truncation_and_cells_and_x64_off(checks):
    n = 3000
    x, entry, censored = RNG.integers(0, 2, n), RNG.uniform(0, 500, n), RNG.random(n) < 0.3
    y = entry + RNG.exponential(300 * (1 + x))
    rows = {"covariates": x, "entry": entry, "censored": censored}
    start = md.ProportionalIntensities(md.PH.init(1))
    with jax.enable_x64(False):
        result = md.fit(start, y, **rows, starts=1, penalty=lambda m: 0 * m.coefficients[0] + 7)
    events, exposure = np.bincount(x, ~censored), np.bincount(x, y - entry)
    assert len(checks) == 1
    assert result.log_likelihood == pytest.approx(
        events @ (np.log(events / exposure) - 1), abs=1e-6
    )


def test_a_single_climb_is_compressed_unless_its_steps_are_asked_for(checks, monkeypatch):
    monkeypatch.setattr(compressed, "_MANY", 300)
    y, start = RNG.gamma(0.5, size=340), md.PH([0.5, 0.5], np.diag([-1.0, -5.0]))
    plain = md.fit(start, y, method="em", tol=0, max_steps=5)
    assert not checks
    result = md.fit(start, y, method="em")
    assert len(checks) == 1 and result.converged
    np.testing.assert_allclose(result.trace[:6], plain.trace, rtol=1e-11)
