"""What a fit returns."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, Unpack

import jax
import numpy as np

from mdjax.data.keywords import RowKeywords, takes_rows
from mdjax.data.new_rows import read_new
from mdjax.inference import report, standard_errors
from mdjax.inference.record import Record
from mdjax.inference.residuals import residuals
from mdjax.inference.scores import held_out_scores, weighted_mean
from mdjax.models.base.precision import for_user
from mdjax.objective.coordinates import to_precision

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class FitResult(Record):
    """A fitted model, and how it was reached.

    Attributes:
        model: The fitted model.
        log_likelihood: The objective at ``model``, without any penalty.
        objective: What that number is: ``"log-likelihood"``, except for the starred families
            and for `approximate`.
        trace: The objective, less any penalty, at the start and after each step. For the default
            method, that of the run which won.
        converged: Whether the stopping rule was met.
        message: How the fit ended, and anything else that you should know.
        steps: The number of steps in ``trace``.
        method: The method that was used.
        num_observations: The sum of the weights.
        num_parameters: The number of free parameters: the length of `to_unconstrained`'s vector,
            less one for each GEV transform that is free to undo a change in the scale of ``S``.
        starts: How many runs were made.
        starts_at_best: How many of them ended within 0.01 of the best.
        candidates: From `autofit`, a pandas frame of the models that it tried. Otherwise ``None``.
    """

    def summary(self) -> str:
        """The fit as text, to print or to display in a notebook.

        With covariates it includes the table of `coefficients`, and so computes the Hessian.

        Examples:
            >>> result = md.fit(md.PH.init(1), [1.0, 2.0, 3.0], method="em")
            >>> print(result.summary().splitlines()[3])
            Log-likelihood      -5.0794
        """
        return report.summary(self, self.coefficients)

    def coefficients(self, level: float = 0.95) -> "pd.DataFrame":
        """The coefficients and the transform's parameters, with Wald intervals and tests.

        Standard errors come from the exact Hessian of the objective that was maximised, penalty
        included, over all free parameters. Entries of ``alpha`` and ``S`` on the boundary are held
        there, and directions that leave the law unchanged are set aside. The first call computes
        the Hessian, which takes some seconds to compile; later ones reuse it.

        Args:
            level: The coverage of the intervals.

        Returns:
            A pandas frame, indexed by name, with the columns ``estimate``, ``standard_error``,
            ``lower``, ``upper``, ``z``, ``p_value`` and ``note``. Where there is no standard
            error, ``note`` gives the reason. A positive parameter has its interval made on the
            scale of logarithms, and no test against zero.

        Examples:
            >>> frame = {"y": [1.0, 3.0, 4.0, 8.0], "kind": ["a", "a", "b", "b"]}
            >>> start = md.ProportionalIntensities(md.PH.init(1))
            >>> result = md.fit(start, "y ~ kind", data=frame, method="lbfgs")
            >>> result.coefficients().standard_error.round(3).to_dict()
            {'kind[T.b]': 1.0}
        """
        level = standard_errors.check_level(level)
        return standard_errors.table(self._estimates, level)

    def predict(self, new_data: Any = None, *, offset: Any = None) -> Any:
        """The fitted law of each row, as one batch of distributions that share their matrices.

        A model without covariates is the law of every row, and is returned as it is.

        Args:
            new_data: A frame, a dict of columns or a list of records, encoded as the training data
                were; or an ``(n, h)`` array if those needed no encoding. By default, the training
                rows.
            offset: For new rows, if the fit had ``offset=``: values, or the name of a column.

        Examples:
            >>> frame = {"y": [1.0, 3.0, 4.0, 8.0], "kind": ["a", "a", "b", "b"]}
            >>> start = md.ProportionalIntensities(md.PH.init(1))
            >>> result = md.fit(start, "y ~ kind", data=frame, method="lbfgs")
            >>> np.round(result.predict({"kind": ["b", "a"]}).mean(), 2).tolist()
            [6.0, 2.0]
        """
        if offset is not None and (new_data is None or self._data.covariates is None):
            raise ValueError("offset is for new_data, in a fit that had one")
        if self._data.covariates is None:
            return self.model
        rows: Any = self._data if new_data is None else self._encoding.design(new_data, offset)
        # In raw units an intercept and a slope may cancel by more digits than float32 has.
        with jax.enable_x64(True):
            laws = to_precision(self.model).given(rows.covariates, offset=rows.offset)
        return for_user(laws)

    @takes_rows
    def score(
        self,
        new_data: Any,
        *,
        missing: Literal["raise", "drop"] = "raise",
        **rows: Unpack[RowKeywords],
    ) -> float:
        """The mean log-likelihood of new rows, per unit of weight. Higher is better.

        It warns, and is ``-inf``, if the model gives some row no probability.

        Args:
            new_data: A frame, which is read with the fit's own formula and column names, those
                for censoring and weights too. Or else values, as ``y`` in `fit`.
            missing: As for `fit`.
            **rows: As for `fit`. With a frame they take the place of the fit's own.

        Examples:
            >>> result = md.fit(md.PH.init(1), [1.0, 2.0, 3.0], method="em")
            >>> round(result.score([4.0, 8.0], censored=True), 9)
            -3.0
        """
        support, encoding = self.model._support, self._encoding.knowing(self._data)
        atom = self.model._objective == "log-likelihood"
        data = read_new(support, encoding, new_data, atom=atom, missing=missing, **rows)
        scores = held_out_scores(self, data)
        if lost := np.count_nonzero((scores == -np.inf) & (data.weights > 0)):
            warnings.warn(f"the model gives {lost:,} of the rows no probability", stacklevel=2)
        return weighted_mean(scores, data.weights)

    def residuals(self, kind: str = "cox-snell", *, key: Any = None) -> np.ndarray:
        """A residual for each value, in the shape and order of ``y``, accurate in both tails.

        ``F`` below is the row's fitted CDF, given that it passed its ``entry``; with several
        variables, that of each margin. A count, an atom or an interval covers a range of ``F``,
        from which a uniform point is drawn. Weights are not applied.

        Args:
            kind: ``"cox-snell"`` is ``-log(1 - F(y))``, standard exponential if the model is
                right. That of a right-censored value is the bound, so it is censored as well.
                ``"normal"`` is the normal quantile of ``F(y)``, standard normal if the model is
                right, and is drawn for right-censored values too.
            key: A JAX key or a whole number for the draws. Without one they are always the same.

        Examples:
            >>> result = md.fit(md.PH.init(1), [1.0, 2.0, 3.0], method="em")
            >>> np.round(result.residuals(), 6).tolist()
            [0.5, 1.0, 1.5]
        """
        return residuals(self.model, self._data, kind, key)

    def __repr__(self) -> str:
        ending = "converged" if self.converged else "not converged"
        value = f"{self.objective} {report.number(self.log_likelihood)}"
        return f"<FitResult: {report.title(self.model)}, {value}, {ending}>"

    def _repr_html_(self) -> str:
        return report.as_html(self)

    @cached_property
    def _estimates(self) -> list[standard_errors.Estimate]:
        return standard_errors.with_errors(self)
