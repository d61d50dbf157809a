"""The parts that families without a transform are made of: a start, and chains."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from mdjax._arrays import is_traced, replace, steady
from mdjax.linalg.chain import DISCRETE, join, shortfall
from mdjax.models.base.display import concrete_chains
from mdjax.models.base.model import Model, Stored
from mdjax.parameters.description import Parameters, Rows


def for_float64(model: Any) -> Any:
    """The model with its float32 exits and atom stored, or float64 would read rounding as such."""
    ending = getattr(model, model._blocks[-1].matrix)
    exits = Stored(exit_rates(model)) if ending.dtype == np.float32 else model._exits
    atom = Stored(atom_mass(model)) if model.alpha.dtype == np.float32 else model._atom
    return replace(model, _exits=exits, _atom=atom)


def atom_mass(model: Any) -> Array:
    return _atom_mass(model.alpha, model._atom)


def described(model: Any, names: Sequence[tuple[str, str]]) -> Parameters:
    """The start with its atom, and each chain with its exits, under these pairs of names."""
    law = model._law()
    start = join(law.alpha, law.atom[..., None])[None]
    parameters: Parameters = {"alpha": Rows(start, "start", ("alpha", "atom"), len(law.alpha))}
    ties = model._ties if law.multivariate else [model._ties]
    for j, (chain, columns) in enumerate(zip(law.chains, names, strict=True)):
        value, kind = join(chain.S, chain.exits), "steps" if chain.discrete else "rates"
        parameters[columns[0]] = Rows(value, kind, columns, len(value), j, ties[j])  # type: ignore[arg-type]
    return parameters


def rebuilt(model: Any, start: Array, last: Array, **others: Array) -> Any:
    """The reverse of `described`, from the start and the last block with its exits beside it."""
    others[model._blocks[-1].matrix] = last[..., :-1]
    started = model._with_start(start[0, :-1], start[0, -1])
    return replace(started, _exits=Stored(last[..., -1]), **others)


def core(model: Model) -> Any:
    """The innermost part of a model that is given by ``alpha`` and matrices, if there is one."""

    def is_part(node: Any) -> bool:
        return isinstance(node, Model) and node is not model

    parts = filter(is_part, jax.tree.leaves(model, is_leaf=is_part))
    return next(filter(None, map(core, parts)), model if model._blocks else None)


def shows_atom(model: Model) -> bool:
    """Whether some member of a batch can be seen to have an atom, which a traced start cannot."""
    if model._support.from_zero:
        return True
    if (start := core(model)) is None:
        return not is_traced(model) and bool((concrete_chains(model).atom > 0).any())
    if is_traced(start.alpha, start._atom):
        return False
    with jax.core.eval_context(), jax.enable_x64(start.alpha.dtype == np.float64):
        return bool(_any_atom(start.alpha, start._atom))


@steady
def _any_atom(alpha: Array, stored: Stored | None) -> Array:
    return (_atom_mass(alpha, stored) > 0).any()


def _atom_mass(alpha: Array, stored: Stored | None) -> Array:
    return shortfall(alpha, 1.0) if stored is None else stored.value


def chain_kind(model: Any) -> str:
    """The kind of a model's chains. Only those in continuous time have a back end."""
    return getattr(model, "expm", DISCRETE)


def exit_rates(model: Any) -> Array:
    """What the rows of the last block leave for absorption."""
    if model._exits is not None:
        return model._exits.value
    return shortfall(getattr(model, model._blocks[-1].matrix), float(model._support.discrete))
