"""A member of a batch is the model that was put into it."""

import families
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mdjax as md


@pytest.mark.parametrize("name", [*families.BUILDERS, *families.LAYERED])
def test_members_of_a_stack(name):
    # As many members as phases, so that no shape tells which axis is which.
    models = [families.build(name, alpha) for alpha in ([0.6, 0.4], [0.1, 0.8])]
    models = [model._with({k: p.value for k, p in model._parameters().items()}) for model in models]
    batch = jax.tree.map(lambda *x: np.stack(x), *models)
    for model, member in zip(models, batch, strict=True):
        assert jax.tree.all(jax.tree.map(np.array_equal, model, member))


def test_axes_that_only_some_arrays_have():
    rates, x = np.array([1.0, 2.0]), np.array([0.0, 1.0, 2.0])
    laws = md.ProportionalIntensities(md.PH([1.0], -rates[:, None, None]), [1.0])
    laws, means = laws.given(x[:, None, None]), 1 / np.outer(np.exp(x), rates)
    for index in (-1, (2, 0), np.s_[:, 1], np.s_[..., ::-1], [2, 0], x > 0, np.s_[0, None]):
        assert_allclose(laws[index].mean(), means[index], rtol=1e-9, strict=True)
    assert_allclose(jax.jit(lambda i: laws[i, 1].mean())(2), means[2, 1], rtol=1e-9)
    with pytest.raises(IndexError, match=r"batch axes \(3, 2\)"):
        laws[3]
    with pytest.raises(TypeError, match="no batch axes"):
        laws[0, 0][0]


def test_a_traced_index_loses_no_rate():
    batch = jax.device_get(md.PH([1.0], [[[-1.0]], [[-1e-60]]]))
    with jax.enable_x64(False), pytest.raises(ValueError, match="range of float32"):
        jax.vmap(lambda i: batch[i].mean())(np.arange(2))
