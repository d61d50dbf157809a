"""Kernel launches, waits for the host and scratch memory, from XLA's CUDA compiler with no GPU.

    python benchmarks/gpu.py [--only gradients steps families] [--write]

``launches.py`` says what to install. Each program takes about half a minute to compile.
``--write`` regenerates the tables of ``docs/gpu.md``.
"""

import argparse
import sys
from collections.abc import Callable, Iterator
from typing import Any

import launches  # isort: skip

import jax
import numpy as np
import optax
import report

import mdjax as md
from mdjax.fitting.job import prepare, problem_of, reading
from mdjax.linalg import layout
from mdjax.objective.problem import Problem
from mdjax.objective.sharding import Hosts
from mdjax.objective.start import template_point
from mdjax.optimisers.em import EM, OwnEM
from mdjax.optimisers.lanes import batched_step
from mdjax.optimisers.loop import Algorithm, Run, run_to
from mdjax.optimisers.options import check_options
from mdjax.optimisers.quasi_newton import QuasiNewton
from mdjax.optimisers.stochastic import Optax

PHASES, BITS, COVARIATES = 10, 20, 4
T = md.transforms


def models(p: int) -> dict[str, Any]:
    ph, slopes = md.PH.init(p), np.zeros(COVARIATES)
    iph = md.IPH(ph, T.Weibull())
    return {
        "PH": ph,
        "IPH": iph,
        "DPH": md.DPH.init(p),
        "ProportionalIntensities": md.ProportionalIntensities(iph, slopes),
        "ScaleRegression": md.ScaleRegression(iph, slopes),
        "ShapeRegression": md.ShapeRegression(iph)._for_covariates(COVARIATES),
        "MixtureOfExperts": md.MixtureOfExperts(ph, np.zeros((p - 1, COVARIATES + 1))),
        "MixedPoisson": md.MixedPoisson(iph),
        "Cure": md.Cure(iph),
        "CompetingRisks": md.CompetingRisks(iph),
        "ArrivalProcess": md.ArrivalProcess.init(p),
        **{name: getattr(md, name).init(p) for name in ("MPH", "MDPH", "MIPH", "MPHStar")},
        **{name: getattr(md, name).init(p) for name in ("BivPH", "BivDPH", "BivIPH", "MDPHStar")},
    }


def rows_for(model: Any, n: int, censored: bool = False) -> dict[str, np.ndarray]:
    rng, support = np.random.default_rng(0), model._support
    y = rng.gamma(2.0, 1.0, (n, support.variables) if support.variables else n)
    rows = {"y": np.ceil(y * n / 50) if support.discrete else y}
    if support.causes:
        rows["cause"] = rng.integers(0, 2, n)
    if support.regression:
        rows["covariates"] = rng.normal(size=(n, COVARIATES))
    return rows | ({"censored": rng.random(y.shape) < 0.3} if censored else {})


def gradient(model: Any, rows: dict[str, Any]) -> Any:
    return jax.value_and_grad(lambda model: md.log_likelihood(model, **rows))(model)


def counts(function: Callable[..., Any], *args: Any) -> list[str]:
    program = launches.Program(launches.compile_for_cuda(function, *args))
    quiet, stiff = program.count(), program.count(BITS)
    figures = quiet["launches"], quiet["waits"], stiff["launches"], stiff["waits"]
    return [*(f"{x:,}" for x in figures), str(stiff["scatters"]), f"{program.scratch / 1e9:.2f}"]


def gradients() -> Iterator[list[str]]:
    cases = [
        ("PH", 2_000, False, 64),
        ("PH", 10**7, False, 64),
        ("IPH", 10**7, True, 64),
        ("IPH", 10**6, True, 32),
        ("DPH", 10**7, True, 64),
        ("DPH", 2_000, False, 32),
        ("ProportionalIntensities", 10**7, False, 64),
        ("ScaleRegression", 10**6, True, 32),
        ("ShapeRegression", 10**6, False, 64),
        ("MixtureOfExperts", 10**6, False, 32),
        ("MixtureOfExperts", 10**7, False, 64),
        ("MPH", 10**6, False, 64),
        ("MPH", 10**7, False, 64),
    ]
    for name, n, censored, bits in cases:
        with jax.enable_x64(bits == 64):
            model = models(PHASES)[name]
            found = counts(gradient, model, rows_for(model, n, censored))
        yield [f"`{name}`{', censored' * censored}, float{bits}", f"{n:,}", *found]


