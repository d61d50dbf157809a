"""The law of a sum of a random number of claims."""

import math
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from mdjax._arrays import (
    argument,
    as_float,
    compiled,
    entry,
    is_traced,
    numbers,
    plain_methods,
    replace,
    with_value,
)
from mdjax._precision import make_precise, precise
from mdjax.functional import summaries
from mdjax.functional.checks import check_batch
from mdjax.functional.law import Law
from mdjax.linalg.kernel import few_rows
from mdjax.losses import reading
from mdjax.losses.lattice import Whole, on_lattice
from mdjax.losses.portfolio import Portfolio
from mdjax.losses.severity import ORDER, Severity
from mdjax.losses.tables import LEAST_SIZE, Plan, agree, plan_for, tabulated
from mdjax.models.base.univariate import Univariate, check_levels
from mdjax.parameters.structures import as_key, check_count
from mdjax.risk.counts import read_count, spread, survival_of
from mdjax.risk.policies import Policies, padded, stand_ins
from mdjax.sampling.absorption_times import check_shape

MAX_POLICIES = 200_000
# The frequencies of a range, and the numbers that are held for a batch or on a lattice.
MAX_SIZE, MAX_HELD = 1 << 14, 1 << 27
# An error of a probability that is worth a warning, and the same as a share of a tail.
_ROUGH, _ROUGH_TAIL = 1e-3, 1e-2


def aggregate(
    count: Any,
    severity: Any,
    *,
    deductible: ArrayLike = 0,
    limit: ArrayLike = math.inf,
    size: int | None = None,
) -> "Aggregate":
    """The law of the sum of ``min(max(X - deductible, 0), limit)`` over a random number of claims.

    It chooses its own grid, and computes in float64 whatever JAX is set to. All arguments broadcast
    to a batch of policies, which ``total()`` adds up. It takes ``jit``, ``vmap`` and ``grad``.

    Args:
        count: The number of claims, those below the deductible too: a `MixedPoisson` or a `DPH`, or
            a Poisson, negative binomial or binomial distribution of SciPy or NumPyro.
        severity: The law of ``X``: any univariate model without negative values.
        deductible: What each claim bears itself.
        limit: The most that is paid for one claim.
        size: Raise it if ``error`` is too large: the frequencies in each range of values or, for
            a severity of whole numbers, the values. By default from 192 to 1,024 frequencies.

    Examples:
        >>> from scipy import stats
        >>> losses = md.aggregate(stats.poisson(10), md.PH.hyper_erlang([2], rates=[1.0]))
        >>> round(float(losses.quantile(0.99)), 4), bool(losses.error < 1e-6)
        (40.8118, True)
    """
    count = read_count(count)
    if not isinstance(severity, Univariate) or severity._support.regression:
        remedy = "; pass model.given(covariates), or result.predict" * hasattr(severity, "given")
        raise TypeError(f"severity must be a univariate law, got {type(severity).__name__}{remedy}")
    if severity._support.signed[0]:
        raise ValueError("severity can be negative; use a transform with positive values")
    terms = {"deductible": numbers("deductible", deductible), "limit": numbers("limit", limit)}
    _check_terms(terms, severity._support.discrete)
    shapes = {name: x.shape for name, x in terms.items()}
    shape = check_batch(count=count._batch_shape, severity=severity._batch_shape, **shapes)
    if not 0 < (policies := math.prod(shape)) <= MAX_POLICIES:
        raise ValueError(
            f"there are {policies:,} policies, and aggregate takes 1 to {MAX_POLICIES:,}"
        )
    if size is not None:
        most = MAX_HELD // policies if severity._support.discrete else MAX_SIZE
        if check_count("size", size, LEAST_SIZE) > most:
            raise ValueError(f"size is {size:,}; the limit is {most:,}")
    endless = not is_traced(terms["limit"]) and bool((terms["limit"] == np.inf).all())
    found = Aggregate(
        count, severity, terms["deductible"], None if endless else terms["limit"], size
    )
    return found if shape else _solved(found)


