"""What `autofit` tried and chose, as a table and in words."""

from typing import TYPE_CHECKING, Any

import numpy as np

from mdjax.data import Observations
from mdjax.fitting.automatic.candidates import WEIBULL_RATE
from mdjax.fitting.automatic.family import Fitted

if TYPE_CHECKING:
    import pandas as pd

_EFFECTS = ("scale", "shape", "rate", "gate", "cure")


def table(fits: list[Fitted], weights: np.ndarray, reasons: list[str]) -> "pd.DataFrame":
    """The candidates, the heaviest first and then by their evidence."""
    import pandas as pd

    def words(values: Any) -> "pd.Series":
        return pd.Series(list(values), dtype=object)

    frame = pd.DataFrame(
        {
            "transform": words(map(_name, fits)),
            "phases": [fit.candidate.phases for fit in fits],
            "cure": [fit.candidate.cured for fit in fits],
            "effects": words(
                ", ".join(e for e in _EFFECTS if e in f.candidate.effects) for f in fits
            ),
            "log_likelihood": [fit.tuned.log_likelihood for fit in fits],
            "effective_parameters": [fit.tuned.parameters for fit in fits],
            "evidence": [fit.tuned.evidence for fit in fits],
            "tail_index": [fit.tail_index for fit in fits],
            "weight": weights,
            "note": words(reasons),
        }
    )
    return frame.sort_values(["weight", "evidence"], ascending=False, ignore_index=True)


def _name(fit: Fitted) -> str:
    if fit.candidate.rate == WEIBULL_RATE:
        return "Weibull"
    # One phase with a free rate is a law of three parameters, with a name of its own.
    single = fit.candidate.phases == 1 and fit.candidate.rate is None
    return fit.form.single if single else fit.form.name


def explanation(tried: Any, rows: Observations, sample: int | None, counts: bool) -> str:
    best, members = tried.iloc[0], np.count_nonzero(tried.weight)
    text = f"of {len(tried)} models, chose {best.phases} {best['transform']} phase"
    text += "s" * int(best.phases > 1)
    text += " and a cure fraction" * bool(best.cure)
    if best.effects:
        text += f" with covariates in the {' and '.join(best.effects.rsplit(', ', 1))}"
    text += ", for its evidence (the marginal likelihood under a prior that the data set)"
    simplest = tried[(tried.phases == 1) & ~tried.cure & ~tried.effects.str.contains(",")]
    simplest = simplest.evidence.max()
    if (lead := best.evidence - simplest) > 0:
        text += f", whose logarithm is {lead:.1f} above that of the best plain model"
    parts = [text]
    if members > 1:
        parts.append(f"it has the weight {best.weight:.2f} in an average of {members} models")
    if passed := np.count_nonzero(
        (tried.note == "infinite mean") & (tried.evidence > best.evidence - 2)
    ):
        parts.append(
            f"{passed} with an infinite mean did about as well and were left out, so the data "
            "hardly determine the mean"
        )
    if sample is not None:
        parts.append(f"the choice was made on a sample of {sample:,} rows")
    finite = rows.y[np.isfinite(rows.y)]
    if not counts and (finite % 1 == 0).all() and np.median(finite) < 20 and rows.upper is None:
        parts.append("the values are small whole numbers: if they are counts, pass counts=True")
    return "; ".join(parts)
