"""Many rows beyond the table, where the kernel interpolates."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact import error, exact_logs, padded, stiff_model
from scipy.special import logsumexp

import mdjax as md
from mdjax.linalg.chain import Chain
from mdjax.linalg.step import prepare
from mdjax.linalg.tables import panels

ROWS = 6000


def test_stiff_models_against_mpmath():
    rng = np.random.default_rng(0)
    for phases in (2, 3, 4, 5):
        alpha, S, times = stiff_model(rng, phases, 6)
        y = np.concatenate([times, np.geomspace(times.min(), times.max(), ROWS - 6)])
        model = md.PH(*padded(alpha, S, 5))
        found = [model.log_prob(y)[:6], model.log_survival(y)[:6]]
        assert error(found, exact_logs(alpha, S, times)[:2]) < 1e-11


@pytest.mark.parametrize(("x64", "tolerance"), [(True, 1e-12), (False, 2e-5)])
def test_a_sharp_change_of_phase_is_noticed(x64, tolerance):
    # The slow phase takes over within a small part of one panel.
    rare = 1e-100 if x64 else 1e-25
    alpha, rates = np.array([0.5, 0.5, rare]), np.array([4096.0, 1.0, 0.125])
    y = np.geomspace(0.3, 1e6, ROWS).astype(np.float32).astype(float)
    wanted = logsumexp(np.log(alpha * rates) - rates * y[:, None], 1)

    @jax.jit
    def trusted(S, y):
        step = prepare(Chain(S, -S.sum(1)[:, None], "uniformization"), -S.sum(1)[None, :, None])
        return panels.log_paths(jnp.asarray(alpha), [[step]], [[(y, None)]], y > 0)[1]

    with jax.enable_x64(x64):
        assert error(md.PH(alpha, -np.diag(rates)).log_prob(y), wanted) < tolerance
        assert 0.8 < trusted(-np.diag(rates), y).mean() < 1


def test_gradients_of_two_censored_margins():
    rng = np.random.default_rng(1)
    y, censored = 10 ** rng.uniform(-1, 4, (ROWS, 2)), rng.random((ROWS, 2)) < 0.3
    point = np.array([0.3, 0.7]), np.array([[900.0, 0.02], [0.5, 3000.0]]), y

    def found(alpha, rates, y):
        model = md.MPH(alpha, [-jnp.diag(row) for row in rates])
        return md.log_likelihood(model, y, censored=censored)

    def wanted(alpha, rates, y):
        logs = jnp.where(censored[..., None], 0, jnp.log(rates)) - rates * y[..., None]
        return jax.nn.logsumexp(jnp.log(alpha) + logs.sum(1), 1).sum()

    results = [jax.jit(jax.value_and_grad(f, (0, 1, 2)))(*point) for f in (found, wanted)]
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-8, atol=1e-9), *results)
