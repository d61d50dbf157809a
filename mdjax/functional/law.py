"""A distribution as bare arrays: all that any family with a density needs to say of itself."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mdjax._arrays import compiled
from mdjax.functional.checks import check_batch
from mdjax.linalg.absorption import at_atom, at_most_zero, log_complement, log_events
from mdjax.linalg.chain import Chain
from mdjax.linalg.events import Events
from mdjax.transforms import Transform


class Law(eqx.Module):
    """The joint law of transformed absorption times.

    Attributes:
        alpha: The law of the first phase.
        atom: The probability that every value is zero.
        chains: A chain for each variable.
        transforms: For each variable, its map to the chain's time, or ``None``.
        multivariate: Arguments have the variables on their last axis.
        in_series: Each chain starts where the one before was absorbed.
    """

    alpha: Float[Array, "*batch p"]
    atom: Float[Array, "*batch"]
    chains: tuple[Chain, ...]
    transforms: tuple[Transform | None, ...] = (None,)
    multivariate: bool = eqx.field(static=True, default=False)
    in_series: bool = eqx.field(static=True, default=False)

    # A law that is made of others is drawn as its quantile at a uniform level.
    by_inversion: ClassVar[bool] = False
    # Its counts may be infinite, so that draws of them stay floats.
    endless: ClassVar[bool] = False

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(
            self.alpha.shape[:-1],
            *(chain.S.shape[:-2] for chain in self.chains),
            *(chain.exits.shape[:-2] for chain in self.chains),
            *(transform._batch_shape for transform in self.transforms if transform is not None),
        )

    @property
    def discrete(self) -> bool:
        return self.chains[0].discrete

    def observed(self, key: Array, values: Array) -> Array:
        """Draws of what is seen, given draws of the transformed times."""
        return values

    @compiled
    def log_events(self, events: Events) -> Array:
        """The log-density of what is exact times the probability of what is not."""
        return self.log_endings(events, None)

    def log_endings(self, events: Events, column: Array | None) -> Array:
        """The same, for a single chain also ending in ``column``, where the last stands for any."""
        margins = self._margins(events)
        times = [m if t is None else _in_time(t, m) for t, m in self._paired(margins)]
        result = log_events(self.alpha, self.atom, self.chains, times, self.in_series, column)
        for transform, (y, censored, _) in self._paired(margins):
            if transform is not None and y is not None:
                exact = jnp.isfinite(y) & (transform.signed | (y >= 0)) & ~at_atom(self.atom, times)
                exact &= True if censored is None else ~censored
                intensity = transform.log_intensity(jnp.where(exact, y, 1))
                result += jnp.where(exact & (result > -jnp.inf), intensity, 0)
        return result

    def log_prob(self, y: Array) -> Array:
        return self.log_events(Events(y))

    def log_below(self, y: Array) -> Array:
        """The log-CDF, to an absolute error of a few ulps."""
        return at_most_zero(self.log_events(Events(None, upper=y)))

    def log_above(self, y: Array) -> Array:
        """The log-survival, to an absolute error of a few ulps."""
        return at_most_zero(self.log_events(Events(y, jnp.ones(y.shape, bool))))

    def log_cdf(self, y: Array) -> Array:
        below = self.log_below(y)
        return below if self.multivariate else log_complement(below, self.log_above(y))

    def log_survival(self, y: Array) -> Array:
        above = self.log_above(y)
        return above if self.multivariate else log_complement(above, self.log_below(y))

    def _paired(self, margins: list[Events]) -> list[tuple[Transform | None, Events]]:
        return list(zip(self.transforms, margins, strict=True))

    def _margins(self, events: Events) -> list[Events]:
        shape = jnp.broadcast_shapes(*(x.shape for x in jax.tree.leaves(events)))
        d = len(self.chains)
        if self.multivariate and shape[-1:] != (d,):
            raise ValueError(
                f"y has shape {shape}, but the model has {d} variables, which go on the last axis"
            )
        check_batch(y=shape[:-1] if self.multivariate else shape, model=self.batch_shape)
        if not self.multivariate:
            return [events]
        events = jax.tree.map(lambda x: jnp.broadcast_to(x, shape), events)
        return [jax.tree.map(lambda x, j=j: x[..., j], events) for j in range(d)]


def clock(transform: Transform, y: Array) -> Array:
    """The time at ``y``. Below the start of an increasing transform's support it is negative."""
    low = y == -jnp.inf if transform.signed else y <= 0
    high = y == jnp.inf
    time = transform.to_time(jnp.where(low | high, 1, y))
    if transform.increasing:
        return jnp.where(low, y, jnp.where(high, jnp.inf, time))
    return jnp.where(low, jnp.inf, jnp.where(high, 0, time))


def _in_time(transform: Transform, events: Events) -> Events:
    y, censored, upper = events
    start = None if y is None else clock(transform, y)
    end = None if upper is None else clock(transform, upper)
    if (last := transform._last_time()) is not None:
        # Those who outlast a clock that stops lie beyond every value, and in no CDF.
        if start is None:
            end = jnp.where(upper == jnp.inf, last, end)  # type: ignore[arg-type]
        elif censored is not None:
            start = jnp.where(censored & (y == jnp.inf), last, start)
    if transform.increasing or (y is not None and censored is None):
        return Events(start, censored, end)
    # A decreasing map turns every interval round.
    if start is None or censored is None:
        return Events(end, jnp.array(True))
    return Events(jnp.where(censored, 0 if end is None else end, start), censored, start)
