"""Competing risks."""

from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from mdjax._arrays import argument, as_float, compiled, entry, is_traced, numbers, replace, safe_log
from mdjax.functional.checks import PRINTED, check_batch, check_entries
from mdjax.functional.law import Law
from mdjax.linalg.events import Events
from mdjax.models.base.display import concrete_chains, outline
from mdjax.models.base.homogeneous import shows_atom
from mdjax.models.regression.base import check_base
from mdjax.models.survival.tilted import Tilted, check_lifetime
from mdjax.models.univariate.iph import IPH
from mdjax.models.univariate.ph import PH
from mdjax.parameters.causes import Causes, check_causes, labels_of, positions
from mdjax.parameters.structures import as_key
from mdjax.parameters.support import Support
from mdjax.sampling.absorption_times import sample_law
from mdjax.survival.causes import chances_at, log_causes, log_changing_causes, shares_at

_WANTED = "a PH, an IPH or a regression on one of them"


class CompetingRisks(Tilted):
    """An event with several causes: phase ``i`` exits by cause ``k`` at ``s_i shares[i, k]``.

    The methods of a univariate model describe the time to the event, whatever its cause. Around a
    regression, covariates also favour causes: the logit of each cause after the first, in every
    phase, moves by ``coefficients[k - 1] @ (x - center)``.

    Args:
        base: A `PH` or an `IPH` with no atom, or a regression on one.
        causes: Their number, or their labels. Given a number, a fit takes labels from the data.
        shares: Shape ``(..., p, causes)``, with rows that sum to one; equal by default. A fit keeps
            their zeros.
        coefficients: Shape ``(..., causes - 1, h)``. By default zeros.
        center: As for `Cure`.
        changes: Set by `given`: the times at which the shares change, which then have an axis for
            the stretches before that of the phases.

    Examples:
        >>> model = md.CompetingRisks(md.PH([1.0], [[-1.0]]), shares=[[0.25, 0.75]])
        >>> np.round(model.incidence([np.log(2), np.inf]), 9).tolist()
        [[0.125, 0.375], [0.25, 0.75]]
    """

    base: Any
    causes: Causes = eqx.field(static=True)
    shares: Float[Array, "*batch p causes"]
    coefficients: Float[Array, "*batch causes-1 h"] | None
    center: Float[Array, "*batch h"] | None
    changes: Float[Array, "*batch k"] | None
    _name = "shares"

    def __init__(
        self,
        base: Any,
        causes: int | Sequence[str | int] = 2,
        *,
        shares: ArrayLike | None = None,
        coefficients: ArrayLike | None = None,
        center: ArrayLike | None = None,
        changes: ArrayLike | None = None,
    ) -> None:
        check_lifetime(base, _WANTED)
        bottom = check_base(CompetingRisks, base, PH | IPH, _WANTED)
        if shows_atom(bottom):
            raise ValueError("base has an atom at zero, which leaves by no phase and has no cause")
        self.base, self.causes = base, check_causes(causes)
        self.shares = _checked_shares(shares, bottom, len(labels_of(self.causes)))
        self.changes = None if changes is None else argument("changes", changes)
        self.coefficients, self.center = self._checked(coefficients, center)
        check_batch(base=base._batch_shape, shares=self._own_batch)

    def incidence(self, t: ArrayLike) -> Array:
        """``P(Y <= t, cause)``, with causes on a last axis. At ``inf``, their final chances."""
        return _incidence(self, argument("t", t))

    def log_prob(self, y: ArrayLike, *, cause: Any = None) -> Array:
        """The log-density of the event at ``y``: with this cause, or by default with any."""
        if cause is None:
            return super().log_prob(y)
        return _log_prob(self, argument("y", y), self._positions(cause))

    def prob(self, y: ArrayLike, *, cause: Any = None) -> Array:
        """The density of the event at ``y``: with this cause, or by default with any."""
        return jnp.exp(self.log_prob(y, cause=cause))

    def hazard(self, y: ArrayLike, *, cause: Any = None) -> Array:
        """The rate of this cause among those still without an event, or by default of all causes.

        Examples:
            >>> base = md.PH([1.0], [[-2.0]])
            >>> model = md.CompetingRisks(base, ["relapse", "death"], shares=[[0.25, 0.75]])
            >>> round(float(model.hazard(5.0, cause="death")), 9)
            1.5
        """
        total = super().hazard(y)
        if cause is None:
            return total
        own = self._positions(cause)[..., None] == jnp.arange(self.shares.shape[-1])
        share = jnp.where(own, _chances_at(self, argument("y", y)), 0).sum(-1)
        return jnp.where(share == 0, 0, total) * share

    def sample(self, key: Any, shape: int | tuple[int, ...] = (), *, causes: bool = False) -> Any:
        """Draws of the time or, with ``causes=True``, the pair of those and of their causes.

        A cause is drawn as its position, and is -1 where the event never comes.
        """
        law = self._law()
        # Rows that differ only in their shares need draws of their own.
        alpha = jnp.broadcast_to(law.alpha, (*self._batch_shape, law.alpha.shape[-1]))
        same = law.batch_shape == self._batch_shape
        times = sample_law(law if same else replace(law, alpha=alpha), key, shape)
        if not causes:
            return times
        return times, _drawn_causes(self, jax.random.fold_in(as_key(key), 7), times)

    def _positions(self, cause: Any) -> Array:
        return as_float(cause if is_traced(cause) else positions(self.causes, cause))

    def _law(self) -> Law:
        return self._base_law()

    def _log_causes(self, events: Events, cause: Array) -> Array:
        law, shares = self._law(), as_float(self.shares)
        if self.changes is None:
            return log_causes(law, shares, events, cause)
        return log_changing_causes(law, shares, self.changes, events, cause)

    def _remaining(self, age: Array) -> Self:
        if not all(transform.increasing for transform in self._transforms()):
            raise TypeError("under a decreasing transform, only model.base has a remaining law")
        self._base_law()
        changes = None if self.changes is None else self.changes - age[..., None]
        changes = None if changes is None else jnp.where(changes > 0, changes, -1)
        return replace(self, base=self.base._remaining(age), changes=changes)

    def _joined(self, stack: Self, changes: Array) -> Self:
        model = super()._joined(stack, changes)
        if stack.shares.ndim == 3 and changes.ndim > 1:
            return model  # Rows share their shares, so no covariate moves those.
        return replace(model, shares=jnp.moveaxis(stack.shares, 0, -3), changes=changes)

    def _named(self, causes: tuple[str | int, ...]) -> Self:
        return replace(self, causes=causes)

    def _passes(self, chains: int) -> int:
        return outline(self).alpha.shape[-1] if self.base._support.regression else chains

    @property
    def _support(self) -> Support:
        below = self.base._support
        clocked = bool(below.regression) and not below.signed[0]
        return below._replace(causes=self.causes, clocked=clocked)

    def _chances(self) -> Array:
        if self.changes is not None:
            raise TypeError(
                "the laws along a path of covariates are not fitted; fit the regression"
            )
        return self.shares

    def _with_chances(self, chances: Array) -> Self:
        return replace(self, shares=chances)

    def _logits(self, x: Array) -> Array:
        assert self.coefficients is not None
        scores = jnp.sum(x[..., None, :] * self.coefficients, -1)
        return jnp.concatenate([jnp.zeros_like(scores[..., :1]), scores], -1)

    @property
    def _moves(self) -> tuple[str, ...]:
        return tuple(f"cause {label}" for label in labels_of(self.causes)[1:])

    @property
    def _scores(self) -> tuple[int, ...]:
        return (len(self._moves),)

    @property
    def _own_batch(self) -> tuple[int, ...]:
        if self.changes is None:
            return self.shares.shape[:-2]
        return jnp.broadcast_shapes(self.shares.shape[:-3], self.changes.shape[:-1])