class Aggregate(eqx.Module):
    """The law of an aggregate loss, from `aggregate`. Arguments broadcast against a batch."""

    _count: Any
    _severity: Any
    _deductible: Any
    _limit: Any
    _size: int | None = eqx.field(static=True)
    _summed: bool = eqx.field(static=True, default=False)
    # The law as numbers. Those of a batch would be too many, and are worked out for each call.
    _tables: Any = None

    if not TYPE_CHECKING:
        __getattribute__ = plain_methods

    def total(self) -> "Aggregate":
        """The law of the sum over a batch of policies, which are taken to be independent."""
        return _solved(replace(self, _summed=True)) if self._batch_shape else self

    @property
    def error(self) -> Array:
        """An estimate of the greatest absolute error of any probability."""
        return _in_double(_evaluate)(self, reading.worst, 0.0)

    def cdf(self, x: ArrayLike) -> Array:
        """``P(S <= x)``."""
        return _evaluate(self, reading.cdf, argument("x", x))

    def survival(self, x: ArrayLike) -> Array:
        """``P(S > x)``. In a heavy tail its error is relative."""
        return _evaluate(self, reading.survival, argument("x", x))

    def quantile(self, q: ArrayLike) -> Array:
        """The least ``x`` with ``cdf(x) >= q``. It warns of a level that the error blurs."""
        levels = check_levels(q)
        found, error = _evaluate(self, reading.quantile_and_error, levels)
        if not is_traced(found) and (blurred := np.asarray(error) > _ROUGH_TAIL).any():
            level = np.broadcast_to(levels, blurred.shape)[blurred][0]
            warnings.warn(
                f"the probabilities are too rough for the quantile at {level:.15g}; raise size, or "
                "ask for a level further from 0 and 1",
                stacklevel=2,
            )
        return found

    def limited_mean(self, u: ArrayLike) -> Array:
        """``E[min(S, u)]``."""
        u = argument("u", u)
        found = _evaluate(self, reading.limited_mean, u)
        if not is_traced(u) and np.all(np.asarray(u) < np.inf):
            return found
        return jnp.where(u == jnp.inf, self.mean(), found)

    def stop_loss(self, u: ArrayLike) -> Array:
        """``E[max(S - u, 0)]``, or ``inf`` if there is no mean."""
        u = argument("u", u)
        found = self.mean() - _evaluate(self, reading.limited_mean, u)
        return jnp.where(u == jnp.inf, 0, with_value(found, jnp.maximum(found, 0)))

    def tail_mean(self, q: ArrayLike) -> Array:
        """``v + stop_loss(v) / (1 - q)``, with ``v = quantile(q)``: TVaR, or expected shortfall."""
        q = check_levels(q)
        value = self.quantile(q)
        return value + self.stop_loss(value) / jnp.where(q == 1, 1, 1 - q)

    def mean(self) -> Array:
        """``E[S]``, or ``inf`` if there is none."""
        return _moment(self, 1)

    def variance(self) -> Array:
        """The variance of ``S``, or ``inf`` if there is none."""
        return _moment(self, 2)

    def sample(self, key: Any, shape: int | tuple[int, ...] = ()) -> Array:
        """Draws of shape ``shape`` and then the batch axes, as quantiles at uniform levels."""
        levels = jax.random.uniform(as_key(key), check_shape(shape) + self._batch_shape)
        return _evaluate(self, reading.quantile_and_error, levels)[0]

    def __repr__(self) -> str:
        policies = f" over {math.prod(self._policies):,} policies" * self._summed
        batch = f", batch shape {self._batch_shape}" * bool(self._batch_shape)
        return f"<Aggregate of {type(self._severity).__name__} claims{policies}{batch}>"

    def _for_float64(self) -> Self:
        return self

    @property
    def _arguments(self) -> Policies:
        return Policies(self._count, self._severity, self._deductible, self._limit)

    @property
    def _policies(self) -> tuple[int, ...]:
        return self._arguments.shape

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        return () if self._summed else self._policies

    def _portfolio(self, policies: Policies, weights: np.ndarray) -> Portfolio:
        return Portfolio(spread(policies.count, policies.shape), self._payments(policies), weights)

    def _payments(self, policies: Policies) -> Any:
        size = _lattice_size(self) if self._severity._support.discrete else None
        deductible, limit = jax.tree.map(as_float, policies[2:])
        return _paid(policies.severity, deductible, limit, policies.shape, size)


