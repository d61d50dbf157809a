"""The penalty of ``penalty="auto"``: a normal prior on quantities that have no unit.

| Term | Quantities, all of which the prior draws towards zero |
|---|---|
| slopes | the effect of one standard deviation of each covariate |
| gate | the same on each phase's logit, less the mean over the phases |
| start | the logarithms of the starting probabilities at the mean covariates, less their mean |
| matrix | the log rates of the phases, and the log shares of their ways out, less their means |
| level | the mean log rate, under a transform whose own scale leaves the rates without a unit |
| floor | the log chances of an atom and of a repeated step, which keeps every value possible |
| shares | the logarithms of the chances in a single row, such as those of cure, less their mean |
| shape | a shape parameter's distance from its usual value |
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mdjax._arrays import always_compiled, dot, replace, shapes_of
from mdjax.objective.coordinates import Space
from mdjax.parameters.description import Numbers, Rows, Values


class Rule(NamedTuple):
    """How a term gets its standard deviation.

    Attributes:
        usual: The one that a fit starts from.
        most: The largest that the data may choose, or ``None`` if they have no say.
        heavy: The prior is Student's, so that one large quantity does not loosen the rest.
        least: The square of one imagined quantity, in standard errors, that counts with the real
            ones when the data choose. It keeps the variance from zero.
    """

    usual: float
    most: float | None
    heavy: bool
    least: float = 0.5


RULES = {
    "slopes": Rule(0.5, 10.0, True),
    # Covariates are named because they are thought to move the value, so they get more credit.
    "slopes scale": Rule(0.5, 10.0, True, 4.0),
    "gate": Rule(0.7, 2.0, True),
    "start": Rule(1.5, None, False),
    "matrix": Rule(1.0, 10.0, False),
    "level": Rule(1.0, None, True),
    "shares": Rule(1.5, None, False),
    "floor": Rule(2.5, None, False),
    "shape": Rule(1.5, None, True),
    "weights": Rule(1.0, None, False),
}


def rule_of(term: str) -> Rule:
    return RULES.get(term) or RULES[term.partition(" ")[0]]


class Prior(eqx.Module):
    """One over the variance of each quantity, by term."""

    precisions: dict[str, Any]

    def cost(self, space: Space, values: Values) -> Array:
        found = quantities(space, values)
        squares = (jnp.sum(self.precisions[term] * z**2) for term, z in found.items())
        return sum(squares, jnp.zeros(())) / 2


def usual_prior(space: Space) -> Prior:
    """The prior before the data have had their say."""
    values = {name: p.value for name, p in space.parameters.items()}
    shapes = shapes_of(_quantities, space, values).items()
    return Prior({term: np.full(z.shape, rule_of(term).usual ** -2, z.dtype) for term, z in shapes})


def quantities(space: Space, values: Values) -> dict[str, Array]:
    """Each term's quantities. One that is held, or has no other to be measured against, is zero."""
    found: dict[str, Array] = {}
    for name, p in space.parameters.items():
        value = values[name]
        found.update(
            _of_rows(name, p, value) if isinstance(p, Rows) else _of_numbers(space, name, value)
        )
    return found | dict(_levels(space, values))


_quantities = always_compiled(quantities)


def _levels(space: Space, values: Values) -> Iterator[tuple[str, Array]]:
    """Without this, a power tail could run off to its exponential limit."""
    scales = [transform._scale_parameters for transform in space.template._transforms()]
    # Values are per typical time, so this unit leaves the mean offset in the rate.
    bare = replace(space, summary=space.summary._replace(offset=None))
    for name, p in space.counted.items():
        if p.kind == "rates" and scales and scales[p.variable] and "S" not in scales[p.variable]:
            unit, used = bare.time_units(space.template._with(values))[name], p.free.any(1)
            logs = _log(-jnp.diagonal(values[name]) / unit, used)
            yield (
                f"level {name}",
                jnp.where(p.free[0].any(), logs.sum() / jnp.maximum(used.sum(), 1), 0),
            )


def _of_numbers(space: Space, name: str, value: Array) -> Iterator[tuple[str, Array]]:
    p = space.parameters[name]
    summary: Any = space.summary
    assert isinstance(p, Numbers)
    if p.kind == "slopes":
        rows = jnp.atleast_2d(jnp.where(p.free, value * summary.spread / p.unit, 0))
        yield from ((f"slopes {moved}", row) for moved, row in zip(p.moves, rows, strict=True))
    elif p.kind == "logits":
        # The first phase has no row, and is in use whenever any other is.
        logits, free = jnp.pad(value, ((1, 0), (0, 0))), jnp.vstack([p.free.any(0), p.free])
        yield "start", _centred(logits[:, 0] + dot(logits[:, 1:], summary.center), free[:, 0])
        yield "gate", _centred((logits[:, 1:] * summary.spread).T, free[:, 1:].T).T
    elif p.opaque:
        yield f"weights {name}", jnp.where(p.free, value, 0)
    elif p.usual is not None:
        yield f"shape {name}", jnp.where(p.free, (value - p.usual) / p.unit, 0)


def _of_rows(name: str, p: Rows, value: Array) -> Iterator[tuple[str, Array]]:
    if p.kind == "start":
        share, free = value[0], p.free[0]
        if p.split > 1:
            yield "start", _centred(_log(share[:-1], free[:-1]), free[:-1])
        yield "floor atom", _log(share[-1], free[-1])
        return
    if p.kind == "shares" and len(value) == 1:
        yield f"shares {name}", _centred(_log(value, p.free), p.free)
        return
    stays = (np.eye(len(value), value.shape[1]) > 0) & (p.kind != "shares")
    ways = p.free & ~stays
    terms = [_centred(_log(value, ways), ways)]
    if p.kind != "shares":
        # The first phase counts even if it is held, as the others are then measured against it.
        used, stay = p.free.any(1) | (np.arange(len(value)) == 0), jnp.diagonal(p.free)
        speed = _log(jnp.where(stays, 0, value).sum(1), used)
        if p.kind == "steps":
            yield f"floor {name}", _log(jnp.diagonal(value), stay)
            speed -= _log(jnp.diagonal(value), stay)
        terms.insert(0, _centred(speed, used)[:, None])
    yield f"matrix {name}", jnp.concatenate(terms, 1)


def _log(value: Array, used: Any) -> Array:
    return jnp.log(jnp.where(used, value, 1))


def _centred(value: Array, used: Any) -> Array:
    """The entries in use, less their mean on the last axis."""
    total = jnp.where(used, value, 0).sum(-1, keepdims=True)
    return jnp.where(used, value - total / jnp.maximum(used.sum(-1, keepdims=True), 1), 0)
