"""A model made in float64 stays right where JAX is set to float32."""

import jax
import numpy as np
import pytest

import mdjax as md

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