def _in_double(function: Callable[..., Any]) -> Any:
    return precise(function, always=True)


make_precise(Aggregate, always=True)


def _check_terms(terms: dict[str, Any], discrete: bool) -> None:
    for name, x in terms.items():
        if is_traced(x):
            continue
        if (bad := ~(x > 0) if name == "limit" else ~((x >= 0) & (x < np.inf))).any():
            need = "positive" if name == "limit" else "finite and not negative"
            raise ValueError(f"{entry(name, x, bad)}, but it must be {need}")
        if discrete and (bad := x != np.floor(x)).any():
            raise ValueError(f"{entry(name, x, bad)}, but a severity of counts needs a whole one")


def _lattice_size(losses: Aggregate) -> int:
    """Twice the values that are held, in whole blocks."""
    size = losses._size or (1 << 13 if math.prod(losses._policies) <= 512 else 1 << 11)
    return 1 << (2 * max(size, 256) - 1).bit_length()


def _solved(losses: Aggregate) -> Aggregate:
    """With its tables."""
    solved = _in_double(_with_tables)(losses)
    larger = None if is_traced(solved) else _judged(losses, float(solved.error))
    return solved if larger is None else _solved(larger)


def _judged(losses: Aggregate, error: float) -> Aggregate | None:
    """A longer lattice, if this one is too short. Otherwise it warns of a large error."""
    size, room = _lattice_size(losses), min(MAX_HELD // math.prod(losses._policies), 1 << 22)
    if losses._severity._support.discrete and error > 1e-9 and 8 * size <= room:
        return replace(losses, _size=4 * size)
    if not error < _ROUGH:
        where = (
            f"beyond the {size // 2:,} whole numbers that it holds. Give the claims a limit"
            if losses._severity._support.discrete
            else "near a peak or an atom that is too sharp for its grid. A greater size narrows "
            "where that is so"
        )
        message = f"the probabilities of this aggregate may be off by {error:.2g} {where}"
        warnings.warn(message, stacklevel=4)
    return None


def _plan(losses: Aggregate) -> Plan | None:
    if losses._severity._support.discrete:
        return None
    plan = plan_for(math.prod(losses._policies), losses._size)
    return plan_for(1, plan.size) if losses._batch_shape else plan


# The stages are compiled apart, so that other counts, claims and questions share some of them.
@compiled
def _paid(severity: Any, deductible: Array, limit: Any, shape: tuple, size: int | None) -> Any:
    # Traced terms cannot be refused, so wrong ones show as NaN.
    valid = (deductible >= 0) & (True if limit is None else (limit > 0).all())
    n, survival = (
        math.prod(shape),
        survival_of(severity, shape, jnp.where(valid, deductible, jnp.nan)),
    )
    if limit is not None:
        limit = jnp.ravel(jnp.broadcast_to(limit, shape) if limit.size > 1 else limit)
    if size is not None:
        return Whole.of(survival[0], limit, size)
    return Severity.of(*survival, limit, n, 64 if n <= 512 else 48)


@compiled
def _tables_of(portfolio: Portfolio, plan: Plan | None) -> Any:
    return on_lattice(portfolio) if plan is None else tabulated(portfolio, plan)


def _with_tables(losses: Aggregate) -> Aggregate:
    """From a grid of policies if it can stand for them, and otherwise from each."""
    plan = _plan(losses)
    if (grid := stand_ins(losses._arguments)) is not None:
        # So few are read almost as quickly without the kernel's table, which is slow to compile.
        with few_rows(ORDER * len(grid[1])):
            portfolio = losses._portfolio(*grid[:2])
        tables, rougher = (_tables_of(portfolio._replace(weights=x), plan) for x in grid[1:])
        if not is_traced(tables) and agree(*jax.device_get((tables, rougher))):
            return replace(losses, _tables=tables)
    return replace(losses, _tables=_tables_of(losses._portfolio(*padded(losses._arguments)), plan))


def _evaluate(losses: Aggregate, function: Callable[[Any, Array], Any], x: Any) -> Any:
    """``function(tables, x)``, for each policy of a batch in turn."""
    if not (batch := losses._batch_shape):
        return _read(jax.tree.map(as_float, losses._tables), function, as_float(x))
    whole = losses._portfolio(losses._arguments, np.ones(math.prod(batch)))
    found, errors = _read_each(whole, _plan(losses), batch, function, as_float(x))
    larger = None if is_traced(errors) else _judged(losses, float(errors.max()))
    return found if larger is None else _evaluate(larger, function, x)


@compiled
def _read(tables: Any, function: Callable[[Any, Array], Any], x: Array) -> Any:
    return function(tables, x)


@compiled
def _read_each(whole: Portfolio, plan: Plan | None, batch: tuple, function: Any, x: Array) -> Any:
    shape = check_batch(x=x.shape, policies=batch)
    padded = (1,) * (len(shape) - len(batch)) + batch
    order = sorted(range(len(shape)), key=lambda axis: padded[axis] == 1)
    rows = jnp.broadcast_to(x, shape).transpose(order).reshape(len(whole.weights), -1)

    def policy(row: tuple[Array, Array]) -> Any:
        parts = jax.tree.map(lambda a: a[..., row[0] % a.shape[-1], None], whole[:2])
        tables = _tables_of(Portfolio(parts[0], parts[1], jnp.ones(1)), plan)
        return function(tables, row[1]), lax.stop_gradient(tables.worst())

    found, errors = lax.map(jax.checkpoint(policy), (jnp.arange(len(rows)), rows))
    back, sizes = np.argsort(order).tolist(), [shape[axis] for axis in order]
    return jax.tree.map(lambda a: a.reshape(sizes).transpose(back), found), errors


@compiled
def _moment(losses: Aggregate, order: int) -> Array:
    """The mean or the variance. What the panels leave of a tail comes from the severity itself."""
    payments = losses._payments(losses._arguments)
    shape, law = losses._policies, losses._severity._law()
    deductible, reach = as_float(losses._deductible), payments.reach()
    limit = as_float(jnp.inf if losses._limit is None else losses._limit)
    tail = _beyond(
        law, deductible, reach, limit > reach if law.discrete else limit == jnp.inf, order
    )
    if law.discrete and losses._limit is not None:
        capped = (limit > reach) & (limit < jnp.inf)
        tail -= _beyond(law, deductible, jnp.where(capped, limit, reach), capped, order)
    first, claims = payments.integral(0).reshape(shape) + tail[0], losses._count.mean()
    found = _product(claims, first)
    if order == 2:
        second = 2 * payments.integral(1).reshape(shape) + tail[1]
        own = second - jnp.nan_to_num(first, posinf=0) ** 2
        found = _product(claims, own) + _product(losses._count.variance(), first**2)
    found = jnp.broadcast_to(found, shape)
    return found.sum() if losses._summed else found


def _beyond(law: Law, deductible: Array, edge: Array, wanted: Array, order: int) -> Array:
    """What the mean and the second moment of a payment gain when a limit at ``edge`` is lifted."""
    start = deductible + edge
    left, first = jnp.exp(law.log_above(start)), summaries.stop_loss(law, start)
    second = first
    if order == 2:
        spread = summaries.mean_and_variance_beyond(law, jnp.where(left > 0, start, 0))[1]
        finite = jnp.nan_to_num(first, posinf=0)
        second = finite * (2 * edge + finite / jnp.where(left > 0, left, 1))
        second += jnp.where(spread == jnp.inf, jnp.inf, _product(spread, left))
    return jnp.stack([jnp.where(wanted, x, 0) for x in (first, second)])


def _product(a: Array, b: Array) -> Array:
    """A product in which zero outweighs infinity, and neither spoils a gradient."""
    endless = (jnp.isinf(a) & (b != 0)) | (jnp.isinf(b) & (a != 0))
    return jnp.where(
        endless, jnp.inf, jnp.where(jnp.isinf(a), 0, a) * jnp.where(jnp.isinf(b), 0, b)
    )