def _checked_shares(shares: ArrayLike | None, base: Any, causes: int) -> Array:
    p = outline(base).alpha.shape[-1]
    if shares is None:
        # A phase with no exit has nothing to share, and so must add no parameters.
        exits = np.ones(p) if is_traced(base) else concrete_chains(base).chains[0].exits
        leaves = np.reshape(exits, (-1, p)).max(0)[:, None] > 0
        return as_float(np.where(leaves, 1 / causes, np.arange(causes) == 0))
    found = numbers("shares", shares)
    if found.shape[-2:] != (p, causes):
        raise ValueError(
            f"shares has shape {found.shape}, but it needs a row for each of {p} phases and a "
            f"column for each of {causes} causes"
        )
    if is_traced(found):
        return found
    check_entries("shares", found, found < 0, "shares cannot be negative")
    total = found.sum(-1, dtype=float)
    if (bad := np.abs(total - 1) > PRINTED).any():
        raise ValueError(f"{entry('the sum of shares', total, bad)}, but it must be 1")
    return as_float(found / total[..., None])


@compiled
def _incidence(model: CompetingRisks, t: Array) -> Array:
    shape, count = check_batch(t=t.shape, model=model._batch_shape), model.shares.shape[-1]
    cause = jnp.arange(count, dtype=t.dtype).reshape(count, *(1,) * len(shape))
    logs = jnp.broadcast_to(model._log_causes(Events(None, upper=t), cause), (count, *shape))
    return jnp.moveaxis(jnp.exp(logs), 0, -1)


@compiled
def _log_prob(model: CompetingRisks, y: Array, cause: Array) -> Array:
    check_batch(y=y.shape, cause=cause.shape, model=model._batch_shape)
    return model._log_causes(Events(y), cause)


@compiled
def _chances_at(model: CompetingRisks, y: Array) -> Array:
    return chances_at(model._law(), shares_at(model.shares, model.changes, y), y)


@compiled
def _drawn_causes(model: CompetingRisks, key: Array, times: Array) -> Array:
    chances = _chances_at(*jax.tree.map(jax.lax.stop_gradient, (model, times)))
    return jnp.where(times == jnp.inf, -1, jax.random.categorical(key, safe_log(chances)))
