"""A user's function of the fitted laws, at any point of a fit's space."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mdjax._arrays import compiled
from mdjax._programs.placeholders import by_name
from mdjax.objective.coordinates import Point, Space, to_precision
from mdjax.objective.programs import Program, as_program
from mdjax.parameters.support import Design

# The most numbers in a function's result, and in a table of them by refit, axis or row.
MAX_SIZE, MAX_TABLE = 500_000, 10**8
_STEP = 1e-5
_NOT_JAX = (
    "function must be made of JAX operations, since it is compiled and differentiated: use "
    "jax.numpy for numpy, and leave out float(), and any `if` or mask on a value"
)


class Quantity:
    """``function`` of the laws of some rows, or with no ``design`` of the model.

    Its results are flat; ``shape`` is the user's. JAX must be set to float64.
    """

    def __init__(self, function: Any, design: Design | None, space: Space, x: np.ndarray) -> None:
        if not callable(function):
            raise TypeError(
                "function must take the fitted law, as lambda law: law.quantile(0.99) does, got "
                f"{function!r:.60}"
            )
        self._design, self._space, self._x = to_precision(design), space, x
        self._forward = True
        try:
            with by_name(True):
                self._program = self._known(function)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise TypeError(_NOT_JAX) from error
        value = self._along(x, 0 * x, False)[0]
        self.shape, self.value = value.shape, value.ravel()

    def at(self, x: np.ndarray) -> Float[np.ndarray, " m"]:
        return self._along(x, 0 * x, False)[0].ravel()

    def over(self, points: np.ndarray) -> Float[np.ndarray, "k m"]:
        return self._table(self.at, points)

    def changes(self, directions: np.ndarray) -> Float[np.ndarray, "k m"]:
        """The derivative at the estimate along each direction."""
        return self._table(self._change, directions)

    def of(self, model: Any) -> Float[np.ndarray, " m"]:
        """The value for another model of the same rows."""
        try:
            found = np.asarray(_of_model(self._program, self._design, to_precision(model)))
        except AttributeError as error:
            raise TypeError(
                f"function cannot take an average of models ({error}); for the parameters of one "
                "model, call autofit with average=False"
            ) from error
        return np.broadcast_to(found, self.shape).ravel()

    def _table(self, function: Callable[[np.ndarray], np.ndarray], rows: np.ndarray) -> np.ndarray:
        check_table(len(rows), self.value.size)
        return np.array([function(row) for row in rows]).reshape(len(rows), self.value.size)

    def _change(self, direction: np.ndarray) -> np.ndarray:
        if self._forward:
            return self._along(self._x, direction, True)[1].ravel()
        step = _STEP / np.abs(direction).max()
        low, high = (self.at(self._x + sign * step * direction) for sign in (-1, 1))
        return (high - low) / (2 * step)

    def _along(self, x: np.ndarray, direction: np.ndarray, forward: bool) -> tuple[Any, Any]:
        arguments = self._program, self._design, self._space, x, direction, forward
        return jax.device_get(_along(*arguments))

    def _known(self, function: Any) -> Program:
        """The function, in a form that is compiled again only if it computes something else."""
        if isinstance(function, Program):
            return function
        example = self._design, self._space, self._x, self._x
        try:
            return as_program(function, _with_change, *example, True)
        except (TypeError, ValueError, NotImplementedError):
            # A custom_vjp has no forward mode, and a callback no derivative. Other errors recur.
            self._forward = False
        return as_program(function, _with_change, *example, False)


def check_table(rows: int, size: int) -> None:
    if rows * size > MAX_TABLE:
        raise ValueError(
            f"function returns {size:,} numbers, and they are needed {rows:,} times over, which "
            f"passes the limit of {MAX_TABLE:,}; ask for fewer at a time"
        )


def _evaluated(function: Any, design: Design | None, model: Any) -> Array:
    found = function(model._at(design))
    try:
        value = jnp.asarray(found)
        real = not jnp.iscomplexobj(value)
    except (TypeError, ValueError):
        real = False
    if not real:
        raise TypeError(f"function must return one array of real numbers, got {type(found)}")
    if value.size > MAX_SIZE:
        raise ValueError(f"function returns {value.size:,} numbers; the limit is {MAX_SIZE:,}")
    return value.astype(float)


def _with_change(
    function: Any, design: Design | None, space: Space, x: Any, direction: Any, forward: bool
) -> tuple[Array, Array]:
    def value(x: Point) -> Array:
        return _evaluated(function, design, space.as_given(space.model(x)))

    return jax.jvp(value, (x,), (direction,)) if forward else (value(x), jnp.zeros(()))


_along, _of_model = compiled(_with_change), compiled(_evaluated)
