"""Models with a density as NumPyro distributions."""

import copy
import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike
from numpyro.distributions import constraints
from numpyro.distributions.batch_util import promote_batch_shape
from numpyro.distributions.util import validate_sample

from mdjax._arrays import argument, as_float, compiled, is_traced, numbers
from mdjax.functional.checks import check_batch
from mdjax.models.arrival_process import ArrivalProcess
from mdjax.models.base.model import Distribution, check_model
from mdjax.models.univariate.dph import DPH
from mdjax.models.univariate.iph import IPH
from mdjax.models.univariate.ph import PH
from mdjax.numpyro import methods
from mdjax.numpyro.bounds import Bounds, check_value, read_bounds
from mdjax.numpyro.constraints import (
    sub_intensity_matrix,
    sub_probability_vector,
    sub_transition_matrix,
)
from mdjax.numpyro.supports import support_of
from mdjax.parameters.structures import as_key, check_count
from mdjax.transforms import Transform


class MatrixDistribution(dist.Distribution):
    """Any model with a density, observed with or without censoring and truncation.

    ``log_prob(y)`` is ``log P(what was seen) - log P(Y > entry)``. The other methods describe the
    uncensored variable, given that it exceeds ``entry``. The batch shape is that of the model and
    the keywords, broadcast; a multivariate model has the event shape ``(d,)``.

    Args:
        model: The model. For a regression, pass ``model.given(covariates)``.
        censored: True where the value is only known to exceed ``y``.
        upper: The value lies in ``(y, upper]``. Where ``upper == y`` it is exact.
        entry: The row was seen only because it exceeds ``entry``.
        horizon: The row was seen only because it is at most ``horizon``. The truncated law then
            has no ``mean`` or ``variance``.
        cause: For `CompetingRisks`, as for `mdjax.fit`. Only ``log_prob`` reads it.
        gaps: An `ArrivalProcess` takes only this: the length of its sequence, which is one event.
        validate_args: Whether to check the keywords and each value. By default, as NumPyro does.

    Examples:
        >>> from mdjax.numpyro import MatrixDistribution
        >>> rows = MatrixDistribution(md.PH([1.0], [[-2.0]]), censored=[False, True])
        >>> [round(x, 4) for x in rows.log_prob([1.0, 50.0]).tolist()]
        [-1.3069, -100.0]
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}  # type: ignore[misc]
    pytree_data_fields: tuple[str, ...] = ("model", *Bounds._fields)
    pytree_aux_fields = ("_leaf_axes", "_value_axes")

    def __new__(cls, model: Any = None, *arguments: Any, **keywords: Any) -> Any:
        if cls is MatrixDistribution and isinstance(model, ArrivalProcess):
            return Gaps(model, *arguments, **keywords)
        return super().__new__(cls)

    def __init__(
        self,
        model: Any,
        *,
        censored: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        entry: ArrayLike | None = None,
        horizon: ArrayLike | None = None,
        cause: Any = None,
        gaps: int | None = None,
        validate_args: bool | None = None,
    ) -> None:
        _check_density(model)
        if gaps is not None:
            raise TypeError(
                "gaps is the length of an ArrivalProcess's sequence; this model has none"
            )
        support = model._support
        event_shape = () if support.variables is None else (support.variables,)
        self.model = model
        given, check = Bounds(censored, upper, entry, horizon, cause), _validates(validate_args)
        bounds = read_bounds(support, given, check)
        self.censored, self.upper, self.entry, self.horizon, self.cause = bounds
        shapes = {
            name: x.shape[: x.ndim - len(event_shape)]
            for name, x in self._bounds._asdict().items()
            if x is not None
        }
        batch_shape = check_batch(model=model._batch_shape, **shapes)
        self._leaf_axes, self._value_axes = self._leaf.ndim, len(batch_shape + event_shape)
        super().__init__(batch_shape, event_shape, validate_args=validate_args)

    @property
    def support(self) -> constraints.Constraint:
        """The set of values. It includes zero for counts, and for a concrete model with an atom."""
        return support_of(self.model, self._bounds)

    @property
    def has_rsample(self) -> bool:
        """Whether draws are differentiable, which those of a continuous univariate model are."""
        return not self.model._support.discrete and not self.event_shape

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        """Exact draws, of shape ``sample_shape + batch_shape + event_shape``."""
        stack = self._leaf.shape[: max(self._depth, 0)]
        keys = jax.random.split(as_key(key), math.prod(stack))
        shape = (1,) * len(sample_shape) + stack + (1,) * self._value_axes if stack else ()
        return self._apply(methods.sample, keys.reshape(shape), tuple(sample_shape))

    def log_prob(self, value: ArrayLike, intermediates: Any = None) -> Array:
        """The log-likelihood of each row, and ``-inf`` outside the support."""
        y = value if isinstance(value, jax.Array) else numbers("value", value)
        self._check_variables(y)
        if self._depth == 0 and self._validate_args:
            check_value(self.model._support, self._bounds, y)
            self._warn_outside(y)
        return self._apply(methods.log_prob, self._unrounded(y))

    def cdf(self, value: ArrayLike) -> Array:
        """``P(Y <= value)``, in every variable at once."""
        y = self._unrounded(value if isinstance(value, jax.Array) else numbers("value", value))
        self._check_variables(y)
        return self._apply(methods.cdf, y)

    def icdf(self, q: ArrayLike) -> Array:
        """The least value whose CDF reaches ``q``, and NaN unless ``q`` is from 0 to 1."""
        if self.event_shape:
            raise NotImplementedError("only a variable has quantiles; use model.marginal(j)")
        return self._apply(methods.icdf, self._unrounded(numbers("q", q)))

    @property
    def mean(self) -> Array:
        """The mean of each variable, or ``inf`` where it has none."""
        return self._moment("mean")

    @property
    def variance(self) -> Array:
        """The variance of each variable, or ``inf`` where it has none."""
        return self._moment("variance")

    @property
    def _bounds(self) -> Bounds:
        return Bounds(self.censored, self.upper, self.entry, self.horizon, self.cause)

    @property
    def _leaf(self) -> Array:
        """One array of the model, which shows how it has been stacked."""
        return jax.tree.leaves(self.model)[0]

    @property
    def _depth(self) -> int:
        """How many leading axes ``scan`` or ``vmap`` has given to every array."""
        return self._leaf.ndim - self._leaf_axes

    def _unrounded(self, x: Any) -> Any:
        """All its digits, for a model in float64, unless it must match bounds that were rounded."""
        plain = isinstance(x, np.ndarray) and all(b is None for b in self._bounds[1:4])
        return x.astype(float) if plain else as_float(x)

    def _apply(self, function: Callable[..., Array], x: Array, *options: Any) -> Array:
        parts = self.model, self._bounds
        return methods.apply(function, parts, self._depth, x, self._value_axes, options)

    def _moment(self, name: str) -> Array:
        if self.horizon is not None:
            raise NotImplementedError(f"there is no {name} given a horizon; estimate it from draws")
        if self.entry is not None and self.event_shape:
            raise NotImplementedError(
                f"a multivariate model has no {name} given an entry; estimate it from draws"
            )
        return self._apply(methods.moment, as_float(0), name)

    def _check_variables(self, y: Any) -> None:
        if self.event_shape and y.shape[-1:] != self.event_shape:
            raise ValueError(
                f"value has shape {y.shape}, but the model has {self.event_shape[0]} variables, "
                "which go on the last axis"
            )

    def _warn_outside(self, y: Any) -> None:
        """NumPyro's warning, but not for a zero, which can be an atom, a bound or a density."""
        if is_traced(y, self._bounds):
            return
        y = np.asarray(y, jnp.result_type(float))
        with jax.core.eval_context():
            self._validated(y if self.upper is not None else np.where(y == 0, 1, y))

    @validate_sample
    def _validated(self, value: Any) -> float:
        return 0.0


