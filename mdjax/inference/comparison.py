"""Choosing between fits of the same data."""

import itertools
import warnings
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from mdjax.data import Observations, merge_ties
from mdjax.inference.information import one_row
from mdjax.inference.record import fits_module, fitted_parameters
from mdjax.inference.report import title
from mdjax.inference.result import FitResult
from mdjax.models.base.model import phases
from mdjax.objective.coordinates import to_precision
from mdjax.parameters.description import Numbers, Parameters, Rows, leaf_parameters, with_leaves
from mdjax.parameters.support import Design

if TYPE_CHECKING:
    import pandas as pd

_NO_LAW = (
    "the statistic then has no chi-square law, and the p-value is only a rough guide. Compare by "
    "AIC or on held-out rows, or simulate the statistic from the small model"
)


class LikelihoodRatio(NamedTuple):
    """Twice the gain in log-likelihood, the number of added parameters, and the p-value."""

    statistic: float
    degrees_of_freedom: int
    p_value: float


def compare(results: Iterable[FitResult] | Mapping[Any, FitResult]) -> "pd.DataFrame":
    """A table of fits to the same observations, with the lowest AIC first.

    Args:
        results: A list of results, or a dict that names them. Their covariates may differ.

    Returns:
        A pandas frame, indexed by name or position, with the columns ``model``,
        ``log_likelihood``, ``num_parameters``, ``aic``, ``bic``, ``delta_aic``, ``delta_bic``
        (the excess over the lowest) and ``converged``. Where the objective is not a likelihood,
        there are no criteria and the highest objective comes first.

    Raises:
        ValueError: If the fits differ in their observations or in their kind of objective.

    Examples:
        >>> y, x = [1.0, 3.0, 40.0, 80.0], [[0.0], [0.0], [1.0], [1.0]]
        >>> plain = md.fit(md.PH.init(1), y, method="lbfgs")
        >>> full = md.fit(md.ProportionalIntensities(plain.model), y, covariates=x, method="lbfgs")
        >>> md.compare({"plain": plain, "full": full}).delta_aic.round(2).to_dict()
        {'full': 0.0, 'plain': 6.32}
    """
    import pandas as pd

    if not isinstance(results, Iterable) or isinstance(results, str):
        raise TypeError(f"results must be a list or a dict of fits, got {type(results).__name__}")
    named = dict(results) if isinstance(results, Mapping) else dict(enumerate(results))
    if not named:
        raise ValueError("results is empty; give at least one fit")
    check_comparable({f"results[{name!r}]": result for name, result in named.items()})
    fits = list(named.values())
    if any(result.model is not result.model._leading() for result in fits):
        warnings.warn(
            "an average counts only the parameters of its first member, which flatters its AIC and "
            "BIC. Use md.cross_validate, or autofit with average=False",
            stacklevel=2,
        )

    def column(name: str) -> np.ndarray:
        return np.array([getattr(result, name) for result in fits])

    columns: dict[str, Any] = {"model": [title(result.model) for result in fits]}
    columns |= {name: column(name) for name in ("log_likelihood", "num_parameters")}
    if fits[0].objective == "log-likelihood":
        criteria = {name: column(name) for name in ("aic", "bic")}
        columns |= criteria | {f"delta_{k}": v - v.min() for k, v in criteria.items()}
    order = np.argsort(columns.get("aic", -columns["log_likelihood"]), kind="stable")
    return pd.DataFrame(columns | {"converged": column("converged")}, list(named)).iloc[order]


