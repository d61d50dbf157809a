"""Putting the rows on devices, in shapes that a later fit is likely to share."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from mdjax.data import Observations
from mdjax.objective.coordinates import to_precision
from mdjax.objective.problem import LEAST_CHUNK

# The most numbers that data are filled up to for the sake of a wide band.
_WIDE_BAND = 1 << 24


class Hosts:
    """The processes that share a fit, each holding its own rows. Usually there is one."""

    def __init__(self, mesh: Mesh | None) -> None:
        if mesh is not None and not isinstance(mesh, Mesh):
            raise TypeError(f"mesh must be a jax.sharding.Mesh, got {mesh!r:.80}")
        self.mesh = mesh and Mesh(mesh.devices.ravel(), ("rows",), (AxisType.Auto,))
        self.several = mesh is not None and mesh.is_multi_process

    def gather(self, x: Any) -> np.ndarray:
        """Every host's value, stacked."""
        if not self.several:
            return np.asarray(x)[None]
        from jax.experimental.multihost_utils import process_allgather

        with jax.enable_x64(True):
            return np.asarray(process_allgather(np.asarray(x)))

    def sum(self, x: Any) -> np.ndarray:
        return self.gather(x).sum(0)

    def alike(self, data: Observations) -> Observations:
        """The local rows, with every field that the rows of any host need."""
        fields = data.censored, data.upper, data.entry, data.horizon
        censored, upper, entry, horizon = self.sum([field is not None for field in fields]) > 0
        if censored and data.censored is None:
            data = data._replace(censored=np.zeros(data.y.shape, bool))
        if upper and data.upper is None:
            data = data._replace(upper=np.where(data.censored, np.inf, data.y))
        if entry and data.entry is None:
            data = data._replace(entry=np.full(data.y.shape, -np.inf))
        if horizon and data.horizon is None:
            data = data._replace(horizon=np.full(data.y.shape, np.inf))
        own = 0 if data.changes is None else data.changes.shape[1]
        if (most := int(self.gather(own).max())) > own:
            x, offset, _ = data.every_design()
            index, changes = (
                np.minimum(np.arange(1, most + 1), own),
                np.full((len(x), most), np.inf),
            )
            changes[:, :own] = data.changes if own else 0
            later = None if offset is None else offset[:, index]
            data = data._replace(changes=changes, later_covariates=x[:, index], later_offset=later)
        return data

    def pool(self, data: Observations) -> Observations:
        """The rows of all hosts together. Meant for small samples."""
        if not self.several:
            return data
        size = int(self.gather(len(data.y)).max())
        return _filled(data, 1, size, lambda x: np.concatenate(self.gather(x)))

    def place(
        self, data: Observations, unmerged: int, snug: bool = False
    ) -> tuple[Observations, np.ndarray]:
        """The rows on their devices, and how many of each device's rows are real.

        Args:
            data: This host's rows.
            unmerged: How many there were before ties were merged. Sizing by that where it costs
                little lets a bootstrap sample share the shapes of its source.
            snug: Prefer few spare rows to shapes that other fits share.
        """
        parts = 1 if self.mesh is None else len(self.mesh.local_devices)
        n = len(data.y)
        counts = -(-np.array([n, unmerged if unmerged <= 2 * n else n]) // parts)
        rows, room = self.gather(counts).max(0)
        width = sum(x[0].size for x in jax.tree.leaves(data))
        size = _capacity(int(room), width)
        if snug:
            step = max(1 << int(rows).bit_length() >> 3, 64)
            size = -(-int(rows) // step) * step
        placed = _filled(to_precision(data), parts, size, self._put)
        return placed, np.array(rows, np.int32)

    def _put(self, x: np.ndarray) -> Any:
        """One field on its devices. Waiting frees the host's copy before the next is made."""
        if self.mesh is None:
            return jax.device_put(x).block_until_ready()
        sharding = NamedSharding(self.mesh, PartitionSpec("rows"))
        return jax.make_array_from_process_local_data(sharding, x).block_until_ready()


def _capacity(rows: int, width: int) -> int:
    """The end of the band that holds so many rows. Ends of ``11 * 2^k`` avoid round numbers."""
    size = 352
    while size < rows:
        # A pass skips whole chunks of spare rows, so beyond one chunk they cost only memory.
        size *= 8 if size >= LEAST_CHUNK and 8 * size * width <= _WIDE_BAND else 2
    step = size if size < 1 << 21 else size // 16  # spare rows must not double a large memory
    return -(-rows // step) * step


def _filled(
    data: Observations, parts: int, size: int, put: Callable[[np.ndarray], Any]
) -> Observations:
    """The rows dealt into parts of one size, each filled up with weightless copies of a row."""

    def fill(x: np.ndarray, spare: Any) -> Any:
        result = np.empty((parts, size, *x.shape[1:]), x.dtype)
        for i in range(parts):
            part = x[i::parts]
            result[i, : len(part)], result[i, len(part) :] = part, spare
        return put(result.reshape(-1, *x.shape[1:]))

    # Rows are sorted, and an early one is the least likely to need the kernel's slow path.
    model_row = len(data.y) // 4
    filled = jax.tree.map(lambda x: fill(x, x[model_row]), data._replace(weights=None))
    return filled._replace(weights=fill(data.weights, 0))
