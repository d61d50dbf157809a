"""How a model describes its parameters.

EM, gradient fits, random starts, parameter counts, standard errors and priors all work from this
description, so none of them needs to know the family.
"""

import dataclasses
import inspect
from typing import Any, Literal, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from mdjax._arrays import replace
from mdjax.transforms import Transform

Values = dict[str, Array]


class Rows(eqx.Module):
    """Rows of non-negative numbers: probability vectors, or a matrix with its exits beside it.

    Attributes:
        value: The entries. A block of rates has its negative diagonal in place.
        kind: ``"start"`` for the law of the first phase with the atom last, ``"rates"`` or
            ``"steps"`` for a chain in continuous or discrete time, and ``"shares"`` for rows of
            fixed sum.
        columns: The user's names for the columns before and from the split.
        split: The column at which the exits, or the atom, begin.
        variable: Which entry of the model's ``_typical_time`` sets the time scale of a chain.
        ties: For each entry in row order, the index of the entry that it must equal.
        counts: An entry times the slope in it is a number of events. Where it is not, EM moves
            the rows by gradient steps.
        returns: The columns from the split are phases too, in which the chain goes on.
        free: The entries that may move. Set by `restricted`.
        closed: The rows whose sum is fixed. Set by `restricted`.
    """

    value: Float[Array, "rows columns"]
    kind: Literal["start", "rates", "steps", "shares"] = eqx.field(static=True)
    columns: tuple[str, str] = eqx.field(static=True)
    split: int = eqx.field(static=True)
    variable: int = eqx.field(static=True, default=0)
    ties: tuple[int, ...] | None = eqx.field(static=True, default=None)
    counts: bool = eqx.field(static=True, default=True)
    returns: bool = eqx.field(static=True, default=False)
    free: Bool[Array, "rows columns"] = None  # type: ignore[assignment]
    closed: Bool[Array, "rows 1"] = None  # type: ignore[assignment]

    @property
    def diagonal(self) -> np.ndarray:
        """The entries that are minus the sum of the others in their row."""
        return (np.eye(len(self.value), self.value.shape[1]) > 0) & (self.kind == "rates")

    @property
    def floating(self) -> Bool[Array, ""]:
        """Whether the scale of the whole block is free."""
        return (self.free | self.diagonal | (self.value == 0)).all() & ~self.closed.any()

    def restricted(self, held: np.ndarray | None = None) -> Self:
        """Mark what is free: all that is neither zero nor ``held``.

        Holding a diagonal rate holds the sum of its row. With concrete values this needs no JAX.
        """
        held = np.zeros(self.value.shape, bool) if held is None else held
        if self.ties is not None:
            ties = np.array(self.ties)
            if (rows := (held & self.diagonal).any(1)).any():
                held = held | rows[:, None]
            held = (np.bincount(ties, held.ravel(), ties.size) > 0)[ties].reshape(held.shape)
        closed = (held & self.diagonal).any(1, keepdims=True) | (self.kind != "rates")
        free = (self.value > 0) & ~held & ~self.diagonal
        free &= ~closed | (free.sum(1, keepdims=True) > 1)
        return replace(self, free=free, closed=closed)

    def coordinates(self) -> np.ndarray:
        """Which entries are independent: one of each tie, and all but one of a closed row."""
        free = np.array(self.free)
        first = free & (free.cumsum(1) == 1) & np.asarray(self.closed)
        own = True if self.ties is None else np.array(self.ties) == np.arange(free.size)
        return free & ~first & np.broadcast_to(own, free.size).reshape(free.shape)

    def from_weights(self, weights: Array) -> Array:
        """A valid value whose free entries are ``weights``, scaled in closed rows to fit."""
        if self.ties is not None:
            weights = self._over_ties(weights, first=True)
        weights = jnp.where(self.free, weights, 0)
        total = weights.sum(1, keepdims=True)
        budget = jnp.where(self.free, self.value, 0).sum(1, keepdims=True)
        weights *= jnp.where(
            self.closed, budget / jnp.where(self.closed & (total > 0), total, 1), 1
        )
        value = jnp.where(self.free, weights, jnp.where(self.diagonal, 0, self.value))
        total = jnp.where(self.closed, self.value, -value.sum(1, keepdims=True))
        return jnp.where(self.diagonal, total, value)

    def ratios(self, counts: Array, exposure: Array | float) -> Array:
        """The weights of an M-step: events over their exposure, and zero where there is none."""
        counts = self.tied_sum(jnp.where(self.diagonal, 0, jnp.maximum(counts, 0)))
        exposure = self.tied_sum(jnp.broadcast_to(exposure, counts.shape))
        exposed = self.free & (exposure > 0)
        return jnp.where(exposed, counts / jnp.where(exposed, exposure, 1), 0)

    def tied_sum(self, x: Array) -> Array:
        """Each entry's sum over its tie."""
        return x if self.ties is None else self._over_ties(x, first=False)

    def _over_ties(self, x: Array, first: bool) -> Array:
        """Each tied entry as the sum of its tie, or as its first entry.

        The sums are dense, since a GPU would scatter them in no fixed order.
        """
        ties, flat = np.array(self.ties), jnp.ravel(x)
        tied = np.flatnonzero(np.bincount(ties)[ties] > 1)
        taken = ties[tied, None] == (tied if first else ties[tied])
        sums = jnp.where(taken, flat.at[tied].get(unique_indices=True), 0).sum(1)
        return flat.at[tied].set(sums, unique_indices=True).reshape(x.shape)


