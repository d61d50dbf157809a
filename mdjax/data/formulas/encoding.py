"""How a fit's covariates were made from the user's data, so that new data get the same."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from mdjax._containers import is_from
from mdjax.data.arguments import Argument, as_argument, is_frame
from mdjax.data.checks import covariate_matrix

if TYPE_CHECKING:
    from mdjax.data.formulas.formula import Recipe


@dataclass(frozen=True, eq=False)
class Encoding:
    """The names of a fit's columns, and the way from new data to its covariates.

    Attributes:
        responses: The names of the columns of ``y``.
        covariates: The names of the design's columns.
        formula: The formula as the user wrote it, if there was one. It is never evaluated.
        named: Whether the covariates came with their names, which new frames must then have.
        recipe: The right-hand side of the formula, with what it learnt in training.
        context: The user's own names that the formula needs. ``None`` marks a loaded formula that
            nobody has vouched for, of which only allowed expressions are run.
    """

    responses: tuple[str, ...]
    covariates: tuple[str, ...] = ()
    formula: str | None = None
    named: bool = False
    recipe: "Recipe | None" = field(default=None, repr=False)
    context: Mapping[str, Any] | None = field(default=None, repr=False)

    def design(self, new_data: Any) -> Float[np.ndarray, "n h"]:
        """The covariates of new rows: a frame by name, an array by position, or a single row."""
        new_data = self._rows_as_columns(new_data)
        if is_frame(new_data):
            return self._from_frame(new_data)
        if self._inputs != self.covariates:
            raise TypeError(
                f"The fit used the formula {self.formula!r}, so new_data must be a frame or a "
                f"dict with the columns {list(self._inputs)}, not {type(new_data).__name__}."
            )
        if not self.covariates:
            return np.empty((len(np.atleast_1d(new_data)), 0))
        argument = as_argument("new_data", new_data)
        if argument.values.ndim == 1 and len(self.covariates) > 1:
            argument = Argument("new_data", argument.values[None])
        return self._checked(argument)

    def to_json(self) -> dict[str, Any]:
        """Plain data that ``json`` writes and reads back exactly."""
        recipe = None
        if self.recipe is not None:
            from mdjax.data.formulas.stored import recipe_to_json

            recipe = recipe_to_json(self.recipe)
        return {
            "responses": list(self.responses),
            "covariates": list(self.covariates),
            "formula": self.formula,
            "named": self.named,
            "recipe": recipe,
        }

    @classmethod
    def from_json(cls, stored: Any, context: Mapping[str, Any] | None = None) -> "Encoding":
        """The inverse of ``to_json``. It runs no code.

        Args:
            stored: What ``to_json`` gave.
            context: The user's own names for the formula. Passing any mapping, even an empty one,
                lets ``design`` run stored expressions that are outside the allow-list.
        """
        check_context(context)
        try:
            recipe = None
            if stored["recipe"] is not None:
                from mdjax.data.formulas.stored import recipe_from_json

                recipe = recipe_from_json(stored["recipe"])
            responses, covariates = (_names(stored[key]) for key in ("responses", "covariates"))
            formula = None if stored["formula"] is None else _names([stored["formula"]])[0]
            context = None if context is None else dict(context)
            return cls(responses, covariates, formula, bool(stored["named"]), recipe, context)
        except (LookupError, TypeError, ValueError, RecursionError) as error:
            raise ValueError(f"The stored encoding is damaged: {error!r}.") from error

    @property
    def _inputs(self) -> tuple[str, ...]:
        """The columns that new data must have."""
        if self.recipe is None:
            return self.covariates
        return tuple(source.name for source in self.recipe.sources)

    def _rows_as_columns(self, new_data: Any) -> Any:
        """A frame's row, or a list of records, as a mapping of columns."""
        index = new_data.index if is_from("pandas", new_data, "Series") else ()
        if any(label in self._inputs for label in index if isinstance(label, str)):
            return {label: [value] for label, value in new_data.items()}
        is_series = any(is_from(library, new_data, "Series") for library in ("pandas", "polars"))
        if is_series and (new_data.name,) == self._inputs:
            return new_data.to_frame()
        records = isinstance(new_data, list | tuple) and new_data
        if records and all(isinstance(row, Mapping) for row in new_data):
            labels = dict.fromkeys(label for row in new_data for label in row)
            return {label: [row.get(label) for row in new_data] for label in labels}
        return new_data

    def _from_frame(self, frame: Any) -> Float[np.ndarray, "n h"]:
        from mdjax.data.table import Table

        table = Table(frame, "new_data")
        if not self.covariates:
            return np.empty((len(table), 0))
        if self.recipe is None:
            by_name = self.named or set(self.covariates) <= set(table.names)
            columns = table.select(self.covariates if by_name else table.names)
            return self._checked(as_argument("new_data", columns))

        from mdjax.data.formulas.formula import rebuild

        argument = rebuild(self.recipe, table, self.context)
        if argument.columns != self.covariates:
            raise ValueError(
                f"The formula now gives the columns {list(argument.columns)}, but the fit has "
                f"{list(self.covariates)}. Fit it again."
            )
        return argument.values

    def _checked(self, argument: Argument) -> Float[np.ndarray, "n h"]:
        matrix = covariate_matrix(argument).values
        if len(matrix) == 0 or matrix.shape[1] != len(self.covariates):
            raise ValueError(
                f"new_data has shape {matrix.shape}, but needs at least one row, and one column "
                f"for each of {list(self.covariates)}."
            )
        return matrix


def check_context(context: Any) -> None:
    """Refuse a context that is no mapping: a stray ``False`` must not read as trust."""
    if context is not None and not isinstance(context, Mapping):
        raise TypeError(f"context must be a dict of names, not {type(context).__name__}.")


def _names(stored: Any) -> tuple[str, ...]:
    if not isinstance(stored, list) or not all(isinstance(name, str) for name in stored):
        raise TypeError(f"{stored!r} is not a list of names")
    return tuple(stored)
