"""The number of claims: ours, SciPy's or NumPyro's, in one form."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from mdjax._arrays import as_float, compiled, entry, is_traced, numbers
from mdjax._containers import is_from
from mdjax.counts.law import AveragedCountLaw
from mdjax.functional.moments import without_scale
from mdjax.losses import frequency
from mdjax.losses.panels import Survival
from mdjax.models.base.model import Model
from mdjax.models.mixed_poisson import MixedPoisson
from mdjax.models.univariate.dph import DPH

_WANTED = (
    "count must be an md.MixedPoisson or an md.DPH, or a Poisson, negative binomial or binomial "
    "distribution of SciPy or NumPyro, such as scipy.stats.poisson(10)"
)
# With more, an elimination at every frequency costs more than the transform of panels.
_FEW_PHASES = 4
_SCIPY = {"poisson": ("mu",), "nbinom": ("n", "p"), "binom": ("n", "p")}


class Classical(eqx.Module):
    """A count whose variance is ``expected * (1 + excess)``; with no excess, a Poisson count."""

    expected: Any
    excess: Any = None

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(np.shape(self.expected), np.shape(self.excess))

    def mean(self) -> Array:
        return as_float(self.expected)

    def variance(self) -> Array:
        return self.mean() * (1 if self.excess is None else 1 + as_float(self.excess))


def read_count(count: Any) -> Any:
    """One of our models, or a `Classical`."""
    if isinstance(count, Model):
        if count._support.regression:
            raise TypeError(
                "count is a regression; pass model.given(covariates), or result.predict"
            )
        if not isinstance(count, DPH | MixedPoisson):
            raise TypeError(f"{_WANTED}, got {type(count).__name__}")
        return count
    if is_from("numpyro.distributions", count, "Distribution"):
        return _from_numpyro(count)
    name = getattr(getattr(count, "dist", None), "name", None)
    if name in _SCIPY:
        given = dict(zip((*_SCIPY[name], "loc"), count.args, strict=False)) | count.kwds
        if np.any(given.pop("loc", 0)):
            raise ValueError("count has a loc other than 0; a number of claims starts at zero")
        return _classical(name, *(given[key] for key in _SCIPY[name]))
    if type(count).__name__ == "Binomial" and type(count).__module__.startswith("scipy."):
        return _classical("binom", count.n, count.p)
    raise TypeError(f"{_WANTED}, got {name or type(count).__name__}")


def _from_numpyro(count: Any) -> Classical:
    def is_a(*names: str) -> bool:
        return is_from("numpyro.distributions", count, *names)

    if is_a("ExpandedDistribution"):
        inner = _from_numpyro(count.base_dist)
        return Classical(inner.expected + np.zeros(count.batch_shape), inner.excess)
    if is_a("Poisson"):
        return _classical("poisson", count.rate)
    if is_a("GammaPoisson"):
        shape, rate = _checked("concentration", count.concentration), _checked("rate", count.rate)
        return Classical(shape / rate, 1 / rate)
    if is_a("BinomialProbs", "BinomialLogits"):
        return _classical("binom", count.total_count, count.probs)
    raise TypeError(f"{_WANTED}, got NumPyro's {type(count).__name__}")


def _classical(name: str, first: Any, p: Any = None) -> Classical:
    first = _checked(_SCIPY[name][0], first)
    if name == "poisson":
        return Classical(first)
    p = _checked("p", p)
    if not is_traced(p) and (bad := (p > 1) | ((p == 0) & (name == "nbinom"))).any():
        raise ValueError(f"in count, {entry('p', p, bad)}, but it must be a probability")
    if name == "nbinom":
        return Classical(first * (1 - p) / p, (1 - p) / p)
    if not is_traced(first) and (bad := first % 1 != 0).any():
        raise ValueError(f"in count, {entry('n', first, bad)}, but it must be a whole number")
    return Classical(first * p, -p)


def _checked(name: str, value: Any) -> Any:
    found = numbers(name, value)
    if is_traced(found):
        return found
    if (bad := ~((found >= 0) & (found < np.inf))).any():
        raise ValueError(
            f"in count, {entry(name, found, bad)}, but it must be finite and not negative"
        )
    return found.astype(float)


def survival_of(model: Any, shape: tuple[int, ...], shift: Any = 0.0) -> tuple[Survival, Survival]:
    """``P(Y > shift + x)`` with the batch as one last axis: with its derivative, and without."""

    def of(model: Any, shift: Any) -> Survival:
        def survival(x: Array) -> Array:
            x = x.reshape(len(x), *(shape if x.shape[1] > 1 else (1,) * len(shape)))
            found = jnp.exp(model._law().log_above(x + shift))
            return jnp.broadcast_to(found, (len(x), *shape)).reshape(len(x), -1)

        return survival

    fixed = jax.tree.map(lambda x: lax.stop_gradient(x) if eqx.is_array(x) else x, (model, shift))
    return of(model, shift), of(*fixed)


@compiled
def spread(count: Any, shape: tuple[int, ...]) -> frequency.Frequency:
    """The count of each policy of a batch, along one last axis."""
    n = int(np.prod(shape))

    def flat(x: Any, core: int = 0) -> Array:
        x = as_float(x)
        tail = x.shape[x.ndim - core :]
        return jnp.moveaxis(jnp.broadcast_to(x, (*shape, *tail)).reshape(n, *tail), 0, -1)

    if isinstance(count, Classical):
        if count.excess is None:
            return frequency.Poisson(flat(count.expected))
        return frequency.Classical(flat(count.expected), flat(count.excess))
    law, timed = count._law(), isinstance(count, MixedPoisson)
    transform, log_scale = without_scale(law.transforms[0])
    plain = transform is None and not isinstance(law, AveragedCountLaw)
    if timed and not (plain and law.alpha.shape[-1] <= _FEW_PHASES):
        return frequency.Mixed.of(*survival_of(count.mixing, shape), n, 40 if n <= 16 else 20)
    (chain,) = law.chains
    pace = 1 if log_scale is None else jnp.exp(jnp.minimum(-flat(log_scale), 300))
    S, exits = flat(chain.S, 2) * pace, flat(chain.exits[..., 0], 1) * pace
    return frequency.Steps(flat(law.alpha, 1), S, exits, timed, floor=1e-13)
