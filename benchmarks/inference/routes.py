"""Does every way in which NumPyro draws agree with NUTS, for every kind of template?

The data are in raw units, and the covariate is a calendar year. What is compared is the chance of
exceeding the data's median, which any parametrisation identifies. Each template takes
`AutoNormal` and one other route in turn; with --all, every route, at a minute a template.

Usage: python benchmarks/inference/routes.py [--write] [--all] [template ...]
"""

import argparse
import os
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

# Compiling dominates, and two devices make chains parallel.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
os.environ.setdefault("JAX_NUM_CPU_DEVICES", "2")

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
from numpyro.infer import MCMC, NUTS, SVI, HMCGibbs, Predictive, Trace_ELBO, autoguide

import mdjax as md
from mdjax import transforms as T
from mdjax.numpyro import MatrixDistribution, posterior_model, sample_model

sys.path.insert(0, str(Path(__file__).parent.parent))
from report import publish, table

jax.config.update("jax_enable_x64", True)

ROWS, DRAWS, STEPS, KEY = 30, 200, 2000, jax.random.key(0)
RNG = np.random.default_rng(0)
YEARS = RNG.normal(2000, 10, (ROWS, 1))
PAIRS = 1e4 * RNG.weibull(2, (ROWS, 2)) * np.exp((YEARS - 2000) / 30)
COUNTS = np.ceil(PAIRS / 3e3)


def iph(transform: Any) -> Any:
    return md.IPH.init(1, transform=transform)


TWO = md.PH.init(2, "hyperexponential")
TEMPLATES: dict[str, Any] = {
    "PH": md.PH.init(2, "coxian"),
    "DPH": md.DPH.init(2, "coxian"),
    **{
        t.__name__: iph(t())
        for t in (T.Weibull, T.Pareto, T.Lognormal, T.Loglogistic, T.Gompertz, T.GeneralizedGamma)
    },
    "GEV": iph(T.GEV(mu=1e4)),
    "MPH": md.MPH.init(2, "hyperexponential"),
    "MDPH": md.MDPH.init(1),
    "MIPH": md.MIPH(md.MPH.init(1), [T.Weibull(), T.Pareto()]),
    "BivPH": md.BivPH.init(1),
    "BivDPH": md.BivDPH.init(1),
    "BivIPH": md.BivIPH(md.BivPH.init(1), [T.Weibull(), T.Weibull()]),
    "MPHStar": md.MPHStar.init(1),
    "ProportionalIntensities": md.ProportionalIntensities(iph(T.Weibull())),
    "ScaleRegression": md.ScaleRegression(iph(T.Weibull())),
    "ShapeRegression": md.ShapeRegression(iph(T.Loglogistic()), center=YEARS.mean(0)),
    "MixtureOfExperts": md.MixtureOfExperts(TWO),
    "MixedPoisson": md.MixedPoisson(md.ScaleRegression(md.PH.init(1))),
}


def study(template: Any) -> tuple[Callable[[], None], Callable[[dict], np.ndarray]]:
    """A NumPyro model, and the logit of the chance for each of its draws."""
    support, starred = template._support, isinstance(template, md.MPHStar)
    y = COUNTS if support.discrete else PAIRS
    y, x = y if support.variables else y[:, 0], YEARS if support.regression else None
    seen = y.sum(1) if starred else y

    def law(model: Any, x: Any) -> Any:
        if starred:
            return model.linear_combination(np.ones(2))
        return model.given(x) if support.regression else model

    def model() -> None:
        numpyro.sample("other", dist.Normal())
        drawn = sample_model("m", template, scale=y.mean(0), covariates=x)
        numpyro.sample("y", MatrixDistribution(law(drawn, x)), obs=seen)

    @jax.jit
    def logits(samples: dict) -> Any:
        laws = law(posterior_model("m", template, samples), [2005.0])
        above = laws.log_survival(np.median(seen, 0))
        return above - jax.numpy.log(-jax.numpy.expm1(above))

    def measure(samples: dict) -> np.ndarray:
        lead = (DRAWS,) if np.ndim(samples["other"]) == 0 else ()
        return np.asarray(
            logits({k: np.broadcast_to(v, lead + v.shape) for k, v in samples.items()})
        )

    return model, measure


def chains(model: Any, method: str = "", gibbs: bool = False) -> list[dict]:
    def other(rng_key: Any, gibbs_sites: dict, hmc_sites: dict) -> dict:
        return {"other": jax.random.normal(rng_key)}

    kernel = HMCGibbs(NUTS(model), other, ["other"]) if gibbs else NUTS(model)
    several: dict[str, Any] = {"num_chains": 2, "chain_method": method} if method else {}
    count = DRAWS // several.get("num_chains", 1)
    mcmc = MCMC(kernel, num_warmup=150, num_samples=count, progress_bar=False, **several)
    mcmc.run(KEY)
    return [mcmc.get_samples()]


def guided(model: Any, kind: Any) -> list[dict]:
    guide = kind(model, init_loc_fn=numpyro.infer.init_to_median)
    # One huge gradient, from a draw far in a light tail, would stall Adam for thousands of steps.
    adam = optax.adam(optax.cosine_decay_schedule(0.03, STEPS))
    svi = SVI(model, guide, optax.chain(optax.clip_by_global_norm(100.0), adam), Trace_ELBO())
    params = svi.run(KEY, STEPS, progress_bar=False).params
    return [
        guide.sample_posterior(KEY, params, sample_shape=(DRAWS,)),
        guide.median(params),
        Predictive(guide, params=params, num_samples=DRAWS)(KEY),
    ]


ROUTES: dict[str, Callable[[Any], list[dict]]] = {
    "AutoNormal": partial(guided, kind=autoguide.AutoNormal),
    "vectorised": partial(chains, method="vectorized"),
    "parallel": partial(chains, method="parallel"),
    "Gibbs": partial(chains, gibbs=True),
    "AutoMultivariateNormal": partial(guided, kind=autoguide.AutoMultivariateNormal),
    "AutoDelta": partial(guided, kind=autoguide.AutoDelta),
    "AutoLaplace": partial(guided, kind=autoguide.AutoLaplaceApproximation),
}


def compare(name: str, routes: list[str]) -> dict[str, str]:
    """For each route, its worst gap from NUTS and the ratio of their spreads."""
    model, measure = study(TEMPLATES[name])
    reference, cells = measure(chains(model)[0]), {}
    for route in routes:
        found = [measure(samples) / reference.std() for samples in ROUTES[route](model)]
        gap = np.abs([np.median(x) - np.median(reference) / reference.std() for x in found]).max()
        cells[route] = f"{gap:.2f}" + f" ({found[0].std():.1f})" * (route != "AutoDelta")
    return cells


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("templates", nargs="*", default=list(TEMPLATES))
    parser.add_argument("--all", action="store_true", help="take every route with each template")
    parser.add_argument("--write", action="store_true", help="put the table in docs/numpyro.md")
    options = parser.parse_args()
    (first, *others), rows = ROUTES, []
    for name in options.templates:
        turn = others[list(TEMPLATES).index(name) % len(others)]
        cells = compare(name, [first, *(others if options.all else [turn])])
        rows.append([f"`{name}`", cells.pop(first), "; ".join(map(" ".join, cells.items()))])
        print(*rows[-1], f"{time.process_time():.0f} s", sep=" | ", flush=True)
    if options.write:
        publish("numpyro.md", "routes", table(["Template", first, "Other routes"], rows))


if __name__ == "__main__":
    main()
