"""What every model provides, and the methods that follow from it."""

import abc
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from mdjax._arrays import as_float, compiled, numbers, plain_methods, replace
from mdjax._precision import make_precise
from mdjax.functional.law import Law
from mdjax.linalg.events import Events
from mdjax.models.base import batches, display
from mdjax.models.base.spare_rows import with_spare_rows
from mdjax.parameters.description import Parameters, Setting, Values
from mdjax.parameters.support import Design, Support
from mdjax.sampling.absorption_times import sample_law
from mdjax.transforms import Transform
from mdjax.transforms.clocks import Piecewise


class Block(NamedTuple):
    """The arguments that hold a chain: its matrix, and its exits if they lead into another."""

    matrix: str
    onward: str | None = None


class Model(eqx.Module):
    """Anything that can be fitted. A family implements the abstract methods and no more.

    What it says here is all that fitting, priors, printing, plotting and saving know of it.
    """

    # What the sum of `_log_terms` is. Only a "log-likelihood" has information criteria.
    _objective: ClassVar[str] = "log-likelihood"

    # The chains of a family that is given by `alpha` and matrices. It, or the model inside it,
    # has the fields `_atom`, `_exits` (those of its last block) and `_ties`.
    _blocks: ClassVar[tuple[Block, ...]] = ()
    # Whether this layer takes the place of its base's start.
    _sets_start: ClassVar[bool] = False
    # Whether this layer keeps its base's time, so that a regression can act through it.
    _keeps_time: ClassVar[bool] = False
    # This layer's fields that have an entry for each covariate on their last axis.
    _by_covariate: ClassVar[tuple[str, ...]] = ()
    # Whether a value is one number.
    _scalar: ClassVar[bool] = False

    if not TYPE_CHECKING:
        __getattribute__ = plain_methods

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        make_precise(cls)

    def _for_float64(self) -> Self:
        """The model, having noted what in its float32 arrays is only rounding."""
        return self

    def __repr__(self) -> str:
        return display.as_text(self)

    def _repr_html_(self) -> str:
        return display.as_html(self)

    def __getitem__(self, index: Any) -> Self:
        """A member of a batch, or several, indexed as a NumPy array of the batch's shape.

        Examples:
            >>> float(md.PH([1.0], [[[-1.0]], [[-4.0]]])[1].mean())
            0.25
        """
        return batches.picked(self, index)

    @property
    @abc.abstractmethod
    def _support(self) -> Support:
        """The kind of data that the model describes."""

    @property
    @abc.abstractmethod
    def _batch_shape(self) -> tuple[int, ...]:
        """The leading axes of the parameters, broadcast."""

    @abc.abstractmethod
    def _parameters(self) -> Parameters:
        """The parameters of a model without batch axes, by name."""

    @abc.abstractmethod
    def _with(self, values: Values) -> Self:
        """The model with these values for `_parameters`, each entry independent of the others."""

    @abc.abstractmethod
    def _log_terms(self, events: Events, design: Design | None) -> Array:
        """Each row's term of the objective."""

    @abc.abstractmethod
    def _chains(self) -> Law:
        """The start and the chains that the model is built on."""

    def _base_values(self, y: Any, offset: Any) -> Any:
        """Values of the size that the model at the bottom has to give, in NumPy or JAX."""
        return y

    def _typical_time(self, y: Float[Array, " d"], design: Design) -> Float[Array, " k"]:
        """The time that each chain runs for in a typical row, indexed by ``Rows.variable``.

        ``y`` holds `_base_values`. An offset that stretches values is already out of those, so
        the one in ``design`` counts only where it acts on rates.
        """
        return y

    def _map_transforms(self, function: Callable[[int, Transform], Transform]) -> Self:
        """The model with the transform of each variable replaced."""
        return self

    def _transforms(self) -> list[Transform]:
        """The transform of each variable, or an empty list."""
        found: list[Transform] = []
        self._map_transforms(lambda _, transform: found.append(transform) or transform)  # type: ignore[func-returns-value]
        return found

    def _anchors(self, setting: Setting | None = None) -> dict[str, Any]:
        """The fields that only say where the parameters are measured, such as a centre.

        These are the model's own, or those that keep its numbers moderate in a setting.
        """
        return {}

    def _with_anchors(self, anchors: dict[str, Any]) -> Self:
        """The same law, with its parameters measured at other anchors."""
        return self

    def _leading(self) -> "Model":
        """The model whose parameters are reported: itself, unless it is an average."""
        return self

    def _members(self) -> "list[tuple[float, Model]]":
        """The weights and the models that this is an average of, if it is one."""
        return []

    def _layers(self) -> "list[Model]":
        """The model, the one that it is a regression on, and so on down."""
        return [self]

    def _choices(self) -> dict[str, Any]:
        """What sets the form of this layer and is no parameter, so that nested fits share it."""
        return {}

    def _for_covariates(self, count: int) -> Self:
        """The model with neutral values for any coefficients that were not given."""
        return self

    def _scaled_for(self, center: Any, spread: Any) -> Self:
        """The model, ready for covariates with these means and standard deviations."""
        return self

    def _named(self, causes: tuple[str | int, ...]) -> Self:
        """The model with these labels for its causes."""
        return self

    def _map_bottom(self, function: Callable[[Any], Any]) -> Any:
        """The model with the last of its `_layers` replaced."""
        return function(self)

    def _check_rows(self, design: Design) -> None:
        """Refuse concrete covariates that have no law."""

    def _given(self, design: Design) -> Any:
        """The conditional laws, for covariates that do not change."""
        return self

    def _joined(self, stack: Self, changes: Array) -> Self:
        """These conditional laws, going on from ``changes`` as the others in a stack of them do."""
        transforms = stack._transforms()
        return self._map_transforms(lambda j, _: Piecewise(transforms[j], changes))

    def _at(self, design: Design | None) -> Any:
        """The law of each row."""
        if design is None or design.changes is None:
            return self if design is None else self._given(design)

        first, axis = Design(design.covariates, design.offset), design.changes.ndim - 1
        later = Design(design.later_covariates, design.later_offset)
        every = jax.tree.map(
            lambda x, rest: jnp.concatenate([x[None], jnp.moveaxis(rest, axis, 0)]), first, later
        )
        return self._given(first)._joined(eqx.filter_vmap(self._given)(every), design.changes)

    def _log_causes(self, events: Events, cause: Array) -> Array:
        """`_log_terms` of events that have these causes, of which -1 stands for any."""
        raise NotImplementedError

    def _log_total(self, events: Events, used: Array) -> Array:
        """Where rows are ordered, the sum of `_log_terms` over the first, ``used`` ones."""
        raise NotImplementedError

    def _row_laws(self, events: Events) -> Any:
        """Where rows are ordered, the law of each given those before it."""
        raise NotImplementedError

    def _passes(self, chains: int) -> int:
        """How many densities of one chain a row's term costs, for the budget of a search."""
        return chains

    def _own_em_step(self) -> "tuple[str, OwnStep] | None":
        """An EM algorithm that the family brings itself: the name of its objective, and its step.

        The step must be a plain function, so that it is compiled once.
        """
        return None


