"""Train a neural gate and a phase-type matrix together, with a training loop of your own.

The simulated durations are short inside a disc of the covariate plane and long outside it, a split
that a linear gate cannot draw. Both gates are scored on rows that they have not seen.

Usage: python examples/neural_gate.py [--steps 1500]
"""

import argparse
from typing import Any

import equinox as eqx
import jax
import numpy as np
import optax

import mdjax as md

ROWS, BATCH = 4000, 256
S = np.array([[-8.0, 0.0, 0.0], [0.0, -1.0, 1.0], [0.0, 0.0, -1.0]])


def simulate(seed: int) -> tuple[jax.Array, np.ndarray, float]:
    """Durations, their covariates, and the true model's log score per row."""
    x = np.random.default_rng(seed).normal(size=(ROWS, 2))
    short = 1 / (1 + np.exp(4 * ((x**2).sum(1) - 1.4)))
    truth = md.PH(np.column_stack([short, 1 - short, np.zeros(ROWS)]), S)
    y = truth.sample(jax.random.key(seed))
    return y, x, float(truth.log_prob(y).mean())


def train(start: md.MixtureOfExperts, y: jax.Array, x: np.ndarray, steps: int) -> Any:
    vector, restore = md.to_unconstrained(start)
    optimiser = optax.adam(optax.cosine_decay_schedule(0.03, steps))

    def loss(vector: jax.Array, y: jax.Array, x: jax.Array) -> jax.Array:
        return -md.log_likelihood(restore(vector), y, covariates=x) / len(y)

    @jax.jit
    def step(vector: jax.Array, state: Any, y: jax.Array, x: jax.Array) -> Any:
        updates, state = optimiser.update(jax.grad(loss)(vector, y, x), state)
        return vector + updates, state

    state, rng, durations = optimiser.init(vector), np.random.default_rng(0), np.asarray(y)
    for _ in range(steps):
        rows = rng.integers(ROWS, size=BATCH)
        vector, state = step(vector, state, durations[rows], x[rows])
    return restore(vector)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--steps", type=int, default=1500, help="default: %(default)s")
    steps = parser.parse_args().steps
    jax.config.update("jax_enable_x64", True)

    y, x, _ = simulate(0)
    new_y, new_x, best = simulate(1)
    base = md.PH.init(3, "gcoxian")
    gates = {
        "linear gate": np.zeros((2, 3)),
        "neural gate": eqx.nn.MLP(2, 3, 16, 1, activation=jax.nn.tanh, key=jax.random.key(0)),
    }
    print("Log score per held-out row")
    for name, gate in gates.items():
        model = train(md.MixtureOfExperts(base, gate), y, x, steps)
        print(f"  {name}: {model.given(new_x).log_prob(new_y).mean():.3f}")
    print(f"  true model:  {best:.3f}")


if __name__ == "__main__":
    main()