class Trade(NamedTuple):
    """Marks one of the numbers that, moved together, undo a change in the scale of a chain.

    Attributes:
        variable: The chain, as in `Rows`.
        unless_zero: The parameter, if any, at whose value zero this one need not move.
    """

    variable: int
    unless_zero: str | None


class Numbers(eqx.Module):
    """Parameters with no tie to one another: those of transforms, regressions and gates.

    Attributes:
        value: The entries.
        kind: ``"real"``, ``"positive"``, ``"slopes"`` for one coefficient per covariate on the
            last axis, or ``"logits"`` for rows of an intercept and one coefficient per covariate.
        unit: The size of a notable change in a real parameter.
        free: The entries that may move. Set by `restricted`.
        opaque: They are weights of a user's module, which are not identified one by one.
        trade: Set if they help to undo a change in the scale of a chain.
        usual: The value that a prior draws a shape parameter towards.
        moves: What each row of slopes acts on.
        tilts: For slopes that are logits, the name of the shares that they move.
        sized: A real parameter whose size is a scale. Covariates multiply it, and a fit moves it
            as a logarithm wherever it is far from zero.
    """

    value: Array
    kind: Literal["real", "positive", "slopes", "logits"] = eqx.field(static=True, default="real")
    unit: Array | float = 1.0
    free: Array = None  # type: ignore[assignment]
    opaque: bool = eqx.field(static=True, default=False)
    trade: Trade | None = eqx.field(static=True, default=None)
    usual: float | None = eqx.field(static=True, default=None)
    moves: tuple[str, ...] = eqx.field(static=True, default=())
    tilts: str | None = eqx.field(static=True, default=None)
    sized: bool = eqx.field(static=True, default=False)

    def restricted(self, held: np.ndarray | None = None) -> Self:
        return replace(self, free=np.ones(self.value.shape, bool) if held is None else ~held)

    def coordinates(self) -> np.ndarray:
        return np.asarray(self.free)


Parameter = Rows | Numbers
Parameters = dict[str, Parameter]


class Setting(NamedTuple):
    """What a model needs to know to choose its anchors: see `Model._anchors`.

    Attributes:
        typical: A typical value of each variable.
        center: The means of the covariates.
        free: The parameters of which no entry is held, and the number of each such chain.
        active: For each row of slopes that is free or not zero, what it moves.
        traded: The transforms, by variable, that are free to undo a change of scale in their chain.
        opening: The means of the covariates at the start of each life.
    """

    typical: np.ndarray
    center: np.ndarray | None
    free: frozenset[str | int]
    active: frozenset[str]
    traded: frozenset[int]
    opening: np.ndarray | None


def keeping_signs(parameters: Parameters) -> Parameters:
    """Concrete parameters, of which each that is sized and starts positive stays positive."""
    return {
        name: replace(p, kind="positive", sized=False)
        if isinstance(p, Numbers) and p.sized and (np.asarray(p.value) > 0).all()
        else p
        for name, p in parameters.items()
    }


def arguments_of(cls: type) -> dict[str, bool]:
    """A constructor's arguments that are kept as attributes, and whether each may be left out."""
    _, *own = inspect.signature(cls.__init__).parameters.values()  # type: ignore[misc]
    fields = {field.name for field in dataclasses.fields(cls)}
    optional = {p.name: p.kind is p.KEYWORD_ONLY and p.default is None for p in own}
    return {name: may for name, may in optional.items() if name in fields or not may}


def leaf_parameters(prefix: str, module: PyTree, variable: int | None = None) -> Parameters:
    """The float arrays of a transform or a gate, named by their paths.

    ``variable`` is the chain whose time a transform gives.
    """
    known = isinstance(module, Transform)
    positive, units = (module.positive, module._units()) if known else ((), {})
    usual = module._usual if known else {}
    trades = {}
    if variable is not None:
        trades = {k: Trade(variable, z and f"{prefix}.{z}") for k, z in module._trades().items()}

    def nested(node: Any) -> bool:
        return known and node is not module and isinstance(node, Transform)

    found: Parameters = {}
    for path, leaf in jax.tree.leaves_with_path(module, is_leaf=nested):
        name = _name(path)
        kind: Any = "positive" if name.split(".")[0] in positive else "real"
        if nested(leaf):
            found |= leaf_parameters(f"{prefix}.{name}", leaf)
        elif eqx.is_inexact_array(leaf) and not (known and name == module._anchor):
            found[f"{prefix}.{name}"] = Numbers(
                leaf,
                kind,
                units.get(name, 1.0),
                opaque=not known,
                trade=trades.get(name),
                usual=usual.get(name),
                sized=known and name in module._sized,
            )
    return found


def with_leaves(prefix: str, module: PyTree, values: Values) -> PyTree:
    """The reverse of `leaf_parameters`."""
    return jax.tree.map_with_path(lambda p, x: values.get(f"{prefix}.{_name(p)}", x), module)


def _name(path: tuple) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")