def problem_for(model: Any, rows: dict[str, Any]) -> tuple[Problem, np.ndarray]:
    options = check_options("auto", None, 1e-8, None, None, None, False, "float64")
    problem = problem_of(prepare(model, *reading(model, **rows), Hosts(None), options, None, None))
    return problem, np.asarray(template_point(problem.space))


def climb(algorithm: Algorithm, problem: Problem, state: Any) -> Any:
    return run_to(algorithm, problem, state, 100, 1e-8)


def steps() -> Iterator[list[str]]:
    """A fit lays its work out for the default device, so here the layout is forced."""
    model, n = models(PHASES)["IPH"], 20_000
    rows = rows_for(model, n)
    yield ["value and gradient", *counts(gradient, model, rows)]
    chains = jax.tree.map(lambda x: np.stack([x] * 8), model)
    yield ["the same for 8 chains, by `vmap`", *counts(jax.vmap(gradient, (0, None)), chains, rows)]
    with layout.forced(True):
        problem, x = problem_for(model, rows)
        algorithms = {
            "EM": EM(),
            "L-BFGS": QuasiNewton(np.int32(0), dense=False),
            "`optax.adam`": Optax(optax.adam(0.02), x, jax.random.key(0)),
            "the search, one run": (search := QuasiNewton(np.int32(30), dense=True)),
        }
        for name, algorithm in algorithms.items():
            state = jax.eval_shape(algorithm.start, problem, x)
            yield [f"a pass of {name}", *counts(climb, algorithm, problem, state)]
        step, arguments = batched_step([Run(search, problem, x, 1e-8) for _ in range(24)])
        yield ["a pass of the search, 24 runs in a batch", *counts(step, *arguments)]


def families() -> Iterator[list[str]]:
    """That each family's likelihood, gradient, fit and sampler compile, as one program."""

    def everything(model: Any, rows: dict[str, Any], fitting: Any, key: Any) -> Any:
        law = model.given(rows["covariates"]) if "covariates" in rows else model
        draws = law.sample(key, 100)
        return draws if fitting is None else (draws, gradient(model, rows), climb(*fitting))

    for name, model in models(3).items():
        rows, fitting, key = rows_for(model, 400), None, jax.random.key(0)
        with layout.forced(True):
            if name != "MDPHStar":  # it has no likelihood
                problem, x = problem_for(model, rows)
                algorithm = OwnEM(key) if model._own_em_step() else EM()
                fitting = algorithm, problem, jax.eval_shape(algorithm.start, problem, x)
            program = launches.Program(
                launches.compile_for_cuda(everything, model, rows, fitting, key)
            )
        yield [f"`{name}`", "yes" if program.count(BITS)["scatters"] else "no"]


def main() -> None:
    figures = ["Launches", "Waits", "Stiff: launches", "Stiff: waits", "Scatters", "Scratch, GB"]
    tables = {
        "gradients": (gradients, ["Model", "Rows", *figures]),
        "steps": (steps, ["Program", *figures]),
        "families": (families, ["Family", "Scatters"]),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(tables), default=list(tables))
    parser.add_argument("--write", action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for name in options.only:
        lines, (make, header) = [], tables[name]
        for line in make():
            lines.append(line)
            print(*line, sep=" | ", file=sys.stderr, flush=True)
        text = report.table(header, lines)
        if name == "families":
            scatter = ", ".join(family for family, found in lines if found == "yes") or "none"
            text = f"{', '.join(line[0] for line in lines)}. Those with a scatter: {scatter}."
        print(text := f"{text}\n\nJAX {jax.__version__}.")
        if options.write:
            report.publish("gpu.md", name, text)


if __name__ == "__main__":
    main()
