"""The settings of a fit, checked."""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from mdjax.parameters.structures import as_key, check_count

_METHODS = ("auto", "em", "lbfgs")
_STEPS = {"auto": 5_000, "em": 10_000, "lbfgs": 5_000, "optax": 10_000}


@dataclass(frozen=True)
class Options:
    """Attributes are as the keywords of `fit`; ``method`` is ``"optax"`` with an ``optimiser``.

    With ``brief``, the fit is one of many, so its search saves even fractions of a second.
    """

    method: str
    optimiser: Any
    max_steps: int
    tol: float
    starts: int | None
    key: Any
    batch_size: int | None
    progress: bool | None
    double: bool
    compress: bool = True
    brief: bool = False


def check_options(
    method: Any,
    max_steps: Any,
    tol: Any,
    starts: Any,
    key: Any,
    batch_size: Any,
    progress: Any,
    dtype: Any,
    compress: Any = "auto",
) -> Options:
    optimiser = None
    if not isinstance(method, str) and all(hasattr(method, name) for name in ("init", "update")):
        method, optimiser = "optax", method
    elif not isinstance(method, str) or method not in _METHODS:
        raise ValueError(
            f"unknown method {method!r:.60}; choose one of {', '.join(_METHODS)}, or an optax "
            "optimiser such as optax.adam(0.02)"
        )
    if not isinstance(tol, numbers.Real) or not 0 <= float(tol) < np.inf:
        raise ValueError(f"tol must be a number of at least 0, got {tol!r}")
    if starts is not None and method != "auto":
        raise ValueError('starts applies only to method="auto"; the others run once, from model')
    if batch_size is not None and method in ("auto", "lbfgs"):
        raise ValueError('batch_size needs method="em" or an optax optimiser')
    if progress is not None and not isinstance(progress, bool | np.bool_):
        raise TypeError(f"progress must be True, False or None, got {progress!r:.60}")
    if compress is not False and not (isinstance(compress, str) and compress == "auto"):
        raise ValueError(f'compress must be "auto" or False, got {compress!r:.60}')
    try:
        precision = np.dtype(dtype).name
    except TypeError:
        precision = ""
    if precision not in ("float64", "float32"):
        raise ValueError(f'dtype must be "float64" or "float32", got {dtype!r}')
    return Options(
        method,
        optimiser,
        _STEPS[method] if max_steps is None else check_count("max_steps", max_steps, 0),
        float(tol),
        None if starts is None else check_count("starts", starts),
        None if key is None else as_key(key),
        None if batch_size is None else check_count("batch_size", batch_size),
        None if progress is None else bool(progress),
        precision == "float64",
        compress is not False,
    )
