"""Mixture-of-experts regression."""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mdjax._arrays import dot, einsum, replace, steady
from mdjax.models.base.display import outline
from mdjax.models.base.model import Distribution, Model
from mdjax.models.regression.base import Regression, check_base, check_coefficients, check_width
from mdjax.models.regression.gates import Standardised, scaled_for
from mdjax.parameters.description import (
    Numbers,
    Parameters,
    Rows,
    Values,
    leaf_parameters,
    with_leaves,
)
from mdjax.parameters.support import Design


class MixtureOfExperts(Regression):
    """Covariates choose the first phase: the start of a row is ``softmax(gate(x))``.

    The gate takes the place of the base's ``alpha``, so every phase can be a first phase. An atom
    of the base is kept, and is the same for all rows.

    Args:
        base: Any model with a density and at least two phases, or another regression over one.
        gate: By default the logits are linear: an array of shape ``(..., p - 1, 1 + h)`` has a row
            for each phase after the first, whose logit is zero, with the intercept and then a
            coefficient for each covariate. ``None`` stands for zero coefficients. Any Equinox
            module that maps one row of covariates ``(h,)`` to logits ``(p,)`` will also do. If the
            covariates are badly scaled, `fit` wraps it in a module that standardises them.

    Examples:
        >>> model = md.MixtureOfExperts(md.PH.init(2), [[0.0, np.log(3)]])
        >>> np.round(model.given([1.0]).alpha, 9).tolist()
        [0.25, 0.75]
    """

    base: Any
    gate: Any
    _sets_start = True
    _by_covariate = ("gate",)

    def __init__(self, base: Any, gate: Any = None) -> None:
        wanted = "a model with a density, or a regression of another kind over one"
        inner = check_base(MixtureOfExperts, base, Distribution, wanted)
        self.base = base
        p = outline(inner).alpha.shape[-1]
        if p < 2:
            raise ValueError("a mixture of experts needs at least two phases, but base has one")
        if gate is not None and not callable(gate):
            gate = check_coefficients("gate", gate, 2, f"({p - 1}, 1 + h)")
            if gate.shape[-2] != p - 1:
                raise ValueError(
                    f"gate has shape {gate.shape}, but it needs {p - 1} rows: one for each phase "
                    "after the first"
                )
        self.gate = gate

    @property
    def _linear(self) -> bool:
        return not callable(self.gate)

    @property
    def _module(self) -> Any:
        """The user's own gate, which holds all that there is to fit in it."""
        return self.gate.inner if isinstance(self.gate, Standardised) else self.gate

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        own = self.gate.shape[:-2] if eqx.is_array(self.gate) else ()
        return jnp.broadcast_shapes(self.base._batch_shape, own)

    def _logits(self, covariates: Array) -> Array:
        if not self._linear:
            logits = jax.vmap(self.gate)(covariates.reshape(-1, covariates.shape[-1]))
            return logits.reshape(*covariates.shape[:-1], logits.shape[-1])
        gate = jnp.concatenate([jnp.zeros_like(self.gate[..., :1, :]), self.gate], -2)
        if gate.ndim == 2:
            return gate[:, 0] + dot(covariates, gate[:, 1:].T)
        return gate[..., 0] + einsum("...ph,...h->...p", gate[..., 1:], covariates)

    def _given(self, design: Design) -> Distribution:
        law, covariates = self._base_given(design), design.covariates
        start = law._chains()
        mass = start.alpha.sum(-1, keepdims=True)
        return law._with_start(mass * jax.nn.softmax(self._logits(covariates)), start.atom)

    def _for_covariates(self, count: int) -> Self:
        gate = self.gate
        if gate is None:
            gate = _neutral_gate(self._layers()[-1], count)
        elif self._linear:
            check_width("gate's coefficients", gate.shape[-1] - 1, count)
        else:
            _check_module(gate, count, outline(self).alpha.shape[-1])
        return replace(self, base=self.base._for_covariates(count), gate=gate)

    def _scaled_for(self, center: np.ndarray, spread: np.ndarray) -> Self:
        return self if self._linear else replace(self, gate=scaled_for(self.gate, center, spread))

    def _parameters(self) -> Parameters:
        if self.gate is None:
            raise ValueError("the model has no gate yet; give one of shape (p - 1, 1 + h)")
        parameters = self.base._parameters()
        start = parameters.pop("alpha").value
        value = jnp.stack([start[:, :-1].sum(1), start[:, -1]], 1)
        parameters["atom"] = Rows(value, "start", ("", "atom"), 1)
        if self._linear:
            return parameters | {"gate": Numbers(self.gate, "logits")}
        return parameters | leaf_parameters("gate", self._module)

    def _with(self, values: Values) -> Self:
        alpha = self._chains().alpha
        mass, atom = values["atom"][0]
        start = jnp.append(mass * alpha / alpha.sum(), atom)[None]
        gate = values["gate"] if self._linear else with_leaves("gate", self._module, values)
        if isinstance(self.gate, Standardised):
            gate = replace(self.gate, inner=gate)
        return replace(self, base=self.base._with(values | {"alpha": start}), gate=gate)


def _check_module(gate: Any, count: int, phases: int) -> None:
    row = jax.ShapeDtypeStruct((count,), jnp.result_type(float))
    try:
        logits = eqx.filter_eval_shape(_call, gate, row)
    except (TypeError, ValueError) as error:
        raise ValueError(f"gate cannot take one row of {count} covariates: {error}") from error
    if (shape := getattr(logits, "shape", type(logits).__name__)) != (phases,):
        raise ValueError(f"gate returns {shape}, but it must return a logit per phase: ({phases},)")


def _call(gate: Any, row: Array) -> Any:
    return gate(row)


@steady
def _neutral_gate(base: Model, count: int) -> Array:
    """Logits that give the base's own start, or equal chances if that rules out a phase."""
    alpha = base._chains().alpha
    logits = jnp.log(jnp.where(jnp.all(alpha > 0, -1, keepdims=True), alpha, 1))
    intercepts = (logits[..., 1:] - logits[..., :1])[..., None]
    return jnp.concatenate([intercepts, jnp.zeros((*intercepts.shape[:-1], count))], -1)
