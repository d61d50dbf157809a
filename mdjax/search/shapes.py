"""Choosing the shapes of a hyper-Erlang model, before the fit that keeps them."""

from typing import Any

import jax

from mdjax.data import Observations
from mdjax.objective.sharding import Hosts
from mdjax.parameters.structures import generator
from mdjax.search.cells import Cells, bounds_of
from mdjax.search.erlangs import with_any_shapes


def check_shapes(shapes: Any, model: Any, fixed: Any, hosts: Hosts) -> None:
    if not (isinstance(shapes, str) and shapes == "auto"):
        raise ValueError(
            f'shapes must be "auto" or None, got {shapes!r:.60}; to set them yourself, start '
            "from md.PH.hyper_erlang(shapes)"
        )
    if not hasattr(model, "hyper_erlang") or model._ties is None or model._batch_shape:
        raise ValueError(
            'shapes="auto" needs one Erlang or hyper-Erlang PH to start from, such as '
            'md.PH.init(50, "erlang")'
        )
    if fixed:
        raise ValueError('shapes="auto" replaces all parameters of the model, so none can be fixed')
    if hosts.several:
        raise ValueError('shapes="auto" needs all rows on one host; choose the shapes on a sample')


def with_best_shapes(model: Any, rows: Observations, key: Any) -> Any:
    """The best hyper-Erlang law that is found for the rows, on at most the model's phases."""
    phases = len(model.S)
    low, high, entry = bounds_of(rows)
    cells = Cells(low, high, entry, rows.weights, phases)
    if not cells.size:
        return model  # the fit says what is wrong with such rows
    best = with_any_shapes(cells, phases, generator(key))[0]
    best = best.at(best.means.argsort())
    with jax.enable_x64(True):
        weights = best.weights / best.weights.sum()
        return jax.device_get(model.hyper_erlang(best.shapes, weights, best.rates, expm=model.expm))
