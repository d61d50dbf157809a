"""The transform of the total of independent policies."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from mdjax.losses.frequency import Frequency

# The points times the policies that are evaluated at a time.
_HELD = 1 << 16
# The total lies below its origin with a chance of at most the exponential of this.
_DEPTH = -50.0


class Portfolio(NamedTuple):
    """Counts and severities, with the policies on the last axis of every array that has them.

    The logarithm of each policy's transform counts by its weight, which may be negative.
    """

    frequency: Frequency
    severity: Any
    weights: Float[Array | np.ndarray, " n"]

    def over(self, function: Callable[[Frequency, Any], Array], points: int) -> Array:
        """The weighted sum of ``function``, which has the policies on its last axis."""
        n = len(self.weights)
        size = -(-n // -(-n // max(_HELD // points, 1)))
        if n == size:
            return (function(self.frequency, self.severity) * self.weights).sum(-1)

        def chunk(first: Array) -> Array:
            # The last chunk reaches back to be full, and the policies that it repeats do not count.
            start = jnp.minimum(first, n - size)

            def part(x: Array) -> Array:
                return lax.dynamic_slice_in_dim(x, start, size, -1) if x.shape[-1] == n else x

            frequency, severity, weights = jax.tree.map(part, self)
            weights = jnp.where(start + jnp.arange(size) >= first, weights, 0)
            return (function(frequency, severity) * weights).sum(-1)

        return lax.map(jax.checkpoint(chunk), jnp.arange(0, n, size)).sum(0)

    def log_transform(self, s: Inexact[Array, " points"], floored: bool = False) -> Array:
        """``log E[exp(-s S)]``; with ``floored`` and a real ``s``, a bound that survives errors."""
        shared = self.severity.weights(s)

        def each(frequency: Frequency, severity: Any) -> Array:
            logs = frequency.log_pgf(severity.deficit(s, shared))
            if not floored:
                return logs
            return jnp.logaddexp(logs, jnp.log(frequency.floor + frequency.misfit()))

        return self.over(each, len(s))

    def log_none(self) -> Array:
        """The log of the chance that nothing is paid."""
        return self.over(lambda count, claim: count.log_pgf(claim.paid[None]), 1)[0]

    def extent(self) -> tuple[Array, Array, Array]:
        """An origin below which the total has no mass, the damping that this holds under, and
        the distance from there to about the middle of its positive values."""
        fixed = lax.stop_gradient(self)
        s = 2.0 ** jnp.arange(-44, 8) / fixed.severity.scale()
        logs = fixed.log_transform(s, floored=True)
        bounds = (_DEPTH - logs) / s
        origin = jnp.maximum(bounds.max(), 0)
        damping = jnp.where(origin > 0, s[bounds.argmax()], jnp.inf)
        # Where a claim may be infinite, the transform starts from the chance that none is.
        shifted = jnp.exp(logs + s * origin)
        past = shifted < (shifted[0] + jnp.exp(fixed.log_none())) / 2
        middle = jnp.where(past.any(), s[past.argmax()], 1 / fixed.severity.scale())
        return origin, damping, 1 / middle