@promote_batch_shape.register
def _promote(stacked: MatrixDistribution) -> MatrixDistribution:
    """What ``scan`` calls to put the axis of its steps in the batch shape."""
    own = stacked._value_axes - stacked.event_dim
    shape = stacked._leaf.shape[: stacked._depth]
    shape += stacked.batch_shape[len(stacked.batch_shape) - own :]
    promoted = copy.copy(stacked)
    dist.Distribution.__init__(promoted, shape, stacked.event_shape, validate_args=False)
    return promoted


class Gaps(dist.Distribution):
    """What `MatrixDistribution` makes of an arrival process."""

    arg_constraints: ClassVar[dict[str, Any]] = {}  # type: ignore[misc]
    support = constraints.independent(constraints.nonnegative, 1)
    pytree_data_fields = ("model",)

    def __init__(
        self, model: Any, *, gaps: Any = None, validate_args: bool | None = None, **rows: Any
    ) -> None:
        if rows:
            raise TypeError(
                f"an ArrivalProcess's distribution takes no {', '.join(rows)}; for censored gaps, "
                "pass md.log_likelihood to numpyro.factor"
            )
        if gaps is None:
            raise TypeError("an ArrivalProcess needs the length of its sequence, as gaps=len(y)")
        self.model = model
        event_shape = (check_count("gaps", gaps),)
        super().__init__(model._batch_shape, event_shape, validate_args=validate_args)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.model.sample(key, (*sample_shape, *self.event_shape))

    @validate_sample
    def log_prob(self, value: Any) -> Array:
        if np.shape(value)[-1:] != self.event_shape:
            raise ValueError(
                f"the value has shape {np.shape(value)}, but gaps={self.event_shape[0]}"
            )
        return self.model.log_prob(value)

    @property
    def mean(self) -> Array:
        return self._of_each(self.model.mean())

    @property
    def variance(self) -> Array:
        return self._of_each(self.model.variance())

    def _of_each(self, moment: Array) -> Array:
        if self.model.alpha is not None:
            raise NotImplementedError("gaps have moments here only from the stationary start")
        return jnp.broadcast_to(moment[..., None], self.shape())


