"""How a fit ended: whether it converged, and what its user should be warned of."""

from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np

from mdjax._arrays import ENABLE_X64, has_x64
from mdjax.data import Encoding, Observations
from mdjax.inference.covariates import covariate_notes
from mdjax.models.base.model import Model
from mdjax.objective.sharding import Hosts
from mdjax.optimisers.loop import Run
from mdjax.optimisers.methods import Outcome
from mdjax.optimisers.options import Options

# A run that stops while a gradient step promises this gain per unit of weight is at no optimum.
_STEEP = 0.1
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
    notes += covariate_notes(model, problem, data, encoding.covariates, hosts)
    return Verdict(converged, _ending(outcome, converged, options), notes)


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
        "the fitted parameters are out of the range of float32, which JAX is set to; to use the "
        f"model, {ENABLE_X64}"
    ]
