"""Making a user's model ready to be fitted to the data, and the fitted one ready to be used."""

from typing import Any

import numpy as np

from mdjax._arrays import steady
from mdjax.data import Observations, atom_rows
from mdjax.functional.checks import reaches
from mdjax.linalg.chain import sum_noise
from mdjax.models.base.free_parameters import Fixed, described, free_parameters
from mdjax.models.base.model import Model, settled
from mdjax.objective.coordinates import Point, Space, to_precision
from mdjax.objective.sharding import Hosts
from mdjax.parameters.causes import labels_of
from mdjax.parameters.description import Parameters, Rows, Values


def check_informative(model: Model, data: Observations, hosts: Hosts) -> list[str]:
    """Refuse data that have no best fit at all, and return warnings about those that barely do."""
    y = data.y.reshape(len(data.y), -1)
    censored = np.zeros(y.shape, bool) if data.censored is None else data.censored.reshape(y.shape)
    unbounded = censored if data.upper is None else data.upper.reshape(y.shape) == np.inf
    zero = (y == 0) & ~censored & ~np.array(model._support.signed)
    names = ["y"] if data.y.ndim == 1 else [f"column {j} of y" for j in range(y.shape[1])]

    def everywhere(mask: np.ndarray) -> list[str]:
        return [names[j] for j in np.flatnonzero(hosts.gather(mask.all(0)).all(0))]

    if model._support.ordered and zero.any():
        raise ValueError(
            f"gap {zero.argmax()} is zero, for which the likelihood has no bound. Spread arrivals "
            "that share a time stamp over the stamp's resolution"
        )
    for name in everywhere(zero):
        raise ValueError(f"every value of {name} is zero, so there is no distribution to fit")
    for name in everywhere(unbounded | (zero & (not model._support.from_zero))):
        raise ValueError(
            f"every positive value of {name} is right-censored, so the likelihood only grows as "
            "the rates go to zero. At least one event must be observed; check that `censored` is "
            "true where the event was not seen"
        )
    zero &= not model._support.from_zero
    labels = labels_of(model._support.causes or 0)
    unseen = [x for k, x in enumerate(labels) if not hosts.sum((data.cause == k).any())]
    constant = (y == hosts.gather(np.where(zero, -np.inf, y).max(0)).max(0)) | zero
    return (
        [
            f"{name} has only one distinct value, which cannot determine the model: the fit is "
            "finite, but it only piles its mass on that value"
            for name in everywhere(constant & ~censored)
        ]
        + [
            f"every value of {name} is left-censored, so the fit only pushes its mass below them"
            for name in everywhere(y == -np.inf)
        ]
        + [f"no event has the cause {label!r}, so its share goes to zero" for label in unseen]
    )


def describe(
    model: Model, data: Observations, fixed: Fixed, hosts: Hosts
) -> tuple[Parameters, list[str]]:
    """The free parameters of a model, with an atom if the data hold zeros, and a note if so."""
    parameters = free_parameters(model, fixed)
    if model._objective != "log-likelihood" or model._support.from_zero:
        return parameters, []
    zeros = hosts.sum(data.weights[atom_rows(model._support, data)].sum())
    if zeros == 0:
        return parameters, []
    share = float(zeros / hosts.sum(data.weights.sum()))
    name = next((k for k, p in parameters.items() if p.kind == "start"), None)
    if name is None or (start := parameters[name]).value[0, -1] > 0:
        return parameters, []

    def with_atom(givers: np.ndarray) -> Parameters:
        """The parameters once some entries of the start have given their share to the atom."""
        given = np.where(givers, start.value * share, 0)
        value = np.array(start.value - given)
        value[0, -1] = given.sum()
        values: dict[str, Any] = {k: p.value for k, p in parameters.items()} | {name: value}
        return free_parameters(with_values(model, values), fixed)

    free = np.asarray(with_atom(np.array(True))[name].free)
    if not free[0, -1]:
        raise ValueError(
            "y has exact zeros, which need an atom, but `fixed` holds alpha at a sum of 1; free "
            "it, or start from an alpha that leaves room for the atom"
        )
    parameters = with_atom(free)
    return parameters, [f"exact zeros, {share:.4g} of the data, are fitted as an atom at zero"]


@steady
def with_values(model: Model, values: Values) -> Model:
    return model._with(values)


def template_point(space: Space) -> Point:
    """The coordinates of the values that the space's parameters were described with."""
    return _point(space, {name: p.value for name, p in space.parameters.items()})


@steady
def _point(space: Space, values: Values) -> Point:
    return space.point(space.template._with(values))


@steady
def _described_at(space: Space, x: Point) -> tuple[Model, Parameters]:
    model = space.model(x)
    return settled(model), model._parameters()


def finish(space: Space, x: Any) -> tuple[Model, np.ndarray]:
    """The plain model at a point, and its own coordinates, which rounding may have moved.

    A plain model holds its exits only as what the rows of ``S`` lack. Where all the exits that
    some phase can reach are too slow to show there, they are raised until they do.
    """
    model, parameters = _described_at(space, x)
    values: dict[str, Any] = {name: np.array(p.value) for name, p in parameters.items()}
    raised = False
    for name, p in space.parameters.items():
        if isinstance(p, Rows) and p.kind in ("rates", "steps"):
            value = values[name]
            size = -np.diagonal(value) if p.kind == "rates" else np.ones(len(value))
            least = 8 * sum_noise(len(value), value.dtype) * size[:, None]
            exits = value[:, p.split :]
            trapped = ~reaches(value[:, : p.split], (exits >= least).any(1))
            extra = np.where(trapped[:, None] & np.asarray(p.free)[:, p.split :], least, 0)
            exits += extra
            largest = np.abs(value[:, : p.split]).argmax(1)
            index = np.arange(len(value))
            value[index, index if p.kind == "rates" else largest] -= extra.sum(1)
            raised |= bool(extra.any())
    if raised:
        model = settled(with_values(model, values))
    model = to_precision(model)
    plain = {name: p.value for name, p in described(model).items()}
    return model, np.asarray(_point(space, plain))