class _FromArrays(MatrixDistribution):
    """A distribution whose arguments are the arrays of its model."""

    _family: ClassVar[Any]

    def __init__(
        self, alpha: ArrayLike, S: ArrayLike, *, validate_args: bool | None = None
    ) -> None:
        super().__init__(_build(self._family, alpha, S, validate_args), validate_args=validate_args)

    @property
    def alpha(self) -> Array:
        """The starting probabilities."""
        return self.model.alpha

    @property
    def S(self) -> Array:
        """The matrix of the chain."""
        return self.model.S


class PhaseType(_FromArrays):
    """`mdjax.PH` from arrays: ``alpha`` of shape ``(..., p)`` and ``S`` of shape ``(..., p, p)``.

    Examples:
        >>> from mdjax.numpyro import PhaseType
        >>> round(float(PhaseType([1.0], [[-2.0]]).mean), 9)
        0.5
    """

    arg_constraints: ClassVar = {"alpha": sub_probability_vector, "S": sub_intensity_matrix}
    reparametrized_params: ClassVar = ["alpha", "S"]  # type: ignore[misc]
    pytree_data_fields = ()  # or NumPyro would take the arguments, which are views of the model
    _family = PH


class DiscretePhaseType(_FromArrays):
    """`mdjax.DPH` from arrays, shaped as for `PhaseType`. Its counts start at 1.

    Examples:
        >>> from mdjax.numpyro import DiscretePhaseType
        >>> round(float(DiscretePhaseType([1.0], [[0.5]]).mean), 9)
        2.0
    """

    arg_constraints: ClassVar = {"alpha": sub_probability_vector, "S": sub_transition_matrix}
    pytree_data_fields = ()
    _family = DPH


class InhomogeneousPhaseType(PhaseType):
    """`mdjax.IPH` from arrays, shaped as for `PhaseType`, and one of `mdjax.transforms`.

    Examples:
        >>> from mdjax.numpyro import InhomogeneousPhaseType
        >>> lomax = InhomogeneousPhaseType([1.0], [[-2.0]], md.transforms.Pareto(1.0))
        >>> round(float(lomax.cdf(3.0)), 9)
        0.9375
    """

    def __init__(
        self,
        alpha: ArrayLike,
        S: ArrayLike,
        transform: Transform,
        *,
        validate_args: bool | None = None,
    ) -> None:
        model = IPH(_build(PH, alpha, S, validate_args), transform)
        MatrixDistribution.__init__(self, model, validate_args=validate_args)

    @property
    def transform(self) -> Transform:
        """The map from a value to phase-type time."""
        return self.model.transform


def _validates(choice: bool | None) -> bool:
    """The argument ``validate_args``, or else what ``numpyro.enable_validation`` has set."""
    return dist.Distribution._validate_args if choice is None else choice


def _build(family: Any, alpha: ArrayLike, S: ArrayLike, validate: bool | None) -> Any:
    if not _validates(validate):
        # A constructor checks only the shapes of what is traced.
        return _unchecked(family, argument("alpha", alpha), argument("S", S))
    return family(alpha, S)


@compiled
def _unchecked(family: Any, alpha: Array, S: Array) -> Any:
    return family(alpha, S)


def _check_density(model: Any) -> None:
    check_model(model)
    name = type(model).__name__
    if model._support.regression:
        raise TypeError(f"a {name} has a law for each row; pass model.given(covariates)")
    if not isinstance(model, Distribution):
        raise TypeError(
            f"a {name} has no density; wrap model.marginal(j) or model.linear_combination(w), or "
            "use a multivariate family that has one, such as MPH or MDPH"
        )
