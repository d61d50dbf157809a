"""What a plot is about: a model, perhaps with data, and one of its variables."""

from typing import Any, NamedTuple

import jax
import numpy as np

from mdjax._arrays import is_traced
from mdjax.data import Observations, read
from mdjax.data.keywords import ROW_KEYWORDS
from mdjax.data.new_rows import read_like
from mdjax.fitting import approximate
from mdjax.inference.result import FitResult
from mdjax.models.base.free_parameters import may_have_atom
from mdjax.models.base.model import Model
from mdjax.objective.likelihood import for_data
from mdjax.parameters.structures import check_count
from mdjax.parameters.support import Design
from mdjax.plot.empirical import Estimate, estimate

_OBSERVATIONS = ("data", *ROW_KEYWORDS, "context")


class Subject(NamedTuple):
    """Rows of no weight are left out of ``data``. ``known`` marks quadrature points of a law.

    Attributes:
        design: Chosen covariates, whose laws ``model`` then is. The data only set the range.
        labels: A name for each of those laws.
        band: The result whose intervals are to be drawn, and their level.
    """

    model: Any
    data: Observations | None
    margin: int
    name: str
    known: bool = False
    design: Design | None = None
    labels: tuple[str, ...] = ()
    band: tuple[FitResult, float] | None = None

    def estimate(self) -> Estimate | None:
        """The law of the variable by the data alone."""
        if (data := self.data) is None:
            return None

        def column(values: Any, absent: Any) -> np.ndarray:
            values = np.broadcast_to(absent if values is None else values, data.y.shape)
            return values.reshape(len(values), -1)[:, self.margin]

        y, support = column(data.y, None), self.model._support
        upper = np.where(column(data.censored, False), column(data.upper, np.inf), y)
        floor = -np.inf if support.signed[self.margin] else 0
        horizon = None if data.horizon is None else column(data.horizon, None)
        found = estimate(y, upper, column(data.entry, -np.inf), data.weights, floor, horizon)
        if self.known and not support.discrete:
            # A quadrature point stands for the stretch around it.
            middle = (found.upper[:-1] + found.upper[1:]) / 2
            ends = np.append(found.lower[0], middle), np.append(middle, found.last)
            found = found._replace(lower=ends[0], upper=ends[1])
        return found._replace(name="target", size=4e3) if self.known else found


def model_of(source: Any) -> Any:
    model = source.model if isinstance(source, FitResult) else source
    if not isinstance(model, Model):
        raise TypeError(
            f"the first argument must be a FitResult or an mdjax model, got {type(source).__name__}"
        )
    if is_traced(model):
        raise TypeError("a model cannot be drawn under jit, vmap or grad; return it first")
    return model


def choose_margin(source: Any, margin: int | str, names: Any = None) -> tuple[int, str]:
    """The position and the name of a variable that is given by either."""
    variables = model_of(source)._support.variables
    if names is None and isinstance(source, FitResult):
        names = source._encoding.responses
    names = list(names or (["y"] if variables is None else [f"y{j}" for j in range(variables)]))
    if margin not in (names if isinstance(margin, str) else range(len(names))):
        raise ValueError(f"margin is {margin!r}, but it must be one of {names}, or its position")
    j = names.index(margin) if isinstance(margin, str) else check_count("margin", margin, 0)
    return j, names[j]


def subject(source: Any, y: Any, margin: int | str, observations: dict[str, Any]) -> Subject:
    """The model with the rows of ``y`` if it is given, and otherwise with those of its fit."""
    model, is_result = model_of(source), isinstance(source, FitResult)
    for name in observations:
        if name not in _OBSERVATIONS:
            raise TypeError(f"unknown keyword {name!r}; data take {', '.join(_OBSERVATIONS)}")
        if y is None:
            raise TypeError(f"{name} describes rows, so it needs y")
    if model._support.regression and (model._batch_shape or (y is None and not is_result)):
        raise ValueError(
            "a regression model is drawn for some covariates: pass model.given(covariates), or "
            "y and covariates= with a model that has no batch axes"
        )
    data, names = (source._data if is_result else None), None
    if y is not None:
        data, names = _new_rows(source, y, observations)
        if is_result:
            data, names = _in_order(data, names, source._encoding.responses)
    if data is not None:
        model = for_data(model, data)
        data = jax.tree.map(lambda column, kept=data.weights > 0: column[kept], data)
    known = is_result and y is None and source.objective == approximate.OBJECTIVE
    return Subject(model, data, *choose_margin(source, margin, names), known)


def _new_rows(source: Any, y: Any, observations: dict[str, Any]) -> tuple[Observations, Any]:
    model = model_of(source)
    support = model._support
    atom = support.discrete or may_have_atom(model)
    if support.regression and isinstance(source, FitResult):
        rows = {name: value for name, value in observations.items() if name != "context"}
        return read_like(support, source._encoding, y, atom=atom, **rows)
    data, encoding = read(support, y, atom=atom, **observations)
    return data, encoding.responses


def _in_order(data: Observations, names: Any, fitted: Any) -> tuple[Observations, Any]:
    """Columns that have the names of the fit's variables, in the order of those."""
    if list(names) == list(fitted) or sorted(names) != sorted(set(fitted)):
        return data, names
    order = [names.index(name) for name in fitted]
    shaped = {key: getattr(data, key) for key in ("y", "censored", "upper", "entry", "horizon")}
    return data._replace(**{k: x[:, order] for k, x in shaped.items() if x is not None}), fitted
