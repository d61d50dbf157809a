"""The kind of data that a model describes."""

from typing import Any, NamedTuple


class Support(NamedTuple):
    """What the data layer needs to know about a model to check data for it.

    Attributes:
        discrete: Values are whole numbers from 1.
        variables: The number of columns of ``y``, or ``None`` for a univariate model.
        signed: For each variable, whether its values may be negative, as under the GEV
            transform. Zero is then an ordinary value, not an atom or an open lower bound.
        regression: The model needs covariates, or with ``None`` is yet to be chosen.
        offset: Some layer of the model takes an offset.
        from_zero: Discrete values start at 0, which is then an ordinary value: it needs no atom,
            and as a lower bound or a point of entry it is left out.
        causes: The number of causes of an event, or their labels. With ``None``, any will do.
        clocked: The model follows covariates that change within a life.
        ordered: The rows are one sequence, and depend on each other.
    """

    discrete: bool
    variables: int | None = None
    signed: tuple[bool, ...] = (False,)
    regression: bool | None = False
    offset: bool = False
    from_zero: bool = False
    causes: int | tuple[str | int, ...] | None = 0
    clocked: bool = False
    ordered: bool = False


class Design(NamedTuple):
    """What a regression knows of its rows.

    Attributes:
        covariates: Shape ``(..., h)``, with no intercept.
        offset: Shape ``(...)``: a known term of the score.
        changes: Shape ``(..., k)``: when other covariates take over, filled up with ``inf``.
        later_covariates, later_offset: Those, with the same axis, filled up with the last ones.
    """

    covariates: Any
    offset: Any = None
    changes: Any = None
    later_covariates: Any = None
    later_offset: Any = None


def check_clocked(support: Support) -> None:
    """Refuse covariates that change, for a model that would ignore the change."""
    if not support.clocked:
        raise ValueError(
            "Covariates change within a life, but this model reads them only at its start. That "
            "takes a ScaleRegression, ProportionalIntensities or ShapeRegression of positive times."
        )
