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
    """

    discrete: bool
    variables: int | None = None
    signed: tuple[bool, ...] = (False,)
    regression: bool | None = False
    offset: bool = False
    from_zero: bool = False


class Design(NamedTuple):
    """What a regression knows of its rows.

    Attributes:
        covariates: Shape ``(..., h)``, with no intercept.
        offset: Shape ``(...)``: a known term of the score.
    """

    covariates: Any
    offset: Any = None
