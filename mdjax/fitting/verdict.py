"""How a fit ended: whether it converged, and what its user should be warned of."""

from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np

from mdjax._arrays import ENABLE_X64, has_x64
from mdjax.data import Encoding, Observations
from mdjax.data.subjects import as_stretches
from mdjax.fitting.margins import Margin, margins
from mdjax.fitting.usability import infinite_mean, usability_notes
from mdjax.inference.covariates import covariate_notes, has_scale
from mdjax.inference.existence import fitted_exactly
from mdjax.models.base.model import Model
from mdjax.objective.coordinates import Space
from mdjax.objective.problem import penalised
from mdjax.objective.sharding import Hosts
from mdjax.optimisers.loop import Run
from mdjax.optimisers.methods import Outcome
from mdjax.optimisers.options import Options
from mdjax.parameters.description import Numbers

# A run that stops while a gradient step promises this gain per unit of weight is at no optimum.
_STEEP = 0.1
# A run that is cut short before this many steps may yet mend what is wrong with its model.
_SETTLED = 1_000
_OUT_OF_SUPPORT = (
    "the fitted model gives some row no probability, as can happen when the last batches missed "
    "the rows at the end of its support; raise batch_size, or fit without batches"
)


class Ended(NamedTuple):
    """A fit whose climb is over.

    Attributes:
        outcome: The run that won.
        last: A run of no steps at the fitted model, on all rows.
        model: The fitted model, in float64 unless the fit was in float32.
        value: Its objective, without the penalty.
        data: This host's rows, sorted and with ties merged.
    """

    outcome: Outcome
    last: Run
    model: Model
    value: float
    data: Observations


class Verdict(NamedTuple):
    converged: bool
    ending: str
    notes: list[str]


def judge(ended: Ended, encoding: Encoding, hosts: Hosts, options: Options) -> Verdict:
    """Called with JAX set to the precision of the model."""
    outcome, last, model, value, data = ended
    problem = last.problem
    steep = last.algorithm.promise(last.state) > _STEEP * float(problem.weight)
    converged = outcome.run.converged and not steep and not outcome.interrupted
    notes = [] if np.isfinite(value) else [_OUT_OF_SUPPORT]
    variables = margins(model, data)
    space, tied = problem.space, penalised(problem, last.x)
    causes = covariate_notes(model, space, tied, data, encoding.covariates, hosts)
    causes += [note for margin in variables for note in _collapse(margin, space, tied, hosts)]
    if causes and not outcome.interrupted:
        ending = (
            f"did not converge: no best fit exists, and it stopped after {outcome.run.steps} steps"
        )
        return Verdict(False, ending, notes + causes)
    if converged or outcome.run.steps >= _SETTLED:
        notes += [note for margin in variables for note in usability_notes(margin, hosts)]
        if model._support.from_zero:
            # Counts have the mean of their mixing law.
            notes += infinite_mean(margins(model._layers()[1], data)[0], hosts)
    return Verdict(converged, _ending(outcome, converged, options), notes + causes)


def _collapse(margin: Margin, space: Space, tied: dict[str, np.ndarray], hosts: Hosts) -> list[str]:
    """A warning if a transform can narrow the law without end, and every row gains by that."""
    data = margin.data
    own = [name for name, p in space.parameters.items() if p.kind not in ("slopes", "logits")]
    if margin.transform is None or any(tied[name].any() for name in own):
        return []
    numbers = [p for p in space.parameters.values() if isinstance(p, Numbers) and not p.opaque]
    shapes = [p.free.all() for p in numbers if p.kind == "positive"]
    shapes = shapes or [p.free.all() for p in numbers if p.kind == "real"]
    if not (shapes and all(shapes) and has_scale(space, margin.variable)):
        return []
    free = np.arange(1 + (0 if data.covariates is None else data.covariates.shape[1])) == 0
    for name, p in space.parameters.items():
        if p.kind == "slopes" and p.value.ndim == 1 and p.tilts is None:
            free[1:] |= p.free & ~tied[name]
    if not fitted_exactly(as_stretches(data), margin.signed, space.summary, free, hosts):
        return []
    if not hosts.sum(margin.signed or _steep(margin)):
        return []
    values = "the covariates give one value that" if free[1:].any() else "one value"
    return [
        f"the likelihood of {margin.name} is unbounded, or has no peak: {values} agrees with every "
        "row, as when the only event comes after all censored rows, so the fit narrows onto it "
        'without end. Hold the shape, as with fixed=["transform"], or use more events'
    ]


def _steep(margin: Margin) -> bool:
    """Whether the clock outruns the square of the value. One that cannot has a least spread."""
    data = margin.data
    y = data.y if data.upper is None else np.where(data.upper < np.inf, data.upper, data.y)
    return bool((margin.read(y).time > 1.01**2 * margin.read(y / 1.01).time)[y > 0].any())


def _ending(outcome: Outcome, converged: bool, options: Options) -> str:
    run = outcome.run
    if outcome.interrupted:
        return f"interrupted after {run.steps} steps: this is the best model so far"
    if converged:
        return f"converged in {run.steps} steps"
    if run.converged:
        return (
            f"did not converge: it stalled after {run.steps} steps where the objective still "
            "rises, as at the edge of the support or where the likelihood has no bound; try "
            "another start, fewer phases or another transform"
        )
    if options.tol == 0:
        return f"ran the {run.steps} steps asked for"
    faster = "" if options.method == "auto" else ', or use method="auto"'
    return f"did not converge in {run.steps} steps: raise max_steps or tol{faster}"


def precision_notes(model: Model, options: Options) -> list[str]:
    if has_x64() or not options.double:
        return []
    sizes = [np.abs(x).max(initial=0) for x in jax.tree.leaves(model) if eqx.is_inexact_array(x)]
    if all(size == 0 or 1e-30 < size < 1e30 for size in sizes):
        return []
    return [
        "the fitted parameters are out of the range of float32, which JAX is set to. The model's "
        f"methods compute in float64, but to pass it as an argument of jit or grad, {ENABLE_X64}"
    ]
