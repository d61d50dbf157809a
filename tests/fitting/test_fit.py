"""`fit` against optima that are known, and what it keeps, refuses and reports."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize, stats
from support import compilations

import mdjax as md
from mdjax import _progress as progress
from mdjax.linalg.kernel import table_only
from mdjax.objective.sharding import _capacity
from mdjax.optimisers import loop

RNG = np.random.default_rng(0)
Y = RNG.weibull(1.7, 150) * 3
TWO_PEAKS = np.append(RNG.exponential(0.2, 60), RNG.gamma(3, 2, 90))
ONE = md.PH([1.0], [[-1.0]])


def em(model, y, steps=5, **options):
    return md.fit(model, y, method="em", tol=0, max_steps=steps, **options)


def incomplete(share):
    """Rows of each kind of censoring, truncated, with most weight on one kind."""
    kind = np.arange(len(Y)) % 4
    lower = np.choose(kind, [Y, Y * 0.8, 0 * Y, np.floor(Y * 2) / 2])
    upper = np.choose(kind, [Y, Y + np.inf, Y * 1.3, np.floor(Y * 2) / 2 + 0.5])
    weights = np.where(kind == share, 5.0, 1.0)
    return lower, {"upper": upper, "entry": lower * np.resize([0, 0.5, 0.8], len(Y))}, weights


def weibull_optimum(lower, upper, entry, weights):
    def loss(logs):
        law = stats.weibull_min(np.exp(logs[0]), scale=np.exp(logs[1]))
        terms = np.where(upper == lower, law.pdf(lower + 1e-300), law.sf(lower) - law.sf(upper))
        return -weights @ (np.log(terms) - law.logsf(entry))

    best = optimize.minimize(loss, [0.5, 1.0], method="Nelder-Mead", tol=1e-9)
    return -best.fun, np.exp(best.x[0])


@pytest.mark.parametrize("method", ["em", "lbfgs", optax.adam(0.05)], ids=["em", "lbfgs", "adam"])
def test_each_method_reaches_the_weibull_optimum_under_each_censoring(method):
    start = md.IPH(ONE, md.transforms.Weibull())
    for share in range(4):
        lower, bounds, weights = incomplete(share)
        value, shape = weibull_optimum(lower, **bounds, weights=weights)
        result = md.fit(start, lower, **bounds, weights=weights, method=method, tol=1e-11)
        assert result.converged
        assert np.diff(result.trace).min() > -1e-10
        assert result.log_likelihood == pytest.approx(value, abs=1e-6)
        assert result.model.transform.beta == pytest.approx(shape, rel=1e-3)


def test_an_optimiser_with_a_line_search_fits_censored_counts():
    counts, censored = np.ceil(Y), Y > 4
    result = md.fit(md.DPH.init(1), counts, censored=censored, method=optax.lbfgs())
    assert result.converged
    assert result.model.exit_vector[0] == pytest.approx((~censored).sum() / counts.sum())


def test_a_penalty_is_read_afresh_by_each_fit():
    def penalty(model):
        return -strength * model.S[0, 0]

    for strength in (10.0, 200.0):
        result = md.fit(ONE, Y, penalty=penalty, method="em", tol=1e-13)
        rate = len(Y) / (Y.sum() + strength)
        assert -result.model.S[0, 0] == pytest.approx(rate, rel=1e-5)
        assert result.log_likelihood == pytest.approx(len(Y) * np.log(rate) - rate * Y.sum())


def test_ties_are_merged_into_weights():
    values, counts = np.unique(np.ceil(TWO_PEAKS), return_counts=True)
    grouped = em(md.PH.init(3), values, weights=counts * 1000)
    with compilations() as events:
        repeated = em(md.PH.init(3), np.tile(np.ceil(TWO_PEAKS), 1000))
    assert not events
    assert repeated.num_observations == grouped.num_observations == 150_000
    np.testing.assert_allclose(repeated.model.S, grouped.model.S, rtol=1e-12)


@pytest.mark.parametrize("method", ["em", "lbfgs"])
def test_zeros_and_held_parameters_are_kept(method):
    def fitted(start, fixed=None):
        return md.fit(start, TWO_PEAKS, method=method, fixed=fixed, tol=0, max_steps=15)

    for structure, count in {"coxian": 5, "gcoxian": 7, "hyperexponential": 5}.items():
        start = md.PH.init(3, structure)
        result = fitted(start)
        assert result.num_parameters == count
        assert np.array_equal(result.model.S == 0, start.S == 0)
        assert np.array_equal(result.model.alpha == 0, start.alpha == 0)

    start = md.PH.init(3)
    np.testing.assert_allclose(fitted(start, "alpha").model.alpha, start.alpha, rtol=1e-15)
    np.testing.assert_array_equal(fitted(start, ["S"]).model.S, start.S)
    for mask in (np.eye(3, dtype=bool), np.eye(3, k=1, dtype=bool)):
        result = fitted(start, {"S": mask, "alpha": [True, False, False]})
        assert np.array_equal(result.model.S == start.S, mask)
        assert np.isclose(result.model.alpha, start.alpha, 1e-15, 0).tolist() == [
            True,
            False,
            False,
        ]
        assert result.trace[-1] > result.trace[0]
    nothing = fitted(start, ["alpha", "S"])
    assert nothing.num_parameters == 0
    assert nothing.log_likelihood == pytest.approx(nothing.trace[0])


def test_a_discrete_erlang_keeps_one_chance():
    counts = np.ceil(Y) + 2
    result = md.fit(md.DPH.init(3, "erlang"), counts, method="lbfgs")
    assert result.num_parameters == 1
    np.testing.assert_allclose(1 - np.diag(result.model.S), 3 / counts.mean(), rtol=1e-6)


def test_a_hyper_erlang_follows_the_em_of_a_gamma_mixture():
    shapes, weights, rates = np.array([1, 2]), np.array([0.3, 0.7]), np.array([2.0, 0.5])
    model = em(md.PH.hyper_erlang([1, 2], weights, rates), TWO_PEAKS).model
    for _ in range(5):
        shares = weights * stats.gamma.pdf(TWO_PEAKS[:, None], shapes, scale=1 / rates)
        shares /= shares.sum(1, keepdims=True)
        weights, rates = shares.mean(0), shapes * shares.sum(0) / (TWO_PEAKS @ shares)
    np.testing.assert_allclose(model.alpha, [*weights, 0], rtol=1e-12)
    np.testing.assert_allclose(-np.diag(model.S), rates[[0, 1, 1]], rtol=1e-12)


def test_zeros_in_the_data_are_an_atom():
    with pytest.warns(UserWarning, match="atom"):
        result = md.fit(ONE, [0, 1, 2], method="em")
    assert result.model.alpha[0] == pytest.approx(2 / 3)
    assert result.log_likelihood == pytest.approx(np.log(1 / 3) + 4 * np.log(2 / 3) - 2)


def test_the_atom_takes_nothing_from_held_entries():
    start, y = md.PH.init(3), np.append(TWO_PEAKS, np.zeros(10))
    with pytest.warns(UserWarning, match="atom"):
        model = em(start, y, fixed={"alpha": [True, False, False]}).model
    assert model.alpha[0] == pytest.approx(float(start.alpha[0]), rel=1e-14)
    assert model.alpha.sum() < 1
    with pytest.raises(ValueError, match="need an atom"):
        em(start, y, fixed="alpha")


@pytest.mark.parametrize("y", [[2.0], [2.0] * 9])
def test_one_value_gives_a_finite_fit_and_a_warning(y):
    with pytest.warns(UserWarning, match="one distinct value"):
        result = md.fit(md.PH.init(3, "coxian"), y, method="lbfgs")
    # No law of three phases is more concentrated than the Erlang.
    best = len(y) * stats.gamma(3, scale=2 / 3).logpdf(2.0)
    assert result.log_likelihood == pytest.approx(best, abs=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"y": []}, "y is empty"),
        ({"y": [1.0, np.nan]}, "y at row 1 is missing"),
        ({"y": [1.0, "two"]}, "y at row 1 is text"),
        ({"y": [1.0, -2.0]}, "y at row 1 is negative"),
        ({"y": [0.0, 0.0]}, "every value of y is zero"),
        ({"y": np.ones((2, 2))}, "needs one column"),
        ({"censored": [0, 2]}, "censored at row 1 is neither"),
        ({"censored": [True, True]}, "right-censored"),
        ({"upper": [1.0, 1.5]}, "upper at row 1 is below y"),
        ({"entry": [0.0, 3.0]}, "entry at row 1 is above y"),
        ({"weights": [1.0]}, "weights has length 1"),
        ({"model": md.DPH([1.0], [[0.5]]), "y": [1, 1.5]}, "starts at 1"),
        ({"model": md.PH}, "must be an mdjax model"),
        ({"model": md.PH([[1.0], [1.0]], [[-1.0]])}, "batch axes"),
        ({"method": "newton"}, "auto, em, lbfgs"),
        ({"method": optax.adam}, "optax optimiser such as"),
        ({"tol": -1}, "tol must be"),
        ({"max_steps": 2.5}, "max_steps must be a whole number"),
        ({"method": "em", "starts": 3}, "starts applies only"),
        ({"batch_size": 10}, "batch_size needs"),
        ({"method": "em", "batch_size": 0}, "batch_size must be at least 1"),
        ({"dtype": "float16"}, "dtype must be"),
        ({"dtype": "float32", "y": [1.0, 1e40]}, "y at row 1 is out of the range of float32"),
        ({"key": "seed"}, "key must be"),
        ({"compress": "yes"}, "compress must be"),
        ({"progress": "no"}, "progress must be"),
        ({"mesh": 4}, "mesh must be"),
        ({"penalty": 0.1}, "penalty must be .auto. or a function"),
        ({"penalty": lambda model: model.S**2}, "penalty must return one number"),
        ({"fixed": ["beta"]}, "the parameters are"),
        ({"fixed": iter(["S"])}, "fixed must be a list"),
        ({"fixed": {"S": [[1]]}}, "must be boolean"),
        ({"fixed": {"S": [True, False]}}, "has shape"),
    ],
)
def test_bad_input_is_refused_by_name(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        md.fit(**{"model": ONE, "y": [1.0, 2.0], **options})


def test_a_row_that_the_structure_cannot_give_is_named():
    with pytest.raises(ValueError, match=r"row 1 \(y = 2.0\) no probability"):
        md.fit(md.DPH.init(3, "erlang"), [5, 2, 4], method="lbfgs")


def test_fit_refuses_tracers():
    with pytest.raises(TypeError, match="cannot run under jit"):
        jax.jit(lambda y: md.fit(ONE, y))(jnp.ones(3))


def test_a_fit_that_stops_early_warns():
    with pytest.warns(UserWarning, match="did not converge in 3 steps"):
        result = md.fit(md.PH.init(3), TWO_PEAKS, method="em", max_steps=3)
    assert not result.converged
    assert len(result.trace) == 4


def interrupted_fit(line):
    """A fit that meets Ctrl-C at the given line of its loop, counted from the second burst."""
    counts = {"bursts": 0, "lines": 0}

    def trace(frame, event, _):
        if frame.f_code.co_filename != loop.__file__:
            return None
        counts["bursts"] += event == "call" and frame.f_code.co_name == "_burst"
        counts["lines"] += event == "line" and counts["bursts"] > 1
        if counts["lines"] == line:
            raise KeyboardInterrupt
        return trace

    before = sys.gettrace()
    sys.settrace(trace)
    try:
        return em(md.PH.init(3), TWO_PEAKS, 100_000)
    finally:
        sys.settrace(before)


def test_ctrl_c_leaves_a_consistent_best_model_wherever_it_lands():
    for line in range(1, 25):
        with pytest.warns(UserWarning, match="interrupted"):
            result = interrupted_fit(line)
        assert not result.converged and not table_only.value
        straight = em(md.PH.init(3), TWO_PEAKS, result.steps)
        np.testing.assert_array_equal(result.trace, straight.trace)
        np.testing.assert_array_equal(result.model.S, straight.model.S)


def test_the_bar_shows_when_asked_or_on_a_long_fit_in_a_terminal(capsys, monkeypatch):
    def shown(**options):
        em(md.PH.init(3), TWO_PEAKS, 100, **options)
        return "100/100" in capsys.readouterr().err

    assert shown(progress=True)
    monkeypatch.setattr(progress, "_PATIENCE", 0)
    assert not shown()
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert shown()
    assert not shown(progress=False)
    monkeypatch.setattr(progress, "_PATIENCE", np.inf)
    assert not shown()


def test_a_second_fit_compiles_nothing(own_folder):
    def fits(y, key, steps):
        start = md.PH.init(3, key=key)
        for method in ("em", "lbfgs"):
            md.fit(start, y, method=method, tol=0, max_steps=steps)
        options = {"method": optax.adam(0.02), "penalty": lambda model: model.alpha[0] ** 2}
        md.fit(start, y, tol=0, max_steps=steps, **options)

    with compilations() as events:
        fits(TWO_PEAKS, 0, 2)
    assert events
    with compilations() as events:
        fits(TWO_PEAKS[:131], 1, 20)
    assert not events


@pytest.mark.parametrize("x64", [False, True])
def test_a_search_compiles_its_loop_once_for_all_its_threads(x64):
    start = md.IPH(md.PH.init(1), md.transforms.Weibull())
    rows = {"y": Y, "entry": Y / 2} | ({"censored": Y > 4} if x64 else {})
    with jax.enable_x64(x64), compilations() as events:
        md.fit(start, **rows, starts=4)
    assert [event["fun_name"] for event in events].count("jit(_run_to)") <= 1


def test_lengths_in_one_band_share_a_program_and_skip_spare_rows():
    y = np.random.default_rng(0).uniform(1, 3, 22_528)
    md.fit(md.PH.init(1), y[:2817], method="em")
    with compilations() as events:
        for n in (2817, 5632, 9001, 22_528):
            result = md.fit(md.PH.init(1), y[:n], method="em")
            assert result.log_likelihood == pytest.approx(
                -n * (np.log(y[:n].mean()) + 1), rel=1e-12
            )
    assert not events


def test_wide_data_are_not_filled_up_eightfold():
    assert _capacity(200_000, 2) == 1_441_792
    assert _capacity(200_000, 100) == 360_448


def test_a_fit_is_in_float64_where_x64_is_off():
    with jax.enable_x64(False):
        result = md.fit(md.PH.init(1), Y, method="em")
        assert jnp.ones(1).dtype == np.float32
        assert result.model.log_prob(1.0).dtype == np.float32
    assert result.model.S.dtype == np.float64
    assert -result.model.S[0, 0] == pytest.approx(1 / Y.mean(), rel=1e-13)


@pytest.mark.parametrize("x64", [False, True])
def test_a_float32_fit_is_close_and_valid(x64):
    expected = em(md.PH.init(3), TWO_PEAKS, 50)
    with jax.enable_x64(x64):
        result = em(md.PH.init(3), TWO_PEAKS, 50, dtype="float32")
    model = result.model
    assert result.trace[-1] == np.float32(result.trace[-1])
    assert result.log_likelihood == pytest.approx(expected.log_likelihood, rel=1e-5)
    np.testing.assert_allclose(model.S, expected.model.S, rtol=1e-3)
    assert model.S.dtype == (np.float64 if x64 else np.float32)
    assert abs(np.sum(np.array(model.alpha)) - 1) < 4 * np.finfo(model.S.dtype).eps


@pytest.mark.parametrize("method", ["em", optax.adam(0.02)], ids=["em", "adam"])
def test_batches_come_near_the_optimum_beside_a_heavy_tie(method):
    positive = np.random.default_rng(2).weibull(1.7, 2500) * 3
    y = np.append(positive, np.zeros(2500))
    shape, _, scale = stats.weibull_min.fit(positive, floc=0)
    best = stats.weibull_min.logpdf(positive, shape, scale=scale).sum() + len(y) * np.log(0.5)
    with pytest.warns(UserWarning, match="atom"):
        result = md.fit(md.IPH(ONE, md.transforms.Weibull()), y, method=method, batch_size=64)
    assert result.converged
    assert best - 0.5 < result.log_likelihood < best + 1e-4