def likelihood_ratio_test(small: FitResult, large: FitResult) -> LikelihoodRatio:
    """Test a fit against a larger one that contains it, by ``2 (l_large - l_small) ~ chi2(df)``.

    The law holds for added covariates and for transform parameters that were held fixed. It does
    not for added phases or another structure, where the small model lies on the boundary of the
    large one; the test then warns.

    Returns:
        A named tuple of ``statistic``, ``degrees_of_freedom`` and ``p_value``.

    Raises:
        ValueError: If the fits are of different observations, are penalised, or are plainly not
            nested.

    Examples:
        >>> y, x = [1.0, 3.0, 40.0, 80.0], [[0.0], [0.0], [1.0], [1.0]]
        >>> plain = md.fit(md.PH.init(1), y, method="lbfgs")
        >>> full = md.fit(md.ProportionalIntensities(plain.model), y, covariates=x, method="lbfgs")
        >>> round(md.likelihood_ratio_test(plain, full).p_value, 4)
        0.0039
    """
    from scipy.special import chdtrc

    both = {"small": small, "large": large}
    check_comparable(both)
    if small.objective != "log-likelihood":
        raise ValueError(f"these fits maximised a {small.objective}, so they have no such test")
    for name in (name for name, result in both.items() if result._penalty is not None):
        raise ValueError(f"{name} was fitted with a penalty, so it is no maximum of the likelihood")
    added = large.num_parameters - small.num_parameters
    if added <= 0:
        raise ValueError(
            f"small has {small.num_parameters} parameters and large has {large.num_parameters}; "
            "give the smaller fit first, or use md.compare for fits that are not nested"
        )
    doubts = _check_nested(small, large)
    doubts += [f"{name} did not converge" for name, r in both.items() if not r.converged]
    statistic = 2 * (large.log_likelihood - small.log_likelihood)
    if statistic < -0.02 * one_row(small.num_observations):
        doubts.append(
            "large has the lower likelihood, so it missed its best fit or does not contain small; "
            "fit it again, starting from the small fit or with more starts"
        )
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=2)
    return LikelihoodRatio(statistic, added, float(chdtrc(added, max(statistic, 0))))


def check_comparable(results: dict[str, Any]) -> None:
    """Refuse named results whose objectives do not measure the same thing."""
    for name, result in results.items():
        if not isinstance(result, FitResult):
            raise TypeError(f"{name} must be a result of md.fit, got {type(result).__name__}")
    (first, reference), *others = results.items()
    expected = _observed(reference)
    for name, result in others:
        if result.objective != reference.objective:
            raise ValueError(
                f"{first} maximised a {reference.objective} and {name} a {result.objective}, "
                "which cannot be compared"
            )
        for what, value in _observed(result).items():
            if not _same(value, expected[what]):
                raise ValueError(
                    f"{first} and {name} differ in {what}, so their likelihoods cannot be "
                    "compared. Fit both to the same observations, on the same scale"
                )


def _observed(result: FitResult) -> dict[str, Any]:
    """All that two fits must share, whatever the order and the grouping of their rows."""
    data = merge_ties(result._data._replace(**dict.fromkeys(Design._fields)))
    support = result.model._support
    return {
        "the number of observations": result.num_observations,
        "whether y is discrete": support.discrete,
        "the values of y": data.y,
        "censored": data.censored,
        "upper": data.upper,
        "entry": data.entry,
        "horizon": data.horizon,
        "cause": data.cause,
        "weights": data.weights,
        "whether zero is an atom": (data.y == 0) & ~np.array(support.signed),
    }


def _same(a: Any, b: Any) -> bool:
    if a is None or b is None:
        return a is b
    return np.shape(a) == np.shape(b) and bool(np.allclose(a, b, rtol=1e-9, atol=0))


