"""Measuring a model's parameters where the data lie, so that no fit depends on where that is.

``y ** beta`` and ``exp(x @ coefficients)`` can leave the range of floats for an ordinary law.
So a fit works on the same law with a scale and a centre of its own, and afterwards takes them out
again, unless the numbers would then be too large.
"""

from typing import Any

import jax
import numpy as np

from mdjax._arrays import replace, steady
from mdjax.data import Observations
from mdjax.models.base.free_parameters import described, repeats
from mdjax.models.base.model import Model, settled
from mdjax.objective.coordinates import Space, to_precision
from mdjax.objective.data_moments import Summary, representatives
from mdjax.objective.sharding import Hosts
from mdjax.objective.start import with_values
from mdjax.parameters.description import Numbers, Parameters, Rows, Setting, Values
from mdjax.transforms import Transform

# The quantiles that transforms guess their parameters from.
LANDMARKS = (0.0, 0.1, 0.5, 0.9, 1.0)


def anchored_space(
    model: Model,
    parameters: Parameters,
    summary: Summary,
    data: Observations,
    hosts: Hosts,
    pin: bool,
) -> Space:
    """The space of a model with these values and masks, anchored at the data.

    With ``pin``, a transform that could undo any change in the scale of its chain is held at its
    anchor, which loses no law and stops the two from drifting together.
    """
    traded = frozenset(repeats(parameters) if pin else ())
    anchors, shown = model._anchors(_setting(parameters, summary, traded)), model._anchors()
    if not jax.tree.leaves(anchors):
        shown = None  # type: ignore[assignment]
    else:
        values = {name: p.value for name, p in parameters.items()}
        anchors = jax.tree.map(np.asarray, anchors)
        model, moved = jax.device_get(_moved(*to_precision((model, values, anchors))))
        for name, p in parameters.items():
            # Rates that are absurd at the data are no start. As they were written, they are one.
            if p.kind != "rates" or _within(
                1.0, moved[name].value, np.finfo(p.value.dtype).maxexp // 4
            ):
                parameters = parameters | {name: replace(p, value=moved[name].value)}
        model = jax.device_get(with_values(model, {k: p.value for k, p in parameters.items()}))
    sized = any(isinstance(p, Numbers) and p.sized for p in parameters.values())
    if sized or any(model._support.signed):
        # The unit of a location is the spread of the data, whatever that of the start is.
        typical = described(guessed(model, hosts.gather(quantiles(model, data, LANDMARKS))[0]))
        for name, p in parameters.items():
            if isinstance(p, Numbers):
                held = p.trade is not None and p.trade.variable in traded and p.kind == "real"
                unit = typical[name].unit  # type: ignore[union-attr]
                parameters = parameters | {name: replace(p, unit=unit, free=p.free & (not held))}
    return to_precision(Space(model, parameters, summary, shown))


def as_given(space: Space, model: Model, given: Parameters, digits: int) -> Model:
    """A fitted model without its anchors, unless that moves a number by more than so many digits.

    ``given`` are the parameters with the user's own masks.
    """
    if space.shown is None:
        return model
    parameters = described(model)
    values = {name: p.value for name, p in parameters.items()}
    if repeats(given) != repeats(space.parameters) and len(model._transforms()) == 1:
        model, values = _with_unit_rate(model, values)
    model, values = _with_moderate_rates(model, values, space.parameters, digits)
    plain, moved = _moved(model, values, to_precision(space.shown))
    sized = (name for name, p in parameters.items() if p.kind in ("rates", "positive"))
    tame = all(_within(values[name], moved[name].value, digits) for name in sized)
    return to_precision(settled(plain)) if tame else model


def quantiles(model: Model, data: Observations, levels: tuple[float, ...]) -> np.ndarray:
    """Weighted quantiles of each variable, of shape ``(levels, d)``."""
    y, usable = representatives(model, data)
    usable |= ~usable.any(0)
    columns = [
        np.quantile(values[kept], levels, weights=data.weights[kept], method="inverted_cdf")
        for values, kept in zip(y.T, usable.T, strict=True)
    ]
    return to_precision(np.stack(columns, 1))


def guessed(model: Model, landmarks: np.ndarray, rng: np.random.Generator | None = None) -> Model:
    """The model with transforms that suit data with these `LANDMARKS`."""

    def guess(j: int, transform: Transform) -> Transform:
        found = transform._guess(landmarks[:, j], rng)
        return transform if found is None else jax.tree.map(np.asarray, found)

    return to_precision(model._map_transforms(guess))


def _within(before: Any, after: Any, digits: int) -> bool:
    with np.errstate(all="ignore"):
        old, new = (np.log10(np.abs(np.atleast_1d(x)).max(-1)) for x in (before, after))
        return bool((np.abs(new - old) < digits).all())


def _setting(parameters: Parameters, summary: Summary, traded: frozenset[int]) -> Setting:
    free: set[str | int] = set()
    active: set[str] = set()
    for name, p in parameters.items():
        if isinstance(p, Rows):
            free |= {p.variable} if p.kind == "rates" and p.floating else set()
            whole = p.kind == "shares" and (p.free | (p.value == 0) | (p.value == 1)).all()
            free |= {name} if whole else set()
        elif p.moves:
            used = np.asarray(np.atleast_2d(p.free | (p.value != 0)).any(1))
            active |= {moved for moved, row in zip(p.moves, used, strict=True) if row}
        elif p.free.all():
            free.add(name)
    located: Any = summary.typical, summary.center, summary.first
    return Setting(located[0], located[1], frozenset(free), frozenset(active), traded, located[2])


def _with_unit_rate(model: Model, values: Values) -> tuple[Model, Values]:
    """With a single phase, let the transform hold the scale: that is the classical form."""
    if values["S"].shape[0] > 1:
        return model, values
    place = model._transforms()[0].from_time(1 / values["S"][0, 1])
    model, moved = _moved(model, values, model._anchors() | {"transform": place})
    return to_precision(settled(model)), {name: p.value for name, p in moved.items()}


def _with_moderate_rates(
    model: Model, values: Values, parameters: Parameters, digits: int
) -> tuple[Model, Values]:
    """Move the anchor to the law itself, if that is so narrow that the data's middle misses it."""
    rates, transforms = parameters.get("S"), model._transforms()
    shaped = any(
        isinstance(p, Numbers) and any(name.startswith("transform.") for name in p.moves)
        for p in parameters.values()
    )
    if not isinstance(rates, Rows) or len(transforms) != 1 or not transforms[0]._anchor or shaped:
        return model, values
    logs = np.log10(-np.diagonal(values["S"]))
    if not rates.floating or np.abs(logs).max() < digits / 2:
        return model, values
    place = transforms[0].from_time(10 ** (-(logs.min() + logs.max()) / 2))
    anchor = np.asarray(transforms[0]._anchor_at(float(place)))
    model, moved = _moved(model, values, model._anchors() | {"transform": anchor})
    return to_precision(settled(model)), {name: p.value for name, p in moved.items()}


@steady
def _moved(model: Model, values: Values, anchors: dict[str, Any]) -> tuple[Model, Parameters]:
    model = model._with(values)._with_anchors(anchors)
    return model, model._parameters()
