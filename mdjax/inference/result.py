"""What a fit returns."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Literal, Unpack

import jax
import numpy as np

from mdjax._progress import waiting
from mdjax.data.keywords import RowKeywords, takes_rows
from mdjax.data.new_rows import read_new, read_paths
from mdjax.inference import report
from mdjax.inference.record import Record
from mdjax.inference.residuals import residuals
from mdjax.inference.scores import held_out_scores, weighted_mean
from mdjax.inference.uncertainty import bootstrap, headline, intervals, quadratic, standard_errors
from mdjax.inference.uncertainty.influence import influence
from mdjax.models.base.precision import for_user
from mdjax.models.regression.base import laws_at
from mdjax.objective.coordinates import to_precision
from mdjax.parameters.structures import generator
from mdjax.parameters.support import Design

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

    def summary(self, *, intervals: bool = False) -> str:
        """The fit as text, to print or to display in a notebook.

        With covariates it includes the table of `coefficients`, and so computes the Hessian.

        Args:
            intervals: Add the mean and the 50%, 90% and 99% quantiles, each with its 95%
                `interval`. For a regression they are those at the mean covariates.

        Examples:
            >>> result = md.fit(md.PH.init(1), [1.0, 2.0, 3.0], method="em")
            >>> print(result.summary().splitlines()[3])
            Log-likelihood      -5.0794
        """
        figures = headline.figures(self, self._interval) if intervals else None
        return report.summary(self, self.coefficients, figures)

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

    def covariance(self) -> "pd.DataFrame":
        """The covariance of the rows of `coefficients`, as a pandas frame.

        A number that has no standard error there has a row and a column of NaN.
        """
        return standard_errors.covariance(self._estimates)

    def interval(
        self,
        function: Callable[[Any], Any],
        new_data: Any = None,
        *,
        level: float = 0.95,
        method: Literal["auto", "delta", "bootstrap"] = "auto",
        key: Any = None,
        count: int | None = None,
        offset: Any = None,
        entry: Any = None,
        subject: Any = None,
        progress: bool | None = None,
    ) -> intervals.Interval:
        """An interval for each number that a function of the fitted laws gives.

        It takes the family and its size as known. It warns where the data do not determine the
        function, and of refits that fail.

        Args:
            function: Maps ``predict(new_data)`` to an array, by JAX operations.
            new_data: As for `predict`, and so are ``offset``, ``entry`` and ``subject``.
            level: The coverage, for each number by itself.
            method: ``"delta"`` differentiates through the fit, and ``"bootstrap"`` takes the
                percentiles of `draws`. ``"auto"`` takes the first where that can be trusted.
            key: As for `draws`, and so is ``progress``.
            count: The number of refits. By default 200, or more for a level above 0.98.

        Returns:
            An object with the NumPy arrays ``estimate``, ``lower``, ``upper`` and
            ``standard_error``, the ``method`` that was used, and any warning as ``message``.

        Examples:
            >>> result = md.fit(md.PH.init(1), [1.0, 2.0, 3.0, 6.0], method="em")
            >>> result.interval(lambda law: law.mean())
            <Interval: 3, from 1.12595 to 7.99322; 95% by the delta method>
        """
        design = self._design(new_data, offset, entry, subject)
        return self._interval(function, design, level, method, key, count, progress)

    def draws(self, count: int, key: Any = None, *, progress: bool | None = None) -> Any:
        """Bootstrap refits, as one model with a batch axis of this length.

        Each row keeps its censoring and truncation, and gets a random weight around its own. The
        penalty and what was held stay as they were. For an average, these are of its ``best``.
        It warns of refits that fail. On Ctrl-C it returns those that are finished.

        Args:
            count: The number of refits. The latest are kept, for `interval` too.
            key: A JAX key or a whole number. Without one the refits are always the same.
            progress: As for `fit`.
        """
        with jax.enable_x64(True), jax.set_mesh(None):
            refits = self._refits(key, progress, bootstrap.check_refits(count))
            batch = refits.batch()
        for note in refits.notes:
            warnings.warn(note, stacklevel=2)
        return for_user(batch)

    def influence(
        self,
        function: Callable[[Any], Any],
        new_data: Any = None,
        *,
        offset: Any = None,
        entry: Any = None,
        subject: Any = None,
    ) -> np.ndarray:
        """For each training row, the function's value less its value in a fit without that row.

        This is to first order, and for the row with all its weight. For an average it is the
        influence on its ``best``. The arguments are those of `interval`.

        Returns:
            An array with the rows on its first axis, and then the shape of the function.

        Examples:
            >>> result = md.fit(md.PH.init(1), [1.0, 2.0, 3.0, 6.0], method="em")
            >>> result.influence(lambda law: law.mean()).round(6)[[0, 3]].tolist()
            [-0.5, 0.75]
        """
        design = self._design(new_data, offset, entry, subject)
        with jax.enable_x64(True), jax.set_mesh(None), waiting():
            found, notes = influence(
                function, design, intervals.usable(self._quadratic), self._data
            )
        for note in notes:
            warnings.warn(note, stacklevel=2)
        return found

    def predict(
        self, new_data: Any = None, *, offset: Any = None, entry: Any = None, subject: Any = None
    ) -> Any:
        """The fitted law of each row, as one batch of distributions that share their matrices.

        A model without covariates is the law of every row, and is returned as it is.

        Args:
            new_data: A frame, a dict of columns or a list of records, encoded as the training data
                were; or an ``(n, h)`` array if those needed no encoding. By default, the training
                rows, or each training subject along its own covariates.
            offset: For new rows, if the fit had ``offset=``: values, or the name of a column.
            entry: The time from which each row holds. The rows are then one path of covariates,
                and the result is one law. The first row holds from zero, and the last for ever.
            subject: With it, the rows are a path for each subject, in order of first appearance.
                ``entry`` is then by default the fit's own column.

        Examples:
            >>> frame = {"y": [1.0, 3.0, 4.0, 8.0], "kind": ["a", "a", "b", "b"]}
            >>> start = md.ProportionalIntensities(md.PH.init(1))
            >>> result = md.fit(start, "y ~ kind", data=frame, method="lbfgs")
            >>> np.round(result.predict({"kind": ["b", "a"]}).mean(), 2).tolist()
            [6.0, 2.0]
        """
        if (rows := self._design(new_data, offset, entry, subject)) is None:
            return self.model
        # In raw units an intercept and a slope may cancel by more digits than float32 has.
        with jax.enable_x64(True):
            laws = laws_at(to_precision(self.model), rows)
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
        from which a uniform point is drawn. Weights are not applied. Under ``subject=``
        there is one for each subject, and under `CompetingRisks` it is that of the time alone.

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

    def _design(
        self, new_data: Any, offset: Any, entry: Any = None, subject: Any = None
    ) -> Design | None:
        if offset is not None and (new_data is None or self._data.covariates is None):
            raise ValueError("offset is for new_data, in a fit that had one")
        along = entry is not None or subject is not None
        if along and (new_data is None or self._data.covariates is None):
            raise ValueError("entry and subject are for new_data, in a fit that had covariates")
        if along:
            return read_paths(self.model._support, self._encoding, new_data, offset, entry, subject)
        if self._data.covariates is None or new_data is None:
            return self._data.design
        return self._encoding.design(new_data, offset)

    def _interval(
        self,
        function: Any,
        design: Design | None,
        level: Any = 0.95,
        method: Any = "auto",
        key: Any = None,
        count: Any = None,
        progress: Any = None,
    ) -> intervals.Interval:
        """`interval`, where without a design the function gets the model, even a regression."""
        refits = partial(self._refits, key, progress)
        source = intervals.Source(self.model, lambda: self._quadratic, refits)
        with jax.enable_x64(True), jax.set_mesh(None), waiting(progress):
            if design is not None:
                to_precision(self.model)._check_rows(Design(*design[:2]))
            found = intervals.interval(source, function, design, level, method, count)
        if found.message:
            warnings.warn(found.message, stacklevel=3)
        return found

    def _refits(self, key: Any, progress: Any, count: int) -> bootstrap.Refits:
        name = count, int(generator(key).integers(2**62))
        if name not in self._latest_refits:
            if reason := quadratic.why_no_refit(self):
                raise ValueError(f"this fit cannot be repeated: {reason}")
            refits = bootstrap.refit(self, count, key, progress)
            if not refits.whole:
                return refits
            self._latest_refits.clear()
            self._latest_refits[name] = refits
        return self._latest_refits[name]

    @cached_property
    def _latest_refits(self) -> dict[tuple[int, int], bootstrap.Refits]:
        return {}

    @cached_property
    def _quadratic(self) -> quadratic.Quadratic | str:
        with jax.enable_x64(True), jax.set_mesh(None):
            return quadratic.expanded(self)

    @cached_property
    def _estimates(self) -> list[standard_errors.Estimate]:
        return standard_errors.with_errors(self, lambda: self._quadratic)
