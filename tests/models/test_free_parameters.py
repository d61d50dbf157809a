"""The map between a model and one unconstrained vector."""

import itertools

import jax
import numpy as np
import pytest

import mdjax as md
from mdjax.models.base.free_parameters import count_free, free_parameters

T = md.transforms

MODELS = {
    "general": (md.PH.init(3), 11),
    "no exit from the first phase": (md.PH([0.5, 0.5], [[-2.0, 2.0], [1.0, -3.0]]), 4),
    "atom": (md.PH([0.5, 0.25], [[-2.0, 1.0], [0.0, -3.0]]), 5),
    "hyper-Erlang": (md.PH.hyper_erlang([1, 2]), 3),
    "discrete Erlang": (md.DPH.init(3, "erlang"), 1),
    "certain steps": (md.DPH([1.0, 0.0], [[0.0, 1.0], [0.0, 0.0]]), 0),
    "GEV": (md.IPH(md.PH.init(3, "coxian"), md.transforms.GEV(-1.0, 2.0, 0.1)), 8),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_vector_restores_the_model_and_any_other_keeps_its_structure(name):
    model, count = MODELS[name]
    vector, restore = md.to_unconstrained(model)
    assert vector.shape == (count,)
    draws = np.random.default_rng(0).normal(size=(4, count)) * np.array([[0], [1], [30], [1e4]])
    restored = jax.jit(jax.vmap(restore))(vector + draws)
    np.testing.assert_allclose(restored.alpha[0], model.alpha, rtol=1e-14)
    np.testing.assert_allclose(restored.S[0], model.S, rtol=1e-14)

    base, moved = (getattr(m, "ph", m) for m in (model, restored))
    for field in ("alpha", "S", "exit_vector"):
        values = np.array(getattr(moved, field))
        assert np.isfinite(values).all()
        assert np.all((values == 0) == (np.array(getattr(base, field)) == 0))
    discrete, S = isinstance(model, md.DPH), np.array(moved.S)
    assert np.all(
        np.abs(S.sum(-1) + moved.exit_vector - discrete) <= 1e-14 * np.abs(S).max(-1) + 1e-15
    )
    assert np.allclose(np.sum(moved.alpha, -1), 1) == (name != "atom")
    if name == "hyper-Erlang":
        np.testing.assert_array_equal(S[:, 1, 1], S[:, 2, 2])


def test_a_concrete_model_can_be_opened_inside_jit_but_a_traced_one_cannot():
    model = MODELS["GEV"][0]

    def total_rate(shift):
        vector, restore = md.to_unconstrained(model, fixed=["transform"])
        moved = restore(vector + shift)
        return -moved.S.trace(), moved.transform.sigma

    (total, sigma), (slope, _) = jax.jit(lambda x: jax.jvp(total_rate, (x,), (1.0,)))(np.log(2))
    assert total == pytest.approx(-2 * np.trace(model.S))
    assert slope == pytest.approx(total)
    assert sigma == 2
    with pytest.raises(TypeError, match="concrete model"):
        jax.jit(lambda model: md.to_unconstrained(model)[0])(model)


def test_a_vector_of_the_wrong_length_is_refused():
    with pytest.raises(ValueError, match="has 11 free parameters"):
        md.to_unconstrained(MODELS["general"][0])[1](np.zeros(3))


@pytest.mark.parametrize(
    "transform",
    [
        T.Pareto(),
        T.Weibull(),
        T.Lognormal(),
        T.Loglogistic(),
        T.Gompertz(),
        T.GEV(0, 2, 0.2),
        T.GEV(),
    ],
    ids=repr,
)
def test_the_count_is_the_rank_of_the_map_from_parameters_to_laws(transform):
    model, y = md.IPH(md.PH([1.0], [[-2.0]]), transform), np.linspace(0.3, 3, 8)
    vector, restore = md.to_unconstrained(model)
    names = [name for name in free_parameters(model) if name != "alpha"]

    def cumulative_hazard(vector):
        moved = restore(vector)
        return moved.S[0, 0] * moved.transform.to_time(y)

    slopes = np.array(jax.jit(jax.jacfwd(cumulative_hazard))(vector))
    for free in itertools.product([True, False], repeat=len(names)):
        fixed = [name for name, moves in zip(names, free, strict=True) if not moves]
        rank = np.linalg.matrix_rank(slopes * free, 1e-9)
        # At a free xi of zero the rank falls for that one value alone.
        if getattr(transform, "xi", 1) != 0 or "transform.xi" in fixed:
            assert count_free(free_parameters(model, fixed)) == rank, fixed


def test_each_chain_repeats_its_own_scale():
    model = md.MIPH(md.MPH.init(2, variables=3), [T.GEV(), T.Pareto(), T.GEV()])
    assert count_free(free_parameters(model)) == 1 + 3 * 4 + 7 - 2
    # One held rate pins the scale, and is itself no longer counted.
    pinned = {"S.2": np.eye(2, k=1, dtype=bool)}
    assert count_free(free_parameters(model, pinned)) == 1 + 3 * 4 + 7 - 2
    assert count_free(free_parameters(model, ["transforms.0.sigma"])) == 1 + 3 * 4 + 6 - 1


def test_a_transform_inside_another_keeps_its_parameters_positive():
    base = md.IPH(md.PH.init(1), T.Pareto(2.0))
    vector, restore = md.to_unconstrained(md.ProportionalIntensities(base, [0.5]).given([1.0]))
    assert all(float(x) > 0 for x in jax.tree.leaves(restore(vector - 10).transform.inner))
