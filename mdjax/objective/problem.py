"""The objective of a fit: a space of models, the data, and where the data live."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, PyTree

from mdjax._arrays import compiled, replace, steady
from mdjax.data import Observations
from mdjax.linalg.layout import CHUNK, accelerated
from mdjax.models.base.model import Model
from mdjax.objective.coordinates import Point, Space, Statistics
from mdjax.objective.likelihood import chunk_rows, over_chunks, weighted_sum
from mdjax.objective.prior import Prior
from mdjax.objective.programs import Program, as_program, with_derivatives
from mdjax.parameters.description import Values

Penalty = Callable[[Any], Any]
LEAST_CHUNK = CHUNK // 8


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
        penalty: A function of the model to subtract, or a prior.
        mesh: The devices that share the rows.
        batch_size: The number of rows that each evaluation draws, if not all.
        cumulative: With batches, the running sum of the informative weights on each device.
        chunk: The rows that are evaluated at a time, if not as many as suit a single run.
    """

    space: Space
    data: Observations
    rows: Any
    penalty: Penalty | Prior | None = None
    mesh: Mesh | None = eqx.field(static=True, default=None)
    batch_size: int | None = eqx.field(static=True, default=None)
    cumulative: Array | None = None
    chunk: int | None = eqx.field(static=True, default=None)

    @property
    def weight(self) -> Array:
        """The informative weight: see `Summary`."""
        return self.space.summary.weight

    def worth(self, data: Observations) -> Array:
        """What each of these rows counts for, per unit of its weight."""
        return self.space.summary.majority.worth(self.space.template._support, data)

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
        if self.penalty is not None:
            cost, extra = jax.value_and_grad(self.cost)(values)
            value, gradient = value - cost, jax.tree.map(jnp.subtract, gradient, extra)
        (slope,) = pull(gradient)
        sound = jnp.isfinite(value + slope.sum())
        # Beside rates this large, times round to zero, and the likelihood comes out too high.
        for leaf in jax.tree.leaves(model):
            sound &= jnp.all(jnp.abs(leaf) < jnp.finfo(leaf.dtype).max ** 0.85)
        value, slope = jnp.where(sound, value, -jnp.inf), jnp.where(sound, slope, 0)
        return Evaluation(value, slope, statistics, jnp.isnan(likelihood))

    def cost(self, values: Values) -> Array:
        """The penalty. A user's own sees the model in the form that they gave it."""
        if isinstance(self.penalty, Prior):
            return self.penalty.cost(self.space, values)
        assert self.penalty is not None
        return self.penalty(self.space.as_given(self.space.build(values))) + 0.0

    def value(self, x: Point, key: Array | None = None) -> Array:
        """The objective, for optimisers that differentiate it themselves."""
        found = self.evaluate(lax.stop_gradient(x), key=key)
        return found.value + jnp.sum(found.gradient * (x - lax.stop_gradient(x)))

    def in_batches(self, size: int | None) -> "Problem":
        """The same problem, where an evaluation with a key draws so many rows."""
        cumulative = None if size is None else _cumulative(self)
        return replace(self, batch_size=size, cumulative=cumulative)

    def batch(self, key: Array) -> Observations:
        """Rows drawn by informative weight, each device its share, weighted to give unbiased sums.

        The rows are sorted, so one draw from each equal slice of the weight covers their range.
        """
        size = self._share

        def draw(rows: tuple[Observations, Array], key: Array) -> Observations:
            data, cumulative = rows
            if self.mesh is not None:
                key = jax.random.fold_in(key, lax.axis_index(self.mesh.axis_names))
            weight = cumulative[-1] / size
            within = jax.random.uniform(key, (size,), weight.dtype)
            levels = (jnp.arange(1, size + 1, dtype=weight.dtype) - within) * weight
            index = jnp.searchsorted(cumulative[:-1], jnp.minimum(levels, cumulative[-1]))
            drawn = jax.tree.map(lambda column: column[index], data)
            return drawn._replace(weights=jnp.full(size, weight))

        drawn = self._on_devices(draw, by_row=True)((self.data, self.cumulative), key)
        return drawn._replace(weights=drawn.weights / self.worth(drawn))

    @property
    def _share(self) -> int:
        """The rows of a batch that each device draws."""
        assert self.batch_size is not None
        return -(-self.batch_size // (1 if self.mesh is None else self.mesh.size))

    def _arrays(self, values: Values) -> tuple[Model, Model]:
        return eqx.partition(self.space.build(values), eqx.is_inexact_array)

    def _sum(self, local: Callable[..., PyTree], model: Model, unseen: Any, key: Any) -> PyTree:
        """The sum of ``local`` over all rows. Under a mesh this is a step's only traffic."""

        def on_device(data: Observations, shared: tuple) -> PyTree:
            rows, model, unseen = shared
            # Chunks that hold only spare rows are skipped, so small ones waste less.
            size = min(max(len(data.y) // 16, LEAST_CHUNK), CHUNK)
            size = len(data.y) if len(data.y) < 3 * LEAST_CHUNK else size
            size = self.chunk or size
            size = chunk_rows(self.space.template, data) if accelerated() else size
            # A sequence is no sum, and takes its own chunks.
            size = len(data.y) if self.space.template._support.ordered else size
            total = over_chunks(lambda part: local(model, unseen, part), data, size, rows)
            return total if self.mesh is None else lax.psum(total, self.mesh.axis_names)

        data, rows = (self.data, self.rows) if key is None else (self.batch(key), self._share)
        return self._on_devices(on_device, by_row=False)(data, (rows, model, unseen))

    def _on_devices(self, function: Callable[[Any, Any], Any], by_row: bool) -> Callable[..., Any]:
        """``function(rows, shared)`` on each device's rows. Its result is by row, or shared."""
        if self.mesh is None:
            return function
        split, whole = PartitionSpec(self.mesh.axis_names), PartitionSpec()
        return jax.shard_map(
            function,
            mesh=self.mesh,
            in_specs=(split, whole),
            out_specs=split if by_row else whole,
            check_vma=False,
        )


@steady
def _cumulative(problem: Problem) -> Array:
    running = problem._on_devices(lambda weights, _: jnp.cumsum(weights), by_row=True)
    return running(problem.data.weights * problem.worth(problem.data), None)


def checked_penalty(penalty: Penalty | None, space: Space) -> Penalty | None:
    """The penalty, in a form that recompiles a fit exactly when it computes something else."""
    if penalty is None or isinstance(penalty, Program):
        return penalty

    def use(penalty: Penalty, space: Space) -> PyTree:
        def cost(values: Values) -> Array:
            found = penalty(space.as_given(space.build(values)))
            if found is None or jnp.shape(found) != ():
                got = "None" if found is None else f"shape {jnp.shape(found)}"
                raise ValueError(f"penalty must return one number, such as a sum, but gave {got}")
            return found + 0.0

        return with_derivatives(cost, {name: p.value for name, p in space.parameters.items()})

    return as_program(penalty, use, space)


def penalised(problem: Problem, x: Any) -> dict[str, np.ndarray]:
    """The entries that a user's penalty depends on, at ``x`` or near it. A prior has all slopes."""
    parameters, prior = problem.space.parameters.items(), isinstance(problem.penalty, Prior)
    if problem.penalty is None or prior:
        sloped = ("slopes", "logits") * prior
        return {name: np.full(p.value.shape, p.kind in sloped) for name, p in parameters}
    return jax.device_get(_felt(problem, x))


@compiled
def _felt(problem: Problem, x: Point) -> Values:
    points = x + jnp.array([[0], [0.1]]) * jnp.cos(jnp.arange(len(x)))
    slopes = jax.vmap(lambda x: jax.grad(problem.cost)(problem.space.values(x)))(points)
    return {name: (slope != 0).any(0) for name, slope in slopes.items()}
