"""Which parameters of a model are free, and their map to one unconstrained vector."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mdjax._arrays import argument, as_float, is_traced, replace, steady
from mdjax.models.base.homogeneous import shows_atom
from mdjax.models.base.model import AnyModel, Model, check_model
from mdjax.parameters.description import Numbers, Parameter, Parameters, Rows, keeping_signs

Fixed = str | Collection[str] | Mapping[str, Any] | None


def free_parameters(model: Model, fixed: Fixed = None) -> Parameters:
    """The parameters of a model with their masks set; NumPy arrays if the model is concrete."""
    if model._batch_shape:
        raise ValueError(
            f"the model has batch axes {model._batch_shape}, but one model is needed here; "
            "pick one, or map over them with jax.vmap"
        )
    if is_traced(model):
        parameters = model._parameters()
    else:
        with jax.core.eval_context():
            parameters = jax.tree.map(np.asarray, described(model))
    parameters = dict(sorted(parameters.items()))
    held = {name: np.zeros(p.value.shape, bool) for name, p in parameters.items()}
    for wanted, mask in requests(fixed).items():
        _hold(parameters, held, wanted, mask)
    return {name: p.restricted(held[name]) for name, p in parameters.items()}


@steady
def described(model: Model) -> Parameters:
    return model._parameters()


def may_have_atom(model: Model) -> bool:
    """Whether zero may have mass: by an atom, by rewards of zero, or unseen under tracing."""
    return is_traced(model) or model._objective != "log-likelihood" or shows_atom(model)


def count_free(parameters: Parameters) -> int:
    """The independent entries, less one for each scale that a transform repeats."""
    return sum(int(p.coordinates().sum()) for p in parameters.values()) - len(repeats(parameters))


def repeats(parameters: Parameters) -> list[int]:
    """The chains, by variable, whose scale is free, while their transform is free to undo it."""

    def held_at_zero(name: str | None) -> bool:
        return name is not None and not np.any(
            parameters[name].free | (parameters[name].value != 0)
        )

    follows: dict[int, list[bool]] = {}
    for p in parameters.values():
        if isinstance(p, Numbers) and p.trade is not None:
            able = bool(p.free.all()) or held_at_zero(p.trade.unless_zero)
            follows.setdefault(p.trade.variable, []).append(able)
    chains = (p for p in parameters.values() if isinstance(p, Rows) and p.kind == "rates")
    return [p.variable for p in chains if p.floating and all(follows.get(p.variable, [False]))]


def to_unconstrained(
    model: AnyModel, *, fixed: Fixed = None
) -> tuple[Float[Array, " free"], Callable[[Any], AnyModel]]:
    """The free parameters of a model as one real vector, and the function back.

    Rates, positive parameters and a positive ``Gompertz.beta`` enter by their logarithms, and
    probabilities by their log-ratios
    to the first in their row. Zeros and ties are kept. Every vector gives a valid model, and
    ``restore`` can be compiled and differentiated.

    Args:
        model: A concrete model without batch axes.
        fixed: Parameters to leave out, as for `fit`.

    Examples:
        >>> vector, restore = md.to_unconstrained(md.PH([1.0], [[-1.0]]))
        >>> round(float(restore(vector + np.log(3)).S[0, 0]), 9)
        -3.0
    """
    check_model(model)
    if is_traced(model):
        raise TypeError(
            "to_unconstrained needs a concrete model, since its zeros set the length of the "
            "vector; call it outside jit and use `restore` inside"
        )
    parameters = keeping_signs(free_parameters(model, fixed))
    places = {name: p.coordinates() for name, p in parameters.items()}
    logs = {name: _encode(p) for name, p in parameters.items()}
    vector = np.concatenate([logs[name][place] for name, place in places.items()])

    def restore(new: Any) -> AnyModel:
        new = argument("vector", new)
        if new.shape != vector.shape:
            raise ValueError(
                f"the vector has shape {new.shape}, but the model has {vector.size} free "
                "parameters; use jax.vmap(restore) for many vectors"
            )
        values, used = {}, 0
        for name, p in parameters.items():
            index = np.flatnonzero(places[name])
            x = as_float(logs[name]).ravel().at[index].set(new[used : used + index.size])
            values[name] = _decode(p, x.reshape(p.value.shape))
            used += index.size
        return model._with(values)

    return as_float(vector), restore


def _encode(p: Parameter) -> np.ndarray:
    value = np.asarray(p.value, float)
    if isinstance(p, Numbers):
        return np.asarray(np.log(value)) if p.kind == "positive" else value
    logs = np.log(np.where(p.free, value, 1))
    first = np.take_along_axis(logs, np.argmax(p.free, 1)[:, None], 1)
    return logs - np.where(p.closed, first, 0)


def _decode(p: Parameter, x: Array) -> Array:
    p = replace(p, value=as_float(p.value))
    # Past this the exponential would round to zero or overflow, and the model would be invalid.
    limit = 0.95 * np.log(jnp.finfo(x.dtype).max)
    if isinstance(p, Numbers):
        value = jnp.exp(jnp.clip(x, -limit, limit)) if p.kind == "positive" else x
        return jnp.where(p.free, value, p.value)
    if p.ties is not None:
        x = x.ravel()[np.array(p.ties)].reshape(x.shape)
    top = jax.lax.stop_gradient(jnp.max(x, 1, where=p.free, initial=0, keepdims=True))
    return p.from_weights(jnp.exp(jnp.clip(x - jnp.where(p.closed, top, 0), -limit, limit)))


def requests(fixed: Fixed) -> Mapping[str, Any]:
    if fixed is None or isinstance(fixed, Mapping):
        return fixed or {}
    names = [fixed] if isinstance(fixed, str) else fixed
    # An iterator is refused, since a fit reads the names more than once.
    if not isinstance(names, Collection) or not all(isinstance(n, str) for n in names):
        raise TypeError(
            'fixed must be a list of names, such as ["transform"], or a mapping from names to '
            f"boolean masks, got {fixed!r}"
        )
    return dict.fromkeys(names, True)


def _views(parameters: Parameters, held: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Writable views of the masks, under the names that users know the parameters by."""
    views = {}
    for name, p in parameters.items():
        if isinstance(p, Rows):
            views[p.columns[0]] = held[name][:, : p.split]
            views[p.columns[1]] = held[name][:, p.split :]
        else:
            views[name] = held[name]
    return {name: view for name, view in views.items() if name}


def _hold(parameters: Parameters, held: dict[str, np.ndarray], wanted: str, mask: Any) -> None:
    views = _views(parameters, held)
    prefixes = (f"{wanted}.", "transforms.") if wanted == "transform" else (f"{wanted}.",)
    found = [view for name, view in views.items() if name == wanted or name.startswith(prefixes)]
    if not found:
        raise ValueError(f"fixed names {wanted!r}, but the parameters are {', '.join(views)}")
    mask = np.asarray(mask)
    if mask.dtype != bool:
        raise TypeError(f"fixed[{wanted!r}] must be boolean: true where an entry is held")
    if mask.ndim and len(found) > 1 and len(mask) != len(found):
        raise ValueError(f"fixed[{wanted!r}] has shape {mask.shape}; it needs {len(found)} masks")
    for j, view in enumerate(found):
        part = mask[j] if mask.ndim and len(found) > 1 else mask
        if part.ndim and np.squeeze(part).shape != np.squeeze(view).shape:
            raise ValueError(
                f"fixed[{wanted!r}] has shape {part.shape}, but the parameter has shape "
                f"{np.squeeze(view).shape}"
            )
        view |= part.reshape(view.shape) if part.ndim else part
