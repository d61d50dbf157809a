"""The keywords that ask for curves at chosen covariates, and for bands."""

from typing import Any

import numpy as np

from mdjax.inference.result import FitResult
from mdjax.inference.uncertainty.standard_errors import check_level
from mdjax.plot.frame import MOST_LINES
from mdjax.plot.subject import Subject, subject


def chosen(source: Any, y: Any, margin: Any, rows: dict[str, Any], at: Any, band: Any) -> Subject:
    """The `subject` under ``at`` and ``band``. An offset without ``y`` is for ``at``."""
    offset = rows.pop("offset", None) if y is None and at is not None else None
    about = subject(source, y, margin, rows)
    wanted = not isinstance(band, bool | np.bool_) or band
    if (wanted or at is not None) and not isinstance(source, FitResult):
        raise TypeError("at and band need a FitResult; for a model, draw model.given(covariates)")
    if wanted:
        level = 0.95 if isinstance(band, bool | np.bool_) else check_level(band)
        about = about._replace(band=(source, level))
    if at is None:
        return about
    if (design := source._design(at, offset)) is None:
        raise ValueError("at chooses covariates, and this fit has none")
    if (count := len(design.covariates)) > MOST_LINES:
        raise ValueError(
            f"at has {count:,} rows, and at most {MOST_LINES} curves can be told apart"
        )
    return about._replace(
        model=source.predict(at, offset=offset), design=design, labels=_labels(source, at, count)
    )


def _labels(result: FitResult, at: Any, count: int) -> tuple[str, ...]:
    """What sets each row apart from the others, in the user's own columns."""
    table = _table(at, count)
    if list(table) == list(range(len(result._encoding.covariates))) and len(table) == count:
        table.columns = list(result._encoding.covariates)
    varied = table.loc[:, table.astype(str).nunique() > 1] if count > 1 else table
    if len(table) != count or varied.empty:
        return tuple(f"row {k}" for k in range(count))

    def shown(value: Any) -> str:
        return f"{value:.4g}" if isinstance(value, float) else str(value)

    rows = varied.iloc[:, :3].to_dict("records")
    return tuple(", ".join(f"{k} = {shown(x)}" for k, x in row.items()) for row in rows)


def _table(at: Any, count: int) -> Any:
    import pandas as pd

    if isinstance(at, dict) or hasattr(at, "columns"):
        names = at if isinstance(at, dict) else at.columns
        return pd.DataFrame({k: list(at[k]) if np.ndim(at[k]) else [at[k]] * count for k in names})
    records = isinstance(at, list) and isinstance(at[0], dict)
    return pd.DataFrame(at if records else np.reshape(at, (count, -1)))
