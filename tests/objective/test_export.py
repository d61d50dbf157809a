"""No GPU is at hand, so the programs are lowered for one and inspected.

Each family and each back end is lowered. MDJAX_ALL_EXPORTS=1 lowers every pair of the two.
"""

import itertools
import os
import re

import jax
import numpy as np
import pytest
from families import BUILDERS, build, is_discrete

import mdjax as md
from mdjax._arrays import replace
from mdjax.linalg.chain import BACKENDS
from mdjax.models.base.free_parameters import free_parameters
from mdjax.objective.coordinates import Space
from mdjax.objective.data_moments import summarise
from mdjax.objective.likelihood import as_arrays, matched
from mdjax.objective.problem import Problem
from mdjax.optimisers.em import EM, OwnEM
from mdjax.optimisers.loop import run_to

NAMES = [*BUILDERS, "regression"]
CONTINUOUS = [name for name in NAMES if not is_discrete(name)]
PAIRS = [(name, None) for name in NAMES if is_discrete(name)] + list(
    itertools.product(CONTINUOUS, BACKENDS)
    if os.environ.get("MDJAX_ALL_EXPORTS")
    else zip(CONTINUOUS, itertools.cycle(BACKENDS))
)


def with_backend(model, expm):
    def chooses(node):
        return "expm" in getattr(node, "__dataclass_fields__", ())

    return jax.tree.map(
        lambda node: replace(node, expm=expm) if chooses(node) else node, model, is_leaf=chooses
    )


def everything(model, y, covariates, key):
    """The likelihood and its gradient, the loop of an EM fit, and a sample."""
    law = model if covariates is None else model.given(covariates)
    if isinstance(model, md.MDPHStar):  # it has no likelihood
        return law.sample(key, 3)
    slope = jax.value_and_grad(md.log_likelihood, allow_int=True)(model, y, covariates=covariates)
    data = as_arrays(matched(model, y, covariates=covariates)[1])
    space = Space(model, free_parameters(model), summarise(model, data))
    problem, algorithm = Problem(space, data, len(y)), OwnEM(key) if model._own_em_step() else EM()
    run = run_to(algorithm, problem, algorithm.start(problem, space.point(model)), 100, 1e-8)
    results = jax.tree.leaves((slope, run, law.sample(key, 3)))
    return [result for result in results if result.dtype != jax.dtypes.float0]


@pytest.mark.parametrize(("name", "expm"), PAIRS)
def test_programs_lower_for_cuda_without_callbacks_or_reduced_products(name, expm):
    model, covariates = build("PH" if name == "regression" else name), None
    if name == "regression":
        model = md.MixtureOfExperts(md.ProportionalIntensities(model, [0.1]), [[0.0, 0.2]])
        covariates = np.ones((72, 1))
    model = model if expm is None else with_backend(model, expm)
    variables = model._support.variables
    y = np.ones((72,) if variables is None else (72, variables))

    export = jax.export.export(jax.jit(everything), platforms=["cuda"])
    text = export(model, y, covariates, jax.random.key(0)).mlir_module()
    targets = set(re.findall(r"custom_call @(\w+)", text))
    # A host callback would be a custom call too.
    assert all(target.startswith("cu") for target in targets), targets
    assert not re.search(r"stablehlo\.(infeed|outfeed|send|recv)", text)
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products or name == "MDPHStar"
    assert [line for line in products if "[HIGHEST, HIGHEST]" not in line] == []