# (model, restricted parameters, y, weights) -> (next model, objective at the given model)
OwnStep = Callable[[Any, Parameters, Array, Array], tuple[Any, Array]]
AnyModel = TypeVar("AnyModel", bound=Model)


class Stored(eqx.Module):
    """An exit or an atom kept as a parameter, where a subtraction would lose it to rounding."""

    value: Array


def settled(model: AnyModel, like: AnyModel | None = None) -> AnyModel:
    """The model as its constructor would build it: exits and atoms follow from the rest.

    Those that the model ``like`` stores are kept, which gives the two the same structure.
    """

    def stored(node: Any) -> bool:
        return isinstance(node, Stored)

    def settle(node: Any, other: Any = None) -> Any:
        return None if stored(node) and not stored(other) else node

    return jax.tree.map(settle, model, *([] if like is None else [like]), is_leaf=stored)


def faster(model: AnyModel, variable: int, log_factor: Any) -> AnyModel:
    """The model with all the rates of one chain multiplied."""
    parameters: dict[str, Any] = model._parameters()
    values = {
        name: p.value * jnp.exp(log_factor)
        if p.kind == "rates" and p.variable == variable
        else p.value
        for name, p in parameters.items()
    }
    return model._with(values)


def phases(model: Model) -> list[int]:
    """The size of each chain."""
    return [chain.S.shape[-1] for chain in display.outline(model).chains]


