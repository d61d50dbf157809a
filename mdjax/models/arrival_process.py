"""The Markovian arrival process."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from mdjax._arrays import argument, as_float, compiled, dot, entry, is_traced, numbers, replace
from mdjax.functional.checks import (
    PRINTED,
    check_batch,
    check_entries,
    check_size,
    check_start,
    reaches,
)
from mdjax.functional.law import Law
from mdjax.linalg.chain import BACKENDS, Chain, join
from mdjax.linalg.events import Events
from mdjax.models.base.model import Model, Stored
from mdjax.models.univariate.ph import PH
from mdjax.parameters.description import Parameters, Rows, Values
from mdjax.parameters.structures import as_key, check_count, draw
from mdjax.parameters.support import Design, Support
from mdjax.queues import sequence
from mdjax.queues.markov import stationary
from mdjax.sampling.absorption_times import check_shape, sample_gaps

_STRUCTURES = ("general", "mmpp")


class ArrivalProcess(Model):
    """Arrivals whose gaps depend on each other, through the phase in which each one ends.

    Gaps ``y_1, ..., y_n`` have the density ``alpha exp(D0 y_1) D1 ... exp(D0 y_n) D1 1``. `fit`
    takes them in their order. Moments and correlations are those of the stationary process.

    Args:
        D0: The rates of moves without an arrival, of shape ``(..., p, p)``.
        D1: The rates of moves with one. The rows of ``D0 + D1`` sum to zero.
        alpha: The law of the phase as the first gap begins. By default that just after an arrival
            of the stationary process, so that all gaps have the same law.

    Examples:
        >>> bursts = md.ArrivalProcess([[-11.0, 1.0], [1.0, -2.0]], [[10.0, 0.0], [0.0, 1.0]])
        >>> round(float(bursts.rate()), 9), round(float(bursts.autocorrelation(1)), 4)
        (5.5, 0.1568)
    """

    D0: Float[Array, "*batch p p"]
    D1: Float[Array, "*batch p p"]
    alpha: Float[Array, "*batch p"] | None

    def __init__(self, D0: ArrayLike, D1: ArrayLike, alpha: ArrayLike | None = None) -> None:
        self.D0, self.D1 = _checked(numbers("D0", D0), numbers("D1", D1))
        self.alpha = None if alpha is None else check_start(alpha, self.D0.shape[-1])
        if alpha is not None and not is_traced(self.alpha):
            total = np.asarray(self.alpha, float).sum(-1)
            if (bad := total < 1 - PRINTED).any():
                raise ValueError(f"{entry('the sum of alpha', total, bad)}, but it must be 1")
        check_batch(alpha=getattr(self.alpha, "shape", ())[:-1], D0=self.D0.shape[:-2])

    @classmethod
    def init(cls, phases: int, structure: str = "general", *, key: Any = None) -> Self:
        """A starting model for `fit`, which keeps its zeros.

        Args:
            phases: The number of phases.
            structure: ``"general"``, or ``"mmpp"`` for a Markov-modulated Poisson process, in which
                an arrival leaves the phase as it is.
            key: A JAX key for random values. Without one the values are always the same.

        Examples:
            >>> (md.ArrivalProcess.init(2, "mmpp").D1 > 0).tolist()
            [[True, False], [False, True]]
        """
        if not isinstance(structure, str) or structure not in _STRUCTURES:
            raise ValueError(
                f"unknown structure {structure!r}; choose one of {', '.join(_STRUCTURES)}"
            )
        p = check_count("phases", phases)
        _, D0, D1, _ = draw(p, "general", False, key, exits=p)
        if structure == "general":
            return cls(D0, D1)
        # Phases that change faster than arrivals come would all look alike.
        moves, rates = D0 * (1 - np.eye(p)) / 10, D1.sum(1, keepdims=True)
        return cls(moves - np.eye(p) * (moves.sum(1, keepdims=True) + rates), np.eye(p) * rates)

    def log_prob(self, gaps: ArrayLike) -> Array:
        """The joint log-density of the gaps on the last axis.

        Examples:
            >>> poisson = md.ArrivalProcess([[-2.0]], [[2.0]])
            >>> round(float(poisson.log_prob([1.0, 3.0])), 4)
            -6.6137
        """
        y = argument("gaps", gaps)
        if y.ndim == 0 or y.shape[-1] == 0:
            raise ValueError(f"gaps has shape {y.shape}, but it needs a sequence on its last axis")
        check_batch(gaps=y.shape[:-1], model=self._batch_shape)
        return _log_prob(self, y)

    def marginal(self) -> PH:
        """The law of one gap, which is also the renewal process that ignores their dependence."""
        return _marginal(self)

    def rate(self) -> Array:
        """The arrivals per unit of time."""
        return 1 / self.mean()

    def mean(self) -> Array:
        """The mean of a gap."""
        return self.marginal().mean()

    def variance(self) -> Array:
        """The variance of a gap."""
        return self.marginal().variance()

    def moment(self, k: ArrayLike) -> Array:
        """The raw moment ``E[Y ** k]`` of a gap."""
        return self.marginal().moment(k)

    def autocorrelation(self, lag: ArrayLike) -> Array:
        """The correlation of two gaps that are ``lag`` apart, for whole lags below ``2 ** 31``."""
        lags = numbers("lag", lag)
        if not is_traced(lags) and (bad := ~((lags >= 0) & (lags < 2**31) & (lags % 1 == 0))).any():
            raise ValueError(f"{entry('lag', lags, bad)}, but it must be a whole number from 0")
        check_batch(lag=lags.shape, model=self._batch_shape)
        return _autocorrelation(self, as_float(lags))

    def sample(self, key: Any, shape: int | tuple[int, ...] = ()) -> Array:
        """Sequences of gaps, of the length ``shape[-1]``. That axis comes after any batch axes.

        Their derivative is zero.
        """
        return sample_gaps(_chains(self), as_key(key), check_shape(shape))

    def _start(self) -> Array:
        return _after_arrival(self) if self.alpha is None else self.alpha

    def _chains(self) -> Law:
        start = self._start()
        return Law(start, jnp.zeros((), start.dtype), (Chain(self.D0, self.D1, BACKENDS[0]),))

    @property
    def _support(self) -> Support:
        return Support(False, ordered=True)

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(
            getattr(self.alpha, "shape", ())[:-1], self.D0.shape[:-2], self.D1.shape[:-2]
        )

    def _parameters(self) -> Parameters:
        p = len(self.D0)
        rates = Rows(join(self.D0, self.D1), "rates", ("D0", "D1"), p, returns=True)
        if self.alpha is None:
            return {"D0": rates}
        return {
            "D0": rates,
            "alpha": Rows(jnp.append(self.alpha, 0)[None], "start", ("alpha", ""), p),
        }

    def _with(self, values: Values) -> Self:
        D0, D1 = jnp.split(values["D0"], 2, -1)
        return replace(
            self, D0=D0, D1=D1, alpha=None if self.alpha is None else values["alpha"][0, :-1]
        )

    def _log_terms(self, events: Events, design: Design | None) -> Array:
        return self._filtered(events)[1]

    def _log_total(self, events: Events, used: Array) -> Array:
        assert events.y is not None
        return sequence.log_total(*self._arrays(), events.y, events.censored, used)

    def _row_laws(self, events: Events) -> PH:
        return _with_start(self, self._filtered(events)[0])

    def _filtered(self, events: Events) -> tuple[Array, Array]:
        assert events.y is not None
        return sequence.filtered(*self._arrays(), events.y, events.censored)

    def _arrays(self) -> tuple[Array, Array, Array]:
        return as_float(self._start()), as_float(self.D0), as_float(self.D1)


def _checked(D0: Any, D1: Any) -> tuple[Array, Array]:
    if D0.ndim < 2 or D0.shape[-1] != D0.shape[-2] or not D0.size or D1.shape[-2:] != D0.shape[-2:]:
        raise ValueError(
            f"D0 and D1 must be square and of one size, but have {D0.shape} and {D1.shape}"
        )
    check_size(p := D0.shape[-1], "D0")
    check_batch(D0=D0.shape[:-2], D1=D1.shape[:-2])
    if is_traced(D0, D1):
        return as_float(D0), as_float(D1)
    diagonal = np.eye(p, dtype=bool)
    check_entries("D0", D0, (D0 < 0) & ~diagonal, "rates off the diagonal cannot be negative")
    check_entries("D0", D0, (D0 >= 0) & diagonal, "the diagonal must be negative")
    check_entries("D1", D1, D1 < 0, "rates cannot be negative")
    D0, D1 = np.broadcast_arrays(D0.astype(float), D1.astype(float))
    total = (D0 + D1).sum(-1)
    if (bad := np.abs(total) > PRINTED * -np.diagonal(D0, 0, -2, -1)).any():
        raise ValueError(f"{entry('the sum of row (D0 + D1)', total, bad)}, but it must be 0")
    if not (arrives := reaches(D0, D1.sum(-1) > 0)).all():
        raise ValueError(f"no arrival ever comes from row D0{np.argwhere(~arrives)[0].tolist()}")
    paths = ((D0 + D1 > 0) | diagonal).astype(np.float32)
    for _ in range(p.bit_length()):
        paths = np.minimum(paths @ paths, 1)
    if not paths.all(-2).any(-1).all():
        raise ValueError(
            "the phases fall into classes that never lead to each other, so the process has no one "
            "stationary law; give them a rate of moving between them"
        )
    leaving = (D0 * ~diagonal).sum(-1) + D1.sum(-1)
    return as_float(np.where(diagonal, -leaving[..., None], D0)), as_float(D1)


def _after_arrival(model: ArrivalProcess) -> Array:
    flow = dot(stationary(model.D0 + model.D1)[..., None, :], model.D1)[..., 0, :]
    return flow / flow.sum(-1, keepdims=True)


def _with_start(model: ArrivalProcess, alpha: Array) -> PH:
    fields = {"alpha": alpha, "S": as_float(model.D0), "expm": BACKENDS[0], "_ties": None}
    stored = {"_atom": Stored(jnp.zeros((), alpha.dtype)), "_exits": Stored(model.D1.sum(-1))}
    return replace(object.__new__(PH), **fields, **stored)


@compiled
def _chains(model: ArrivalProcess) -> Law:
    return model._chains()


@compiled
def _marginal(model: ArrivalProcess) -> PH:
    alpha = _after_arrival(model)
    return _with_start(model, jnp.broadcast_to(alpha, (*model._batch_shape, alpha.shape[-1])))


@compiled
def _log_prob(model: ArrivalProcess, y: Array) -> Array:
    def one(alpha: Array, D0: Array, D1: Array, y: Array) -> Array:
        return sequence.log_total(alpha, D0, D1, y, None, jnp.ones(y.shape, bool))

    return jnp.vectorize(one, signature="(p),(p,p),(p,p),(n)->()")(*model._arrays(), y)


@compiled
def _autocorrelation(model: ArrivalProcess, lag: Array) -> Array:
    """``alpha U P^lag U 1`` less the squared mean, with the stationary part taken out of ``P``."""
    alpha, U = (
        _after_arrival(model)[..., None, :],
        Chain(model.D0, model.D1, BACKENDS[0]).occupation(),
    )
    shape = jnp.broadcast_shapes(lag.shape, model._batch_shape)

    def square(state: tuple[Array, Array], bit: Array) -> tuple[tuple[Array, Array], None]:
        power, row = state
        odd = (jnp.floor(lag / bit) % 2 == 1)[..., None, None]
        return (dot(power, power), jnp.where(odd, dot(row, power), row)), None

    start = dot(U, model.D1) - alpha, jnp.broadcast_to(dot(alpha, U), (*shape, *alpha.shape[-2:]))
    row = jax.lax.scan(square, start, as_float(2.0 ** np.arange(31)))[0][1]
    covariance = dot(row, U.sum(-1, keepdims=True))[..., 0, 0]
    valid = (lag >= 0) & (lag % 1 == 0) & (lag < 2.0**31)
    return jnp.where(lag == 0, 1, jnp.where(valid, covariance / model.variance(), jnp.nan))
