"""A model made in float64 stays right where JAX is set to float32."""

import jax
import numpy as np
import pytest
from scipy import stats

import mdjax as md
from mdjax.numpyro import MatrixDistribution

LEAK = 2.0**-30
CYCLE = [[-1.0, 1.0], [1.0, -1 - LEAK]]


def test_a_fit_to_large_counts_keeps_its_slow_exit():
    y = np.ceil(np.random.default_rng(0).gamma(2.0, 1.5, 50) * 1e7)
    with jax.enable_x64(False):
        model = md.fit(md.DPH.init(1), y, method="em").model
        assert model.mean() == pytest.approx(y.mean(), rel=1e-5)
        assert model.cdf(3e7) == pytest.approx(-np.expm1(-3e7 / y.mean()), rel=1e-5)
        assert model.exit_vector[0] == pytest.approx(1 / y.mean(), rel=1e-5)
        stepped = md.em_step(md.em_step(model, y), y)
        assert stepped.mean() == pytest.approx(y.mean(), rel=1e-4)


@pytest.mark.parametrize(
    ("build", "mean"),
    [
        (lambda: md.PH([0, 1], CYCLE), 2 / LEAK),
        (lambda: md.MPH([0, 1], [CYCLE, -np.eye(2)]), [2 / LEAK, 1]),
        (lambda: md.BivPH([1], [[-1]], [[0, 1]], CYCLE), [1, 2 / LEAK]),
        (lambda: md.MPHStar([0, 1], CYCLE, np.eye(2)), [1 / LEAK, 1 / LEAK]),
    ],
    ids=["PH", "MPH", "BivPH", "MPHStar"],
)
def test_a_loaded_stiff_cycle_keeps_its_leak(tmp_path, build, mean):
    md.save(build(), tmp_path / "model.json")
    with jax.enable_x64(False):
        np.testing.assert_allclose(md.load(tmp_path / "model.json").mean(), mean, rtol=1e-5)


def test_a_loaded_model_keeps_a_tiny_atom(tmp_path):
    md.save(md.PH([1 - LEAK], [[-1.0]]), tmp_path / "model.json")
    with jax.enable_x64(False):
        assert md.load(tmp_path / "model.json").prob(0.0) == pytest.approx(LEAK, rel=1e-5)


def test_a_slow_fit_is_still_a_plain_model():
    with jax.enable_x64(False):
        start = md.DPH.init(1)
        fitted = md.fit(start, [1000, 1100, 1200], method="em").model
        assert jax.tree.structure(fitted) == jax.tree.structure(start)
        slope = jax.grad(lambda model: model.log_prob(1.0))(fitted).S
        assert slope[0, 0] == pytest.approx(-1100, rel=1e-3)


def test_a_model_that_stores_its_exits_can_be_scanned():
    vector, restore = md.to_unconstrained(md.DPH.init(1))
    last, _ = jax.lax.scan(lambda m, _: (md.em_step(m, [1, 7]), None), restore(vector), length=2)
    assert last.mean() == pytest.approx(4, rel=1e-12)


def test_a_transform_that_float32_cannot_hold_is_refused():
    with jax.enable_x64(False), pytest.raises(ValueError, match=r"beta is 1e\+50, which float32"):
        md.transforms.Pareto(1e50)


RATE = 1e-60
TIMES = np.array([5e19, 2e20])


@pytest.fixture
def weibull():
    """Erlang times of a rate that float32 lacks, cubed: values near 1e20. x64 is off."""
    erlang = md.PH([1.0, 0.0], RATE * np.array([[-1.0, 1.0], [0.0, -1.0]]))
    model = jax.device_get(md.IPH(erlang, md.transforms.Weibull(3.0)))
    with jax.enable_x64(False):
        yield model


EXACT = stats.gengamma(2, 3, scale=1e20)


def test_methods_compute_in_float64(weibull):
    for found, expected in [
        (weibull.quantile(0.5), EXACT.median()),
        (weibull.mean(), EXACT.mean()),
        (weibull.log_prob(TIMES), EXACT.logpdf(TIMES)),
        (md.log_likelihood(weibull, TIMES), EXACT.logpdf(TIMES).sum()),
        (MatrixDistribution(weibull).log_prob(TIMES), EXACT.logpdf(TIMES)),
    ]:
        assert isinstance(found, jax.Array) and found.dtype == np.float32
        np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_what_float32_cannot_hold_stays_in_float64(weibull):
    np.testing.assert_allclose(weibull.ph.mean(), 2 / RATE, rtol=1e-12)
    np.testing.assert_allclose(weibull.ph.exit_vector, [0, RATE], rtol=1e-12)
    np.testing.assert_allclose(weibull.ph.log_prob(1 / RATE), np.log(RATE) - 1, rtol=1e-6)
    np.testing.assert_allclose((weibull.ph * 1e50).mean(), 2e50 / RATE, rtol=1e-12)
    least = md.minimum(weibull, weibull)
    assert isinstance(least.S, np.ndarray)
    np.testing.assert_allclose(least.ph.mean(), 1.25 / RATE, rtol=1e-12)


def test_rounding_in_a_float32_operand_is_not_read_as_an_exit_or_an_atom(weibull):
    single = md.PH([0.1, 0.2, 0.7], [[-0.3, 0.1, 0.2], [0, -1, 0], [0, 0, -1]])
    both = md.mixture([weibull.ph, single], [0.5, 0.5])
    assert both.exit_vector[2] == 0 and both.cdf(0.0) == 0


def test_a_closed_over_model_keeps_float64_under_transformations(weibull):
    def log_survival(x):
        regression = md.ProportionalIntensities(weibull, [1.0])
        return regression.given(x[None]).log_survival(1e20)

    x = np.array([0.0, 1.0])
    value, slope = jax.jit(jax.vmap(jax.value_and_grad(log_survival)))(x)
    time = np.exp(x)
    np.testing.assert_allclose(value, np.log1p(time) - time, rtol=1e-5)
    np.testing.assert_allclose(slope, -(time**2) / (1 + time), rtol=1e-5)
    draws = jax.jit(lambda key: weibull.sample(key, 500))(jax.random.key(0))
    assert stats.kstest(np.asarray(draws, float), EXACT.cdf).pvalue > 1e-3


def test_counts_are_drawn_as_integers():
    model = jax.device_get(md.DPH([1.0, 0.0], [[0.0, 1.0], [0.0, 0.0]]))
    with jax.enable_x64(False):
        for sample in (model.sample, jax.jit(model.sample)):
            draw = sample(jax.random.key(0))
            assert draw.dtype == np.int32 and draw == 2


def test_a_model_from_before_x64_was_turned_on():
    with jax.enable_x64(False):
        law = md.PH([1.0], [[-0.5]])
    np.testing.assert_allclose(law.quantile(0.75), 2 * np.log(4), rtol=1e-6)
    np.testing.assert_allclose(md.MixedPoisson(law).cdf(1), 1 - (2 / 3) ** 2, rtol=1e-6)