def check_model(model: Any, name: str = "model") -> None:
    if not isinstance(model, Model):
        raise TypeError(f"{name} must be an mdjax model, such as md.PH.init(3), got {model!r:.80}")


class Distribution(Model):
    """A model with a density. Multivariate arguments have the variables on their last axis."""

    @abc.abstractmethod
    def _law(self) -> Law:
        """The distribution as bare arrays."""

    def _chains(self) -> Law:
        return self._law()

    def _with_start(self, alpha: Array, atom: Array) -> Self:
        """The same chains, started otherwise."""
        return replace(self, alpha=alpha, _atom=Stored(atom))

    def _with_atom(self, mass: float) -> Self:
        """The same law above zero, with an atom of this mass."""
        alpha = as_float(self._law().alpha)
        return settled(self._with_start(alpha / alpha.sum() * (1 - mass), as_float(mass)))

    def _log_terms(self, events: Events, design: Design | None) -> Array:
        return self._law().log_events(events)

    def log_prob(self, y: ArrayLike) -> Array:
        """The log-density, or the log-mass of a count or an atom; ``-inf`` outside the support."""
        return _evaluate(self, "log_prob", y, False)

    def prob(self, y: ArrayLike) -> Array:
        """The density, or the mass of a count or an atom."""
        return _evaluate(self, "log_prob", y, True)

    def cdf(self, y: ArrayLike) -> Array:
        """``P(Y <= y)``, in every variable at once."""
        return _evaluate(self, "log_below", y, True)

    def log_cdf(self, y: ArrayLike) -> Array:
        """``log P(Y <= y)``, accurate where the probability itself underflows."""
        return _evaluate(self, "log_cdf", y, False)

    def survival(self, y: ArrayLike) -> Array:
        """``P(Y > y)``, in every variable at once."""
        return _evaluate(self, "log_above", y, True)

    def log_survival(self, y: ArrayLike) -> Array:
        """``log P(Y > y)``, accurate where the probability itself underflows."""
        return _evaluate(self, "log_survival", y, False)

    def sample(self, key: Any, shape: int | tuple[int, ...] = ()) -> Array:
        """Exact draws, of shape ``shape``, then the batch axes, then the variables if several.

        Counts are integers. A continuous univariate draw is differentiable in the parameters, as
        the quantile at a fixed level; other draws have a zero derivative.

        Examples:
            >>> md.DPH([1.0, 0.0], [[0.0, 1.0], [0.0, 0.0]]).sample(jax.random.key(0), 3).tolist()
            [2, 2, 2]
        """
        return sample_law(_law_of(self), key, shape)


@compiled
def _law_of(model: Distribution) -> Law:
    return model._law()


def _evaluate(model: Distribution, method: str, y: Any, exponentiate: bool) -> Array:
    y = y if isinstance(y, jax.Array) else numbers("y", y)
    function = partial(_method, method, exponentiate)
    return with_spare_rows(function, model, y) if model._scalar else function(model, y)


@compiled
def _method(method: str, exponentiate: bool, model: Distribution, y: Array) -> Array:
    result = getattr(model._law(), method)(as_float(y))
    return jnp.exp(result) if exponentiate else result