def _check_nested(small: FitResult, large: FitResult) -> list[str]:
    """Refuse what cannot be nested, and return the doubts about the rest."""

    def refuse(reason: str) -> ValueError:
        return ValueError(f"small is not nested in large: {reason}. Use md.compare")

    inner, outer = fitted_parameters(small), fitted_parameters(large)
    larger = {type(layer): layer for layer in large.model._layers()}
    for layer in small.model._layers()[:-1]:
        if type(layer) not in larger:
            raise refuse(f"only small is a {type(layer).__name__}")
        for name, choice in layer._choices().items():
            if choice != larger[type(layer)]._choices()[name]:
                raise refuse(f"their {name}s differ")
    for name in _lacking(small, large):
        raise refuse(f"large lacks the covariate {name!r}")
    if not _offsets_agree(small._data, large._data):
        raise refuse("their offsets differ by more than the covariates of large can make up")
    for name, p in outer.items():
        own = inner.get(name)
        if isinstance(own, Numbers) and own.value.shape == p.value.shape:
            differs = own.free | ~np.isclose(own.value, p.value, rtol=1e-6, atol=0)
            if (differs & ~p.free).any():
                raise refuse(f"large holds {name} fixed, and small does not hold it there")
    if sum(phases(small.model)) > sum(phases(large.model)):
        raise refuse("it has more phases")

    if phases(small.model) != phases(large.model):
        return [f"the fits differ in their number of phases; {_NO_LAW}"]
    if "fraction" in outer.keys() - inner.keys():
        return [f"small has no cure, which lies on the boundary of large; {_NO_LAW}"]
    if _structure(inner) != _structure(outer):
        return [f"the fits differ in which entries of alpha or S are free; {_NO_LAW}"]
    if fits_module(inner) or fits_module(outer):
        return [f"the weights of a module are not identified; {_NO_LAW}"]
    pairs = itertools.zip_longest(small.model._transforms(), large.model._transforms())
    if not all(_contains(wide, narrow) for narrow, wide in pairs):
        return [f"large's transform reaches small's only in a limit, if at all; {_NO_LAW}"]
    return []


def _lacking(small: FitResult, large: FitResult) -> list[str]:
    """The covariates of the small fit that are no linear function of those of the large one."""
    if (narrow := small._data.covariates) is None:
        return []
    names = small._encoding.covariates
    changing = small._data.changes is not None or large._data.changes is not None
    if changing or not _same(small._data.y, large._data.y):
        return [name for name in names if name not in large._encoding.covariates]
    return [names[j] for j in np.flatnonzero(_outside(narrow, large._data))]


def _offsets_agree(small: Observations, large: Observations) -> bool:
    if small.offset is None and large.offset is None:
        return True
    ours, theirs = (np.zeros(len(x.y)) if x.offset is None else x.offset for x in (small, large))
    if not _same(small.y, large.y):
        return _same(np.unique(ours), np.unique(theirs))
    gap = (ours - theirs)[:, None]
    return bool(np.ptp(gap) < 1e-9 or not _outside(gap, large)[0])


def _outside(columns: np.ndarray, data: Observations) -> np.ndarray:
    """Which columns are no linear function of the covariates of these rows."""
    if data.covariates is None:
        return np.ones(columns.shape[1], bool)
    kept = data.weights > 0
    narrow, wide = (x[kept] - x[kept].mean(0) for x in (columns, data.covariates))
    wide = wide / wide.std(0)
    left = narrow - wide @ np.linalg.lstsq(wide, narrow)[0]
    return left.std(0) > 1e-6 * narrow.std(0)


def _structure(parameters: Parameters) -> tuple[int, list[Any]]:
    """The freedom of the start, to which a gate's intercepts belong, and that of each matrix."""
    rows = [p for p in parameters.values() if isinstance(p, Rows)]
    start = sum(int(p.coordinates().sum()) for p in rows if p.kind == "start")
    start += sum(int(p.free[:, 0].sum()) for p in parameters.values() if p.kind == "logits")
    return start, [p.coordinates().tolist() for p in rows if p.kind != "start"]


def _contains(wide: Any, narrow: Any) -> bool:
    """Whether a transform is another, or the identity, with its parameters at 1 or the other's."""
    if type(wide) is type(narrow):
        return True
    if wide is None:
        return False
    with jax.enable_x64(True):
        wide, narrow = to_precision((wide, narrow))
        y = np.geomspace(0.01, 100, 5)
        time = y if narrow is None else narrow.to_time(y)
        own = leaf_parameters("", wide)
        known = [p.value for p in leaf_parameters("", narrow).values() if p.value.size == 1]
        for values in itertools.islice(itertools.product([1.0, *known], repeat=len(own)), 64):
            pairs = zip(own.items(), values, strict=True)
            tried: Any = {name: np.full_like(p.value, value) for (name, p), value in pairs}
            if _same(with_leaves("", wide, tried).to_time(y), time):
                return True
    return False
