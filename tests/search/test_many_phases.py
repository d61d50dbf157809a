"""Structured starts and the choice of shapes. benchmarks/phases.py has them on real data."""

import jax
import numpy as np
import pytest
from scipy import linalg, optimize, stats

import mdjax as md
from mdjax.search import canonical, erlangs
from mdjax.search.cells import Cells
from mdjax.search.erlangs import Mixture

TRUTH = Mixture(np.array([0.4, 0.6]), np.array([2, 10]), np.array([1.0, 8.0]))


def mixed(method, mixture, y):
    law = stats.gamma(mixture.shapes, scale=1 / mixture.rates)
    return getattr(law, method)(y[:, None]) @ mixture.weights


def drawn(count):
    rng = np.random.default_rng(0)
    part = rng.choice(2, count, p=TRUTH.weights)
    return rng.gamma(TRUTH.shapes[part], 1 / TRUTH.rates[part])


@pytest.mark.parametrize("rates", [[30.0, 0.5, 2.0], [2.0, 2.0, 1e4]])
def test_every_form_of_a_mixture_has_its_density(rates):
    shapes, y = np.array([4, 1, 3]), np.array([1e-3, 0.1, 1.0, 9.0])
    mixture = Mixture(np.array([0.2, 0.3, 0.5]), shapes, shapes / rates)
    apart = canonical.side_by_side(mixture, 10)
    row = canonical.coxian(apart)
    reverse = canonical.backwards(row)
    assert row.start[0] == 1 and (reverse.onward[:-1] == 1).all()
    for form in (apart, row, reverse):
        moves = form.shares() * form.rates[:, None]
        assert (moves >= 0).all()
        S = moves[:, :-1] - np.diag(form.rates)
        density = form.start @ linalg.expm(S * y[:, None, None]) @ moves[:, -1]
        np.testing.assert_allclose(density, mixed("pdf", mixture, y), 1e-7)


@pytest.mark.parametrize("seen", ["exactly", "in intervals", "censored", "truncated"])
def test_the_true_shapes_are_found_however_the_rows_are_seen(seen):
    low = high = drawn(20_000)
    entry, limit = np.zeros(len(low)), np.random.default_rng(1).exponential(8, len(low))
    if seen == "in intervals":
        low, high = np.floor(2 * low) / 2, np.floor(2 * low) / 2 + 0.5
    elif seen == "censored":
        low, high = np.minimum(low, limit), np.where(low > limit, np.inf, low)
    elif seen == "truncated":
        low, high, entry = (x[low > limit / 8] for x in (low, high, limit / 8))
    cells = Cells(low, high, entry, np.ones(len(low)), 12)
    best = erlangs.with_any_shapes(cells, 12, np.random.default_rng(0))[0]
    best = best.at(best.means.argsort())
    assert best.shapes.tolist() == [2, 10]
    np.testing.assert_allclose([best.weights, best.means], [TRUTH.weights, TRUTH.means], 0.05)


def test_a_row_of_phases_serves_a_narrow_bulk_and_a_far_tail():
    rng, shapes = np.random.default_rng(0), [8, 24]
    far = rng.random(1000) < 0.04
    y = rng.gamma(np.where(far, 1, rng.choice(shapes, 1000)), np.where(far, 300, 1))
    truth = Mixture(np.array([0.48, 0.48, 0.04]), np.array([*shapes, 1]), np.array([*shapes, 300]))
    row = canonical.stopped(*erlangs.in_series(Cells(y, y, 0 * y, np.ones(1000), 30), 30)[0])
    moves = row.shares() * row.rates[:, None]
    S = moves[:, :-1] - np.diag(row.rates)
    density = row.start @ linalg.expm(S * y[:, None, None]) @ moves[:, -1]
    assert np.log(density / mixed("pdf", truth, y)).sum() > -20


def test_many_phases_start_from_an_erlang_law_that_suits_narrow_intervals():
    low = np.floor(np.random.default_rng(0).gamma(40, 2e5, 200) / 1e5) * 1e5

    def loss(log_scale):
        erlang = stats.gamma(12, scale=np.exp(log_scale))
        return -np.log(erlang.cdf(low + 1e5) - erlang.cdf(low)).sum()

    best = -optimize.minimize_scalar(loss, bounds=(13, 14)).fun
    start = md.PH.init(12, "coxian")
    with pytest.warns(UserWarning):  # of the few steps
        result = md.fit(start, low, upper=low + 1e5, starts=3, max_steps=10)
    assert result.log_likelihood == pytest.approx(best, abs=0.05)
    np.testing.assert_array_equal(result.model.S == 0, start.S == 0)


def test_fit_chooses_shapes_and_keeps_one_rate_in_each():
    y = drawn(300)
    with jax.enable_x64(False):
        result = md.fit(md.PH.init(12, "erlang"), y * 1e-7, shapes="auto")
    alpha, rates = np.asarray(result.model.alpha), -np.diagonal(result.model.S) * 1e-7
    first = np.flatnonzero(alpha)
    shapes = np.diff(first, append=len(alpha))
    found = Mixture(alpha[first], shapes, shapes / rates[first])
    value = result.log_likelihood + len(y) * np.log(1e-7)
    assert result.converged and len(alpha) <= 12 and result.num_parameters == 2 * len(first) - 1
    assert value == pytest.approx(np.log(mixed("pdf", found, y)).sum())
    assert value >= np.log(mixed("pdf", TRUTH, y)).sum()


@pytest.mark.parametrize(
    ("start", "keywords", "cause"),
    [
        (md.PH.init(3), {"shapes": "auto"}, "Erlang or hyper-Erlang PH"),
        (md.DPH.init(3, "erlang"), {"shapes": "auto"}, "Erlang or hyper-Erlang PH"),
        (md.PH.init(3, "erlang"), {"shapes": [1, 2]}, "md.PH.hyper_erlang"),
        (md.PH.init(3, "erlang"), {"shapes": "auto", "fixed": "alpha"}, "none can be fixed"),
    ],
)
def test_shapes_are_refused_where_they_mean_nothing(start, keywords, cause):
    with pytest.raises(ValueError, match=cause):
        md.fit(start, [1, 2, 3], **keywords)
