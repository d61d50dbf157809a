"""The way in to compression, for data that no model has met yet."""

from collections.abc import Mapping
from typing import Any, Unpack

import jax
import numpy as np

from mdjax._arrays import is_traced
from mdjax.data.compression.points import Compression
from mdjax.data.frames import read
from mdjax.data.keywords import RowKeywords, takes_rows
from mdjax.data.observations import Observations
from mdjax.data.ties import merge_ties
from mdjax.parameters.structures import check_count
from mdjax.parameters.support import Support

# Takes the rows of any univariate model, and gives no meaning to a zero.
_ANY = Support(False, signed=(True,), regression=None, offset=True, causes=None)


@takes_rows
def compress(
    y: Any,
    *,
    data: Any = None,
    size: int = 352,
    counts: bool | None = None,
    context: Mapping[str, Any] | None = None,
    **keywords: Unpack[RowKeywords],
) -> dict[str, np.ndarray]:
    """A few hundred weighted points that have the likelihood of all the rows.

    The points suit any model that is about as smooth as the data. To check them for a fitted one,
    compare its `log_likelihood` on the points and on the rows; if those differ, raise ``size``.
    Rows that have no others like them, as with a continuous covariate or an interval with two
    ends, are returned as they are. `fit` compresses and checks by itself.

    Args:
        y: The values of one variable. With ``data``, a column name or a formula.
        data: A pandas or polars frame. It and the keywords that describe rows are as for `fit`.
        size: The number of points to aim for. More are returned if the data need them.
        counts: The values are counts, so that only equal rows can be merged. By default they are
            taken to be if all are whole numbers.
        context: Your own names, for a formula to use.

    Returns:
        ``y``, ``weights`` and whichever other keywords the rows need, as arrays.

    Examples:
        >>> points = md.compress(np.linspace(0.0, 2.0, 100_001)[1:-1])
        >>> len(points["y"]) <= 352
        True
        >>> round(float(md.log_likelihood(md.PH([1.0], [[-1.0]]), **points)))
        -99999
    """
    if is_traced(y if isinstance(y, jax.Array) else None, *keywords.values()):
        raise TypeError("compress cannot run under jit, vmap or grad; call it once, beforehand")
    if counts is not None and not isinstance(counts, bool | np.bool_):
        raise TypeError(f"counts must be True, False or None, got {counts!r:.60}")
    size = check_count("size", size)
    shape: Any = getattr(y, "shape", ())
    if len(shape) == 2 and shape[1] > 1:
        raise ValueError(
            f"y has shape {shape}, but compress takes one variable. Rows of several have no "
            "shorter form, so pass them to log_likelihood or fit as they are."
        )
    if keywords.get("subject") is not None:
        raise ValueError("Lives have no shorter form, so pass subject to log_likelihood or fit.")
    rows, encoding = read(_ANY, y, data=data, context=context, **keywords)
    if encoding.parts is not None:
        raise ValueError(
            "compress returns one matrix of covariates, which cannot hold the parts of a formula "
            "with '|'. Pass that formula to fit, which compresses by itself."
        )
    points = merge_ties(rows)
    if not (_whole(points) if counts is None else counts) and len(points.y) > size:
        fewer = Compression.of(points, _signed(points), size).points
        points = fewer if len(fewer.y) < len(points.y) else points
    if points.covariates is not None and not points.covariates.size:
        points = points._replace(covariates=None)
    if encoding.causes:
        labels = np.array([*encoding.causes, None], object)
        points = points._replace(cause=labels[points.cause.astype(int)])
    return {name: np.array(x) for name, x in points._asdict().items() if x is not None}


def _numbers(rows: Observations) -> list[np.ndarray]:
    return [x for x in (rows.y, rows.upper, rows.entry, rows.horizon) if x is not None]


def _whole(rows: Observations) -> bool:
    return all((x == np.floor(x)).all() for x in _numbers(rows))


def _signed(rows: Observations) -> bool:
    return any(np.isfinite(x[x < 0]).any() for x in _numbers(rows))
