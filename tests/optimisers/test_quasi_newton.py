"""The limited-memory direction, against optax's recursion."""

import jax
import numpy as np
import optax

from mdjax.optimisers.quasi_newton import QuasiNewton, _recall


def test_the_compact_form_gives_the_direction_of_the_recursion():
    rng = np.random.default_rng(0)
    root, scale = rng.normal(size=(50, 80)), rng.uniform(0.1, 10, 50)
    points = rng.normal(size=(40, 50))  # more steps than the history holds
    gradients = -points @ root @ root.T
    peer, history = optax.scale_by_lbfgs(30), QuasiNewton(0, dense=False)._blank(scale)
    update, recall = jax.jit(peer.update), jax.jit(_recall)
    state = update(-scale * gradients[0], peer.init(scale), points[0] / scale)[1]
    for k in range(1, len(points)):
        step, change = points[k] - points[k - 1], gradients[k - 1] - gradients[k]
        history, found = recall(history, step, change, gradients[k])
        wanted, state = update(-scale * gradients[k], state, points[k] / scale)
        np.testing.assert_allclose(found, -scale * wanted, rtol=1e-7, atol=1e-10)
