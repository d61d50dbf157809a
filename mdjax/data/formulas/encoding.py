"""How a fit's covariates were made from the user's data, so that new data get the same."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from mdjax._containers import is_from
from mdjax.data import checks
from mdjax.data.arguments import Argument, as_argument, check_alignment, is_frame, names_in
from mdjax.data.keywords import ROW_KEYWORDS
from mdjax.data.observations import Observations
from mdjax.parameters.support import Design

if TYPE_CHECKING:
    from mdjax.data.formulas.formula import Recipe
    from mdjax.data.table import Table

REMEMBERED = tuple(name for name in ROW_KEYWORDS if name != "covariates")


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
        response_recipe: The left-hand side of the formula.
        parts: For a formula with bars, the positions of each part's columns, outermost first.
        keywords: For each keyword that described the rows, the column names or constants that it
            held, or ``None`` for an array. Files of format 1 do not say: see ``knowing``.
        zero_truncates: False if an ``entry`` of 0 stood for no truncation in the fit.
        left_out: The rows that were dropped for a missing value, as the user counts them.
        subjects: If the rows were joined by subject, the position of each row's subject.
        causes: The labels that the data gave the causes. A fitted model has them itself.
    """

    responses: tuple[str, ...]
    covariates: tuple[str, ...] = ()
    formula: str | None = None
    named: bool = False
    recipe: "Recipe | None" = field(default=None, repr=False)
    context: Mapping[str, Any] | None = field(default=None, repr=False)
    response_recipe: "Recipe | None" = field(default=None, repr=False)
    parts: tuple[tuple[int, ...], ...] | None = None
    keywords: Mapping[str, Any] | None = None
    zero_truncates: bool = True
    left_out: tuple[int, ...] = field(default=(), repr=False)
    subjects: np.ndarray | None = field(default=None, repr=False)
    causes: tuple[str | int, ...] | None = None

    @property
    def dropped(self) -> int:
        """How many rows were dropped for a missing value."""
        return len(self.left_out)

    @property
    def inputs(self) -> tuple[str, ...]:
        """The columns that the design is made from."""
        if self.recipe is None:
            return self.covariates
        return tuple(source.name for source in self.recipe.sources)

    def row_number(self, position: int) -> int:
        """The user's number for a row of the fit, or for the last row of a subject."""
        if self.subjects is not None:
            position = np.flatnonzero(self.subjects == position)[-1]
        for row in self.left_out:
            position += row <= position
        return int(position)

    def knowing(self, data: Observations) -> "Encoding":
        """An encoding from before keywords were remembered, with what its data show of them."""
        if self.keywords is not None:
            return self
        shown = [name for name in ("censored", "upper", "entry") if getattr(data, name) is not None]
        return replace(self, keywords=dict.fromkeys(shown), zero_truncates=data.entry is None)

    def design(self, new_data: Any, offset: Any = None) -> Design:
        """The design of new rows: a frame by name, an array by position, or a single row.

        ``offset`` stands for the fit's keyword of that name, so a formula's offsets add to it.
        """
        new_data, offset = self.as_columns(new_data), self.offset_source(offset)
        check_alignment({"new_data": new_data, "offset": offset})
        if new_data is None and not self.inputs and not names_in(offset):
            new_data = np.empty((len(np.atleast_1d(as_argument("offset", offset).values)), 0))
        if is_frame(new_data) or is_from("mdjax.data.table", new_data, "Table"):
            from mdjax.data.table import Table

            table = new_data if isinstance(new_data, Table) else Table(new_data, "new_data")
            covariates, known = self._from_table(table)[:2]
            if names := names_in(offset):
                offset = table.select(names)
        elif names := names_in(offset):
            raise ValueError(
                f"The offset is the column {names[0]!r}, so pass a frame that has it, or pass "
                "its values as offset=."
            )
        else:
            covariates, known = self._from_array(new_data), None
        if offset is not None:
            known = checks.offset(offset, len(covariates)) + (0 if known is None else known)
        return Design(covariates, known)

    def offset_source(self, offset: Any) -> Any:
        """What stands for the fit's ``offset=`` in new rows: the one given, or else its own."""
        keywords = self.keywords or {}
        if offset is not None and "offset" not in keywords:
            in_formula = self.recipe is not None and self.recipe.offsets
            reason = "takes its offset from the formula" if in_formula else "had no offset"
            raise ValueError(f"The fit {reason}, so leave offset= out.")
        if offset is None and keywords.get("offset", 0) is None:
            raise ValueError(
                "The fit's offset was an array, so pass that of the new rows as offset=."
            )
        return keywords.get("offset") if offset is None else offset

    def columns(self, table: "Table") -> tuple[str, ...]:
        """The columns of a table that the design reads. Unnamed covariates go by position."""
        if self.recipe is not None or self.named or set(self.covariates) <= set(table.names):
            return self.inputs
        offset = names_in((self.keywords or {}).get("offset"))
        return tuple(name for name in table.names if name not in offset)

    def response_columns(self, table: "Table") -> list[str]:
        """The columns of a table that the responses are made from."""
        recipe = self._left(table)
        return list(self.responses) if recipe is None else [s.name for s in recipe.sources]

    def response(self, table: "Table") -> Argument:
        """The responses of new rows."""
        if (recipe := self._left(table)) is None:
            return as_argument("y", table.select(self.responses), booleans=False)
        from mdjax.data.formulas.formula import rebuild_responses

        return rebuild_responses(recipe, table, self.context)

    def check_positional(self, new_data: Any) -> None:
        """Refuse bare numbers where a formula has to encode them."""
        if self.inputs != self.covariates or (self.recipe is not None and self.recipe.offsets):
            raise TypeError(
                f"The fit used the formula {self.formula!r}, so new_data must be a frame or a "
                f"dict with the columns {list(self.inputs)}, not {type(new_data).__name__}."
            )

    def to_json(self) -> dict[str, Any]:
        """Plain data that ``json`` writes and reads back exactly."""
        return {
            "responses": list(self.responses),
            "covariates": list(self.covariates),
            "formula": self.formula,
            "named": self.named,
            "recipe": _recipe_to_json(self.recipe),
            "response_recipe": _recipe_to_json(self.response_recipe),
            "parts": None if self.parts is None else [list(part) for part in self.parts],
            "keywords": self.keywords and {k: _source_to_json(v) for k, v in self.keywords.items()},
            "zero_truncates": self.zero_truncates,
            "left_out": list(self.left_out),
            "subjects": None if self.subjects is None else self.subjects.tolist(),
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
            responses, covariates = (_names(stored[key]) for key in ("responses", "covariates"))
            formula = None if stored["formula"] is None else _names([stored["formula"]])[0]
            # Format 1 ends with the recipe.
            parts, keywords = stored.get("parts"), stored.get("keywords")
            subjects = stored.get("subjects")
            if parts is not None:
                parts = tuple(_positions(part, len(covariates)) for part in parts)
            if keywords is not None:
                keywords = {name: _source(name, value) for name, value in keywords.items()}
            return cls(
                responses,
                covariates,
                formula,
                bool(stored["named"]),
                _recipe(stored["recipe"]),
                None if context is None else dict(context),
                _recipe(stored.get("response_recipe")),
                parts,
                keywords,
                bool(stored.get("zero_truncates", True)),
                _positions(stored.get("left_out", []), np.inf),
                None if subjects is None else np.array(_positions(subjects, len(subjects))),
            )
        except (AttributeError, LookupError, TypeError, ValueError, RecursionError) as error:
            raise ValueError(f"The stored encoding is damaged: {error!r}.") from error

    def as_columns(self, new_data: Any) -> Any:
        """A frame's row, or a list of records, as a mapping of columns."""
        labels = (*self.inputs, *names_in((self.keywords or {}).get("offset")))
        index = new_data.index if is_from("pandas", new_data, "Series") else ()
        if any(label in labels for label in index if isinstance(label, str)):
            return {label: [value] for label, value in new_data.items()}
        is_series = any(is_from(library, new_data, "Series") for library in ("pandas", "polars"))
        if is_series and (new_data.name,) == labels:
            return new_data.to_frame()
        records = isinstance(new_data, list | tuple) and new_data
        if records and all(isinstance(row, Mapping) for row in new_data):
            found = dict.fromkeys(label for row in new_data for label in row)
            return {label: [row.get(label) for row in new_data] for label in found}
        return new_data

    def _left(self, table: "Table") -> "Recipe | None":
        """The recipe of the responses, or ``None`` if they are columns of the table."""
        absent = [name for name in self.responses if name not in table.names]
        if self.response_recipe is not None or not absent:
            return self.response_recipe
        if self.formula is not None:
            from mdjax.data.formulas.formula import recover_responses

            if (recipe := recover_responses(self.responses, table)) is not None:
                return recipe
        raise ValueError(
            f"{table.argument} has no column {absent[0]!r}, the fit's response. Add it, or pass "
            "the values themselves in place of the frame, with covariates= if the fit has any."
        )

    def _from_array(self, new_data: Any) -> Float[np.ndarray, "n h"]:
        self.check_positional(new_data)
        if not self.covariates:
            return np.empty((len(np.atleast_1d(new_data)), 0))
        argument = as_argument("new_data", new_data)
        if argument.values.ndim == 1 and len(self.covariates) > 1:
            argument = Argument("new_data", argument.values[None])
        return self._checked(argument)

    def _from_table(self, table: "Table") -> Design:
        """The covariates, and the offsets of the formula."""
        if not self.inputs and not self.covariates:
            return Design(np.empty((len(table), 0)))
        if self.recipe is None:
            return Design(self._checked(as_argument("new_data", table.select(self.columns(table)))))

        from mdjax.data.formulas.formula import rebuild_design

        argument, _, offset = rebuild_design(self.recipe, table, self.context)
        if argument.columns != self.covariates:
            raise ValueError(
                f"The formula now gives the columns {list(argument.columns)}, but the fit has "
                f"{list(self.covariates)}. Fit it again."
            )
        return Design(argument.values, offset)

    def _checked(self, argument: Argument) -> Float[np.ndarray, "n h"]:
        matrix = checks.covariate_matrix(argument).values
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


def _recipe_to_json(recipe: "Recipe | None") -> Any:
    if recipe is None:
        return None
    from mdjax.data.formulas.stored import recipe_to_json

    return recipe_to_json(recipe)


def _recipe(stored: Any) -> "Recipe | None":
    if stored is None:
        return None
    from mdjax.data.formulas.stored import recipe_from_json

    return recipe_from_json(stored)


def _source_to_json(source: Any) -> Any:
    if isinstance(source, list):
        return [_source_to_json(entry) for entry in source]
    return {"float": repr(source)} if source in (np.inf, -np.inf) else source


def _source(name: str, stored: Any) -> Any:
    if name not in REMEMBERED:
        raise ValueError(f"{name!r} is no keyword")
    if isinstance(stored, list):
        return [_source(name, entry) for entry in stored]
    if stored is None or isinstance(stored, str):
        return stored
    return float(stored["float"] if isinstance(stored, dict) else stored)


def _positions(stored: Any, limit: float) -> tuple[int, ...]:
    if not isinstance(stored, list) or not all(type(j) is int and 0 <= j < limit for j in stored):
        raise TypeError(f"{stored!r:.60} is not a list of positions")
    return tuple(stored)


def _names(stored: Any) -> tuple[str, ...]:
    if not isinstance(stored, list) or not all(isinstance(name, str) for name in stored):
        raise TypeError(f"{stored!r} is not a list of names")
    return tuple(stored)
