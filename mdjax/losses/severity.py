"""What one claim pays, as ``1 - E[exp(-s Z)]`` at real or complex ``s``."""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact

from mdjax._arrays import dot, einsum
from mdjax.losses import panels
from mdjax.losses.panels import Panels, Survival

ORDER = 16
# The density at either end is read over this share of the limit.
_NEAR = 1e-3


class Severity(NamedTuple):
    """The payments of ``n`` policies, which lie on the last axis of every array that has them.

    Attributes:
        whole: The survival function on panels that all share, and zero on those that pass a limit.
        last: The same on each policy's panel up to its limit, if there are limits.
        limit: Each policy's, which may be ``inf``.
        paid, capped: The chances of any payment, and of the whole limit.
        densities: Those just above zero and just below the limit.
    """

    whole: Panels
    last: Panels | None
    limit: Float[Array, " #n"]
    paid: Float[Array, " n"]
    capped: Float[Array, " n"]
    densities: Float[Array, "2 n"]

    @classmethod
    def of(
        cls, survival: Survival, fixed: Survival, limit: Array | None, n: int, count: int
    ) -> Self:
        """``fixed`` is ``survival`` without its derivative."""
        ends = jnp.full(1, jnp.inf) if limit is None else limit
        each = jnp.broadcast_to(lax.stop_gradient(ends), n)
        low, high, _ = whole = panels.cut(survival, fixed, each, count, ORDER, shared=True)
        paid = einsum("k,pkn->pn", (-1.0) ** jnp.arange(ORDER), whole.coefficients)
        paid = jnp.where((low == 0) & (high > 0), paid, 0).sum(0)
        if limit is None:
            return cls(whole, None, ends, paid, 0 * paid, jnp.zeros((2, n)))
        inside = high <= limit
        whole = whole._replace(coefficients=jnp.where(inside[:, None], whole.coefficients, 0))
        start = jnp.where(inside, high, 0).max(0)
        end = jnp.where(limit < high.max(), limit, start)
        # Two more panels give the density at each end, from their linear parts.
        step = _NEAR * jnp.where(end > 0, end, 1)
        lows = jnp.stack([start, 0 * end, jnp.maximum(end - step, 0)])
        more = panels.fitted(survival, lows, jnp.stack([end, step, end]), ORDER)
        last = Panels(*(x[:1] for x in more))
        capped = jnp.where(limit < high.max(), last.coefficients[0].sum(0), 0)
        densities = jnp.where(limit < high.max(), -2 * more.coefficients[1:, 1] / step, 0)
        return cls(whole, last, limit, paid, capped, lax.stop_gradient(densities))

    def weights(self, s: Inexact[Array, " points"]) -> Inexact[Array, "order*panels points"]:
        """What all policies share of `deficit`."""
        found = panels.kernels(self.whole.low, self.whole.high, s, ORDER)
        return found.reshape(-1, len(s)) * s

    def deficit(self, s: Inexact[Array, " points"], weights: Array) -> Inexact[Array, "points n"]:
        flat = self.whole.coefficients.T.reshape(len(self.paid), -1)
        found = _by_parts(lambda x: dot(flat, x), weights).T
        if self.last is None:
            return found
        low, high, coefficients = (x[0] for x in self.last)
        if len(low) > 1:
            return found + s[:, None] * panels.laplace(self.last, s[:, None] + 0 * found)
        own = s * panels.kernels(low, high, s, ORDER)
        return found + _by_parts(lambda x: dot(x.T, coefficients), own)

    def reach(self) -> Array:
        """An edge past the bulk. Panels far out in a heavy tail are too rough for its moments."""
        high = self.whole.high
        return jnp.where(high >= 64 * self.scale(), high, high.max()).min()

    def integral(self, power: int) -> Float[Array, " n"]:
        """Of ``x ** power`` times the survival function, up to the limit or else to `reach`."""
        found = self.whole.integral(power, jnp.where(self.limit < jnp.inf, jnp.inf, self.reach()))
        return found + (0 if self.last is None else self.last.integral(power))

    def scale(self) -> Array:
        """About the median of the finite payments, in the policy where that is greatest."""
        low, high, coefficients = lax.stop_gradient(self.whole)
        paid, levels = lax.stop_gradient(self.paid), coefficients[:, 0]
        endless = jnp.where(self.limit < jnp.inf, 0, jnp.where(high > low, levels, paid).min(0))
        typical = jnp.where(levels > (paid + jnp.maximum(endless, 0)) / 2, high, 0).max()
        limit = lax.stop_gradient(jnp.where(self.limit < jnp.inf, self.limit, 0).max())
        return jnp.where(
            typical > 0,
            typical,
            jnp.where(limit > 0, limit, jnp.where(high > 0, high, jnp.inf).min()),
        )

    def misfit(self, width: Array) -> Float[Array, " n"]:
        """About how far each claim moves a probability of a sum that is spread over ``width``."""
        parts = [self.whole] if self.last is None else [self.whole, self.last]
        return sum(jnp.max(x.misfit() * jnp.minimum((x.high - x.low) / width, 1), 0) for x in parts)  # type: ignore[return-value]


def _by_parts(linear: Callable[[Array], Array], x: Array) -> Array:
    """A real linear map, in real arithmetic."""
    return linear(x) if jnp.isrealobj(x) else lax.complex(linear(x.real), linear(x.imag))
