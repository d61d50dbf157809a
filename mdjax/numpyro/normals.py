"""Normal priors that a sampler sees in standard units, while their values keep the user's."""

import math
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array
from numpyro.distributions import biject_to, constraints
from numpyro.distributions.transforms import Transform

from mdjax._arrays import as_float, compiled
from mdjax.numpyro.constraints import safe_rates

Form = Literal["real", "positive", "rising", "falling"]

# One unconstrained unit, in prior standard deviations. NumPyro starts chains within two units.
_UNIT = 1 / 3


class Bijection(Transform):
    """A map from all real arrays with ``axes`` event axes, whose `Image` is a site's support."""

    axes: int

    @property
    def domain(self) -> constraints.Constraint:
        return constraints.independent(constraints.real, self.axes)

    @property
    def codomain(self) -> constraints.Constraint:
        return Image(self)

    def reaches(self, y: Array) -> Array:
        raise NotImplementedError

    def tree_flatten(self) -> tuple:
        raise NotImplementedError

    def __getstate__(self) -> dict[str, Any]:
        """Leave out what was traced under parallel chains. A loaded kernel makes it afresh."""
        state = super().__getstate__()
        return {k: None if isinstance(v, jax.core.Tracer) else v for k, v in state.items()}


class Stretch(Bijection):
    """Unconstrained numbers to values near ``loc``: real, positive, or sorted on the last axis."""

    def __init__(self, loc: Array, scale: Array, form: Form, event_dim: int) -> None:
        self.loc, self.scale, self.form, self.axes = loc, scale, form, event_dim

    @property
    def ordered(self) -> bool:
        return self.form in ("rising", "falling")

    def __call__(self, x: Any) -> Array:
        return _forward(self, as_float(x))

    def _inverse(self, y: Any) -> Array:
        return _backward(self, as_float(y))

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Array:
        return _log_jacobian(self, as_float(x))

    def tree_flatten(self) -> tuple:
        return (self.loc, self.scale), (("loc", "scale"), {"form": self.form, "axes": self.axes})

    def reaches(self, y: Array) -> Array:
        return _log_prob(self, y) > -jnp.inf

    def standard(self, y: Array) -> Array:
        """A value in standard deviations from ``loc``, in rising order if it has one."""
        z = ((jnp.log(y) if self.form == "positive" else y) - self.loc) / self.scale
        return z[..., ::-1] if self.form == "falling" else z

    def value(self, z: Array) -> Array:
        """The reverse of `standard`."""
        y = self.loc + self.scale * (z[..., ::-1] if self.form == "falling" else z)
        return safe_rates(y) if self.form == "positive" else y

    def total(self, terms: Array) -> Array:
        return terms.sum(tuple(range(-self.axes, 0)))


class Image(constraints.Constraint):
    """The values of a `Bijection`, which is the one that NumPyro then uses for them."""

    def __init__(self, bijection: Bijection) -> None:
        self.bijection, self.event_dim = bijection, bijection.axes

    def __call__(self, x: Any) -> Array:
        return self.bijection.reaches(as_float(x))

    def feasible_like(self, prototype: Any) -> Any:
        return self.bijection(jnp.zeros(self.bijection.inverse_shape(jnp.shape(prototype))))

    def tree_flatten(self) -> tuple:
        return (self.bijection,), (("bijection",), {"event_dim": self.event_dim})

    def __repr__(self) -> str:
        return f"Image({type(self.bijection).__name__})"


biject_to.register(Image, lambda constraint: constraint.bijection)


class Normals(dist.Distribution):
    """Independent normal variables, their exponentials, or identical ones put in order.

    Samplers see them in standard units, unless another ``bijection`` is given.
    """

    pytree_data_fields = ("stretch", "bijection")
    bijection: Stretch | None = None

    def __init__(
        self,
        loc: Array,
        scale: Any,
        form: Form,
        shape: tuple[int, ...],
        bijection: Stretch | None = None,
    ) -> None:
        self.stretch, self.bijection = Stretch(loc, as_float(scale), form, len(shape)), bijection
        super().__init__(loc.shape[: loc.ndim - len(shape)], shape)

    @property
    def support(self) -> constraints.Constraint:
        return Image(self.bijection or self.stretch)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        return _sample(self.stretch, key, self.shape(sample_shape))

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        return _log_prob(self.stretch, as_float(value))


@compiled
def _forward(stretch: Stretch, x: Array) -> Array:
    if stretch.ordered:
        # Gaps that grow linearly: exponential ones would square the rates at every wild step.
        gaps = jnp.concatenate([jnp.zeros_like(x[..., :1]), jax.nn.softplus(x[..., 1:])], -1)
        spaced = jnp.cumsum(gaps, -1)
        x = spaced + x[..., :1] - _level(stretch, spaced)
    return stretch.value(_UNIT * x)


def _level(stretch: Stretch, x: Array) -> Array:
    """The log of the harmonic mean of ordered rates, which is their first coordinate.

    Data fix the total time far better than the slowest rate when several rates are close.
    """
    unit = _UNIT * stretch.scale
    return (math.log(x.shape[-1]) - jax.nn.logsumexp(-unit * x, -1, keepdims=True)) / unit


@compiled
def _backward(stretch: Stretch, y: Array) -> Array:
    x = stretch.standard(y) / _UNIT
    if not stretch.ordered:
        return x
    gaps = jnp.diff(x, axis=-1)
    return jnp.concatenate([_level(stretch, x), gaps + jnp.log(-jnp.expm1(-gaps))], -1)


@compiled
def _log_jacobian(stretch: Stretch, x: Array) -> Array:
    terms = jnp.log(_UNIT * stretch.scale) + jnp.zeros_like(x + stretch.loc)
    if stretch.form == "positive":
        terms += jnp.log(_forward(stretch, x))
    gaps = jax.nn.log_sigmoid(x[..., 1:]).sum(-1) if stretch.ordered else 0
    return stretch.total(terms) + gaps


@compiled
def _sample(stretch: Stretch, key: Array, shape: tuple[int, ...]) -> Array:
    z = jax.random.normal(key, shape)
    return stretch.value(jnp.sort(z, -1) if stretch.ordered else z)


@compiled
def _log_prob(stretch: Stretch, y: Array) -> Array:
    z = stretch.standard(y)
    terms = -(z**2 + math.log(2 * math.pi)) / 2 - jnp.log(stretch.scale)
    if stretch.form == "positive":
        terms = jnp.where(y <= 0, -jnp.inf, terms - jnp.log(y))
    if not stretch.ordered:
        return stretch.total(terms)
    in_order = (jnp.diff(z, axis=-1) >= 0).all(-1)
    return jnp.where(in_order, stretch.total(terms) + math.lgamma(z.shape[-1] + 1), -jnp.inf)
