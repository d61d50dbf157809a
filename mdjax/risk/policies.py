"""Weighted policies in place of those of a total, in numbers that other portfolios share."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from mdjax._arrays import is_traced
from mdjax.losses.rules import rule_for
from mdjax.models.average import Average
from mdjax.risk.counts import Classical
from mdjax.transforms.clocks import Piecewise

# The points of a rule, and the policies from which it pays.
_POINTS, _MANY = 576, 1536


class Policies(NamedTuple):
    """The arguments of `aggregate`, which broadcast against each other."""

    count: Any
    severity: Any
    deductible: Any
    limit: Any

    @property
    def shape(self) -> tuple[int, ...]:
        terms = np.shape(self.deductible), np.shape(self.limit)
        return np.broadcast_shapes(self.count._batch_shape, self.severity._batch_shape, *terms)


def padded(policies: Policies) -> tuple[Policies, np.ndarray]:
    """The policies and their weights, with weightless copies up to one of 8 sizes an octave."""
    n = int(np.prod(policies.shape))
    if not _by_row(policies):
        return policies, np.ones(n)
    step = 1 << (n.bit_length() - 4)
    places = np.arange(-(-n // step) * step)
    filled = jax.tree.map(lambda x: np.asarray(x)[places % n] if _has(x, n) else x, policies)
    return filled, (places < n).astype(float)


def stand_ins(policies: Policies) -> tuple[Policies, np.ndarray, np.ndarray] | None:
    """For many that differ in a few numbers: a grid over those, and both weights of its `Rule`."""
    n, count = int(np.prod(policies.shape)), policies.count
    if n < _MANY or not _by_row(policies) or policies.severity._support.discrete:
        return None
    weights = np.ones(n)
    if isinstance(count, Classical):
        # The logarithm of its generating function is proportional to the mean.
        weights = weights * np.asarray(count.expected)
        policies = policies._replace(count=Classical(np.ones(_POINTS), count.excess))
    leaves, structure = jax.tree.flatten_with_path(policies)
    own = {i: np.asarray(x, float) for i, (_, x) in enumerate(leaves) if _has(x, n)}
    if any(x.ndim > 1 for x in own.values()):
        return None
    in_logs = ["log_" not in jax.tree_util.keystr(leaves[i][0]) for i in own]
    if (rule := rule_for(list(own.values()), in_logs, weights, _POINTS)) is None:
        return None
    points = dict(zip(own, rule.points, strict=True))
    grid = jax.tree.unflatten(structure, [points.get(i, x) for i, (_, x) in enumerate(leaves)])
    return grid, rule.weights, rule.rougher


def _has(x: Any, n: int) -> bool:
    return eqx.is_array(x) and x.shape[:1] == (n,)


def _by_row(policies: Policies) -> bool:
    """Whether they are many along one axis, and any array of that length has a row for each."""
    if is_traced(policies) or len(policies.shape) != 1 or (n := policies.shape[0]) <= 16:
        return False
    if any(n in np.shape(x)[1:] for x in jax.tree.leaves(policies)):
        return False

    def is_unsure(node: Any) -> bool:
        foreign = isinstance(node, eqx.Module) and not type(node).__module__.startswith("mdjax")
        members = len(node.members) if isinstance(node, Average) else 0
        return foreign or members == n or isinstance(node, Piecewise)

    unsure = list(filter(is_unsure, jax.tree.leaves(policies, is_leaf=is_unsure)))
    return not any(_has(x, n) for x in jax.tree.leaves(unsure))
