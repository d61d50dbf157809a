"""Scoring a way of fitting on rows that it has not seen."""

import warnings
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from mdjax._progress import Progress
from mdjax.data import Encoding
from mdjax.data.keywords import ROW_KEYWORDS
from mdjax.fitting.automatic.autofit import autofit, reading_for
from mdjax.fitting.fit import fit
from mdjax.fitting.folds import deal
from mdjax.fitting.job import reading
from mdjax.inference.scores import held_out_scores, weighted_mean
from mdjax.models.base.model import Model, check_model
from mdjax.parameters.structures import check_count, generator

_OF_DATA = ("data", "context", "missing", *ROW_KEYWORDS)


class CrossValidation(NamedTuple):
    """Held-out log-likelihoods, per unit of weight.

    Attributes:
        mean: Over all rows.
        standard_error: Of ``mean``, from the spread of the rows' scores.
        scores: The mean of each fold.
        row_scores: The score of each row, and NaN for one of no weight. Two models are compared
            far more precisely by the differences of these than by their own standard errors.
    """

    mean: float
    standard_error: float
    scores: np.ndarray
    row_scores: np.ndarray


def cross_validate(
    model: Model | None, y: Any, *, folds: Any = 5, key: Any = None, **keywords: Any
) -> CrossValidation:
    """Fit to all folds but one, and score that one, in turn.

    A formula learns its categories and knots from all rows. Each warning of the fits is given once.

    Args:
        model: The start, as for `fit`. ``None`` runs `autofit` on each training set.
        y: As for `fit`.
        folds: Their number, or a label for each row, which keeps like labels together.
        key: A JAX key or a whole number. It deals the folds, the same for any model, and goes on to
            the fits. Without one the folds are always the same.
        **keywords: Passed on to `fit` or `autofit`.

    Returns:
        A named tuple of ``mean``, ``standard_error``, ``scores`` by fold, and ``row_scores``.

    Examples:
        >>> held_out = md.cross_validate(md.PH.init(1), [1.0, 1.0, 1.0, 2.0], folds=4, method="em")
        >>> round(float(held_out.row_scores[3]), 9)
        -2.0
    """
    given = {name: keywords.pop(name) for name in _OF_DATA if name in keywords}
    if model is None:
        whole, method = reading_for(y, keywords.get("counts", False), **given), autofit
    else:
        check_model(model)
        if model._support.ordered:
            raise ValueError(
                "gaps depend on each other, so they have no folds; fit the first part of the "
                "trace, and score the rest"
            )
        whole, method = reading(model, y, **given), partial(fit, model)  # type: ignore[assignment]
    rows, weights = whole.rows, np.asarray(whole.rows.weights, float)
    shares = _shares(folds, weights, whole.encoding, key)

    terms, notes = np.zeros(shares.shape), {}  # type: ignore[var-annotated]
    with Progress(keywords.get("progress")):
        for k, share in enumerate(shares):
            with warnings.catch_warnings(
                record=True, action="always", category=UserWarning
            ) as caught:
                try:
                    training = whole._replace(rows=rows._replace(weights=weights - share))
                    result = method(training, key=key, **keywords)
                except ValueError as error:
                    raise ValueError(f"the fit without fold {k} failed: {error}") from error
            if result.message.startswith("interrupted"):
                raise KeyboardInterrupt
            for warning in caught or ():
                notes.setdefault(str(warning.message), []).append(k)
            held = jax.tree.map(lambda x, share=share: x[share > 0], rows)
            terms[k, share > 0] = held_out_scores(result, held)
    for note, where in notes.items():
        warnings.warn(f"{note} (in {len(where)} of {len(shares)} folds)", stacklevel=2)

    mean = weighted_mean(terms, shares)
    if mean == -np.inf:
        warnings.warn("some held-out row has no probability under its fit", stacklevel=2)
    with np.errstate(invalid="ignore"):
        spread = np.inf if mean == -np.inf else weighted_mean((terms - mean) ** 2, shares)
        by_row = (shares * terms).sum(0) / weights
    # Weights that are not whole are no counts of observations.
    count = weights.sum() if (weights % 1 == 0).all() else weights.sum() ** 2 / (weights @ weights)
    by_fold = np.array(list(map(weighted_mean, terms, shares)))
    return CrossValidation(mean, float(np.sqrt(spread / (count - 1))), by_fold, by_row)


def _shares(folds: Any, weights: np.ndarray, encoding: Encoding, key: Any) -> np.ndarray:
    left_out, subjects = list(encoding.left_out), encoding.subjects
    if np.ndim(folds) == 0:
        if check_count("folds", folds, 2) > (rows := int(np.count_nonzero(weights))):
            raise ValueError(f"folds is {folds}, but there are only {rows} rows")
        shares = deal(weights, folds, generator(key))
    else:
        import pandas as pd

        if np.shape(folds) != (
            rows := len(weights if subjects is None else subjects) + len(left_out),
        ):
            raise ValueError(f"folds has shape {np.shape(folds)}, but there are {rows:,} rows")
        codes = pd.factorize(np.delete(np.asarray(folds), left_out), sort=True)[0]
        if codes.min() < 0:
            raise ValueError("folds has a missing label; give every row one")
        if subjects is not None:
            codes, by_row = codes[np.unique(subjects, return_index=True)[1]], codes
            if (parted := codes[subjects] != by_row).any():
                row = np.delete(np.arange(rows), left_out)[parted.argmax()]
                raise ValueError(f"folds parts row {row} from the other rows of its subject")
        shares = (codes == np.arange(codes.max() + 1)[:, None]) * weights
    if len(shares := shares[shares.any(1)]) < 2:
        raise ValueError("folds must put rows that have weight in at least two folds")
    return shares
