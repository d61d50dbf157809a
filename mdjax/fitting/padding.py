"""Chains with further phases that are never reached, so that many sizes share one program."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from mdjax._arrays import replace
from mdjax.functional.checks import reaches
from mdjax.inference.result import FitResult
from mdjax.models.base.homogeneous import core
from mdjax.models.base.model import Block, Model
from mdjax.models.base.precision import for_user
from mdjax.models.survival.tilted import Tilted


def paddable_size(model: Model) -> int | None:
    """The size of a model's chain, if it has a single one on which no other array depends."""
    chain = core(model)
    if chain is None or chain._blocks != (Block("S"),) or chain._support.variables is not None:
        return None
    # A family of the user's own may hold anything, and ties are compiled into a program.
    if not type(chain).__module__.startswith("mdjax") or chain._ties is not None:
        return None
    if model._batch_shape or any(layer._sets_start for layer in model._layers()):
        return None
    if any(isinstance(layer, Tilted) for layer in model._layers()):
        return None
    alpha, S = np.asarray(chain.alpha), np.asarray(chain.S)
    # With one phase, a transform on the whole line is given in its classical form.
    if len(S) == 1 and any(model._support.signed):
        return None
    return len(S) if reaches(S.T, alpha > 0).all() else None


def padded(model: Model, phases: int) -> Model:
    """The same law on so many phases."""

    def pad(chain: Any) -> Any:
        S = np.asarray(chain.S)
        extra = (0, phases - len(S))
        # The slowest rate again, since the fastest sets the cost of a step.
        rate = S.dtype.type(1 if chain._support.discrete else -np.diagonal(S).max())
        S = np.pad(S, extra)
        if not chain._support.discrete:
            S -= np.diag(np.pad(np.zeros(len(chain.S), S.dtype), extra, constant_values=rate))
        exits = jax.tree.map(lambda x: np.pad(x, extra, constant_values=rate), chain._exits)
        return replace(chain, alpha=np.pad(chain.alpha, extra), S=S, _exits=exits)

    return _with_core(model, pad)


def trimmed(result: FitResult, phases: int) -> FitResult:
    """The result for the model that was `padded`."""

    def trim(chain: Any) -> Any:
        alpha, S = np.asarray(chain.alpha)[:phases], np.asarray(chain.S)[:phases, :phases]
        exits = jax.tree.map(lambda x: np.asarray(x)[:phases], chain._exits)
        return replace(chain, alpha=alpha.copy(), S=S.copy(), _exits=exits)

    start, rows = result._free["alpha"], result._free["S"]
    columns = np.append(np.arange(phases), -1)
    return dataclasses.replace(
        result,
        model=for_user(_with_core(result.model, trim)),
        num_parameters=result.num_parameters - int(rows[phases:, -1].sum()),
        _free=result._free | {"alpha": start[:, columns], "S": rows[:phases, columns]},
    )


def _with_core(model: Model, change: Callable[[Any], Any]) -> Model:
    chain = core(model)
    return jax.tree.map(
        lambda x: change(x) if x is chain else x, model, is_leaf=lambda x: x is chain
    )
