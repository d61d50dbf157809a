"""The objective of a fit: a space of models, the data, and where the data live."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, PyTree

from mdjax.data import Observations
from mdjax.fitting.likelihood import CHUNK, over_chunks, weighted_sum
from mdjax.fitting.space import Point, Space, Statistics
from mdjax.models.base import Model
from mdjax.models.parameters import Values

Penalty = Callable[[Any], Any]


class Evaluation(NamedTuple):
    """All that one pass over the data tells about a point.

    Attributes:
        value: The objective: the log-likelihood less the penalty. It is ``-inf`` at a point that
            no algorithm should move to.
        gradient: Its gradient.
        statistics: The E-step.
        undefined: The log-likelihood came out as NaN.
    """

    value: Array
    gradient: Point
    statistics: Statistics
    undefined: Array


class Problem(eqx.Module):
    """What a fit maximises.

    Attributes:
        space: The models to choose from.
        data: The observations, filled up with rows of no weight.
        rows: How many rows come before those, on each device.
        penalty: A function of the model to subtract.
        mesh: The devices that share the rows.
        batch_size: The number of rows that each evaluation draws, if not all.
    """

    space: Space
    data: Observations
    rows: Any
    penalty: Penalty | None = None
    mesh: Mesh | None = eqx.field(static=True, default=None)
    batch_size: int | None = eqx.field(static=True, default=None)

    @property
    def weight(self) -> Array:
        return self.space.summary.weight

    def evaluate(
        self, x: Point, unseen: Array | None = None, key: Array | None = None
    ) -> Evaluation:
        """One pass over the data, or with a key over a batch drawn from them."""
        values, pull = jax.vjp(self.space.values, x)
        model, rebuild, static = jax.vjp(self._arrays, values, has_aux=True)

        def local(model: Model, unseen: Array | None, data: Observations) -> PyTree:
            return jax.value_and_grad(lambda m: weighted_sum(eqx.combine(m, static), data, unseen))(
                model
            )

        likelihood, slopes = self._sum(local, model, unseen, key)
        (gradient,) = rebuild(slopes)
        statistics = self.space.statistics(values, gradient)
        value = likelihood
        if (penalty := self.penalty) is not None:
            cost, extra = jax.value_and_grad(lambda v: penalty(self.space.build(v)) + 0.0)(values)
            value, gradient = value - cost, jax.tree.map(jnp.subtract, gradient, extra)
        (slope,) = pull(gradient)
        sound = jnp.isfinite(value + slope.sum())
        value, slope = jnp.where(sound, value, -jnp.inf), jnp.where(sound, slope, 0)
        return Evaluation(value, slope, statistics, jnp.isnan(likelihood))

    def value(self, x: Point) -> Array:
        """The objective, for optimisers that differentiate it themselves."""
        found = self.evaluate(lax.stop_gradient(x))
        return found.value + jnp.sum(found.gradient * (x - lax.stop_gradient(x)))

    def batch(self, data: Observations, key: Array, size: int) -> Observations:
        """Rows drawn with replacement, weighted so that their sums are unbiased."""
        index = jax.random.randint(key, (size,), 0, self.rows)
        drawn = jax.tree.map(lambda column: column[index], data)
        return drawn._replace(weights=drawn.weights * (self.rows / size))

    def _arrays(self, values: Values) -> tuple[Model, Model]:
        return eqx.partition(self.space.build(values), eqx.is_inexact_array)

    def _sum(self, local: Callable[..., PyTree], model: Model, unseen: Any, key: Any) -> PyTree:
        """The sum of ``local`` over all rows. Under a mesh this is a step's only traffic."""
        axes = () if self.mesh is None else self.mesh.axis_names

        def on_device(data: Observations, rows: Array, model: Model, unseen: Any, key: Any) -> Any:
            if key is not None:
                assert self.batch_size is not None
                if self.mesh is not None:
                    key = jax.random.fold_in(key, lax.axis_index(axes))
                rows = -(-self.batch_size // (1 if self.mesh is None else self.mesh.size))
                data = self.batch(data, key, rows)
            # Chunks that hold only spare rows are skipped, so small ones waste less.
            size = min(max(len(data.y) // 8, CHUNK // 8), CHUNK)
            total = over_chunks(lambda part: local(model, unseen, part), data, size, rows)
            return lax.psum(total, axes) if axes else total

        if self.mesh is not None:
            whole = PartitionSpec()
            specs = (PartitionSpec(axes), whole, whole, whole, whole)
            on_device = jax.shard_map(
                on_device, mesh=self.mesh, in_specs=specs, out_specs=whole, check_vma=False
            )
        return on_device(self.data, self.rows, model, unseen, key)
