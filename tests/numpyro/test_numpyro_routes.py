"""Every way in which NumPyro draws from `sample_model` gives the same law."""

import os
import subprocess
import sys

import families
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import pytest
from numpyro import handlers
from numpyro.distributions import biject_to
from numpyro.infer import (
    HMCECS,
    MCMC,
    NUTS,
    SVI,
    Gibbs,
    HMCGibbs,
    Predictive,
    Trace_ELBO,
    autoguide,
)
from numpyro.infer.initialization import init_to_uniform, init_to_value
from numpyro.infer.util import constrain_fn, log_density, unconstrain_fn
from scipy import special, stats

import mdjax as md
from mdjax.numpyro import init_to_model, posterior_model, sample_model

KEY = jax.random.key(0)
X = np.random.default_rng(0).normal([2000.0, 0.0], [10.0, 0.01], (30, 2))
PI, T = md.ProportionalIntensities, md.transforms


def iph(transform, phases=1, structure="general"):
    return md.IPH.init(phases, structure, transform=transform)


TEMPLATES = {
    "PH": (md.PH.init(2), {}),
    "DPH": (md.DPH.init(2, "coxian"), {"ordered": True}),
    "Weibull": (iph(T.Weibull(), 2, "coxian"), {"ordered": True}),
    **{
        t.__name__: (iph(t()), {})
        for t in (T.Pareto, T.Lognormal, T.Loglogistic, T.Gompertz, T.GEV)
    },
    **{name: (families.build(name), {}) for name in families.JOINT + families.STARRED},
    **{name: (families.build(name), {}) for name in families.LAYERED},
    "counts with exposure": (
        md.MixedPoisson(md.ScaleRegression(md.PH.init(1))),
        {"offset": X[:, 1]},
    ),
    "intensities of experts": (PI(md.MixtureOfExperts(md.PH.init(2, "hyperexponential"))), {}),
    "scale of shape": (md.ScaleRegression(md.ShapeRegression(iph(T.Loglogistic()))), {}),
    "plate": (PI(iph(T.Weibull())), {}),
}


def latent(trace):
    return {k: site for k, site in trace.items() if site["type"] == "sample"}


@pytest.mark.parametrize("name", TEMPLATES)
def test_no_bijection_depends_on_another_site(name):
    template, options = TEMPLATES[name]

    def model(scale=1e3, x=X):
        x = x[:, : 1 if name in families.LAYERED else 2] if template._support.regression else None
        with numpyro.plate("groups", 3) if name == "plate" else handlers.scale():
            return sample_model("m", template, scale=scale, covariates=x, **options)

    @jax.jit
    def pairs(key):
        # Autoguides and Gibbs kernels keep the bijections of one trace; NUTS makes them anew.
        started = handlers.substitute(handlers.seed(model, key), substitute_fn=init_to_uniform)
        first = latent(handlers.trace(started).get_trace())
        kept = {k: biject_to(site["fn"].support) for k, site in first.items()}
        free = {k: kept[k].inv(site["value"]) + 0.5 for k, site in first.items()}
        draws = {k: kept[k](z) for k, z in free.items()}
        anew = constrain_fn(model, (), {}, free, return_deterministic=True)
        named = {k: x for k, x in anew.items() if not k.endswith(".centred")}
        law = posterior_model("m", template, named)
        return [
            (draws, {k: anew[k] for k in draws}),
            (log_density(model, (), {}, draws)[0], log_density(model, (), {}, named)[0]),
            (posterior_model("m", template, draws), law),
            (handlers.substitute(model, draws)(7.0, X[:5] - 9), law),
        ]

    for found, expected in pairs(KEY):
        for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
            assert np.isfinite(a).all()
            np.testing.assert_allclose(a, b, rtol=1e-9)


REGRESSION, YEARS = PI(iph(T.Weibull())), X[:, :1]
NAMED = {
    "m.transform.beta": np.array(2.0),
    "m.coefficients": np.array([0.01]),
    "m.S.log_rates": np.array([-33.0]),
}


def regression():
    return sample_model("m", REGRESSION, scale=1e3, covariates=YEARS)


def by_guide(model):
    def guide():
        for name, value in NAMED.items():
            numpyro.sample(name, dist.Delta(value, event_dim=value.ndim))

    return handlers.replay(model, handlers.trace(handlers.seed(guide, 0)).get_trace())


SETTERS = {
    "condition": lambda model: handlers.condition(model, NAMED),
    "substitute": lambda model: handlers.substitute(model, NAMED),
    "do": lambda model: handlers.do(model, NAMED),
    "block": lambda model: handlers.block(handlers.condition(model, NAMED), hide=list(NAMED)),
    "scope": lambda model: handlers.condition(
        handlers.scope(model, "a"), {f"a/{k}": x for k, x in NAMED.items()}
    ),
    "guide": by_guide,
    "init_to_value": lambda model: handlers.substitute(model, None, init_to_value(values=NAMED)),
    "init_to_model": lambda model: handlers.substitute(model, None, init_to_model(NAMED)),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", SETTERS)
def test_a_documented_site_can_be_set_by_its_name(name):
    model = SETTERS[name](regression)
    with handlers.trace() as trace, handlers.seed(rng_seed=0):
        law = model()
    np.testing.assert_allclose(law.base.S, [[-np.exp(-33)]])
    assert ("m.S.log_rates.centred" in trace) == name.startswith("init")


RATES, BETA, SLOPES = "m.S.log_rates", "m.transform.beta", "m.coefficients"


def centre_at(values):
    return -values[BETA] * np.log(1e3) - values[SLOPES] * YEARS.mean()


def test_a_site_that_is_set_by_name_has_a_fixed_bijection():
    traces = (
        handlers.trace(handlers.substitute(regression, NAMED | {BETA: beta})).get_trace()
        for beta in (np.array(1.0), np.array(5.0))
    )
    first, second = (biject_to(trace[RATES]["fn"].support)(np.ones(1)) for trace in traces)
    assert first == second


@pytest.mark.parametrize("option", ["dense_mass", "inverse_mass_matrix", "init_params"])
def test_a_kernel_that_names_a_site_moves_it_in_standard_units(option):
    block, free = (RATES, BETA), unconstrain_fn(regression, (), {}, NAMED)
    np.testing.assert_allclose(free[RATES], (NAMED[RATES] - centre_at(NAMED)) * 1.5)
    options = {"dense_mass": [block], "inverse_mass_matrix": {block: np.ones(2)}}
    own = (
        {option: options[option], "init_strategy": init_to_value(values=NAMED)}
        if option in options
        else {}
    )
    kernel = NUTS(regression, **own)
    z = kernel.init(KEY, 0, None if own else free).z
    found = kernel.postprocess_fn((), {})(z)
    for name in NAMED:
        np.testing.assert_allclose([z[name], found[name]], [free[name], NAMED[name]])


def reads_the_rates(rng_key, gibbs_sites, hmc_sites):
    return {"other": hmc_sites["m.S.log_rates"][0]}


def with_another():
    numpyro.sample("other", dist.Normal())
    regression()


def subsampled():
    law = regression()
    with numpyro.plate("rows", 4, subsample_size=2):
        numpyro.sample("y", dist.Normal(law.base.transform.beta), obs=1.0)


KERNELS = {
    "a block": lambda: Gibbs([(NUTS(regression), [RATES]), (NUTS(regression), None)]),
    "the shape by hand": lambda: HMCGibbs(NUTS(regression), lambda **_: {BETA: 2.0}, [BETA]),
    "read by hand": lambda: HMCGibbs(NUTS(with_another), reads_the_rates, ["other"]),
    "an inner mass": lambda: Gibbs([(NUTS(regression, dense_mass=[(RATES, BETA)]), None)]),
    "a proxy": lambda: HMCECS(NUTS(subsampled), proxy=HMCECS.taylor_proxy(NAMED)),
}


@pytest.mark.parametrize("name", KERNELS)
def test_a_gibbs_kernel_finds_a_site_by_its_name(name):
    kernel = KERNELS[name]()

    def first(key):
        return kernel.init(key, 0, None, (), {}).z

    z = jax.eval_shape(first, KEY)
    assert RATES in z and RATES + ".centred" not in z


def test_a_block_can_expose_a_site_by_its_name():
    part = handlers.block(handlers.seed(regression, 0), expose=[RATES])
    assert list(latent(handlers.trace(part).get_trace())) == [RATES]


def test_a_point_guide_gives_the_documented_sites():
    guide = autoguide.AutoDelta(handlers.scope(regression, "a"))
    trace = handlers.trace(handlers.seed(guide, 0)).get_trace()
    params = {k: site["value"] + 0 for k, site in trace.items() if site["type"] == "param"}
    params |= {f"a/{k}_auto_loc": NAMED[k] for k in (BETA, SLOPES)}
    found, distance = guide.median(params), params[f"a/{RATES}.centred_auto_loc"][0]
    assert set(found) == {f"a/{name}" for name in NAMED}
    np.testing.assert_allclose(found[f"a/{RATES}"], centre_at(NAMED) + distance)


@pytest.mark.parametrize(("layer", "shift"), [(PI, -9.0), (md.ScaleRegression, 2 * 9.0)])
def test_the_prior_of_a_rate_follows_the_offset(layer, shift):
    template, values = layer(iph(T.Weibull())), NAMED | {SLOPES: np.zeros(1)}
    with handlers.trace() as trace, handlers.condition(data=values):
        sample_model("m", template, scale=1e3, covariates=YEARS, offset=[8.0, 10.0])
    expected = stats.norm(centre_at(values) + shift, 2).logpdf(-33)
    np.testing.assert_allclose(trace[RATES]["fn"].log_prob(values[RATES]), expected)


def test_the_prior_of_a_rate_follows_the_shape_and_the_slopes():
    centre = -2 * np.log(1e3) - 0.01 * YEARS.mean()
    trace = handlers.trace(handlers.condition(regression, NAMED)).get_trace()
    prior = trace["m.S.log_rates"]["fn"]
    np.testing.assert_allclose(prior.log_prob(np.array([-33.0])), stats.norm(centre, 2).logpdf(-33))
    others = {k: x for k, x in NAMED.items() if k != "m.S.log_rates"}
    predict = Predictive(handlers.condition(regression, others), num_samples=2000, parallel=True)
    logs = jax.jit(predict)(KEY)["m.S.log_rates"][:, 0]
    assert stats.kstest(logs, stats.norm(centre, 2).cdf).pvalue > 1e-3


def test_a_guide_is_warned_of_a_scale_that_is_learned():
    def model(scale):
        with handlers.seed(rng_seed=0), handlers.replay(trace={}):
            return sample_model("m", md.PH.init(1), scale=scale).S.sum()

    with pytest.warns(UserWarning, match="depend on another site"):
        jax.eval_shape(jax.grad(model), 1.0)


WEIBULL = iph(T.Weibull())
Y = 1e4 * stats.weibull_min(3).ppf((np.arange(60) + 0.5) / 60)


def weibull():
    law = sample_model("m", WEIBULL, scale=Y.mean())
    # The density is written out, since the kernel takes long to compile.
    log_times = jnp.log(-law.S[0, 0]) + law.transform.beta * np.log(Y)
    numpyro.factor("y", jnp.log(law.transform.beta) + log_times - jnp.exp(log_times))


def log_medians(samples):
    law = posterior_model("m", WEIBULL, samples)
    return np.log(np.log(2) / -law.S[..., 0, 0]) / law.transform.beta


@pytest.fixture(scope="module")
def known():
    """The mean and the spread of the log median, on a grid over log shape and log time at scale."""
    prior = handlers.trace(handlers.seed(weibull, 0)).get_trace()["m.transform.beta"]["fn"]
    logs, level = np.meshgrid(np.linspace(0.4, 1.8, 120), np.linspace(-1.5, 1, 120))
    log_times = level[..., None] + np.exp(logs)[..., None] * np.log(Y / Y.mean())
    density = (logs[..., None] + log_times - np.exp(log_times)).sum(-1)
    density += stats.norm(0, 2).logpdf(level) + np.asarray(prior.log_prob(np.exp(logs))) + logs
    weights = special.softmax(density)
    medians = np.log(Y.mean()) + (np.log(np.log(2)) - level) / np.exp(logs)
    mean = (weights * medians).sum()
    return mean, np.sqrt((weights * (medians - mean) ** 2).sum())


def test_an_autoguide_finds_the_posterior(known):
    guide, (mean, spread) = autoguide.AutoNormal(weibull), known
    svi = SVI(weibull, guide, optax.adam(optax.cosine_decay_schedule(0.05, 3000)), Trace_ELBO())
    params = svi.run(KEY, 3000, progress_bar=False).params
    drawn = guide.sample_posterior(KEY, params, sample_shape=(500,))
    for samples in drawn, Predictive(guide, params=params, num_samples=500)(KEY):
        found = log_medians(samples)
        assert abs(found.mean() - mean) < 0.4 * spread and 0.7 < found.std() / spread < 1.4
    assert abs(log_medians(guide.median(params)) - mean) < 0.4 * spread


def test_a_gibbs_kernel_finds_the_posterior_in_few_steps(known):
    def model():
        numpyro.sample("other", dist.Normal())
        weibull()

    def other(rng_key, gibbs_sites, hmc_sites):
        return {"other": jax.random.normal(rng_key)}

    # Seven steps a draw would not get far along the ridge of log rate against shape.
    kernel = HMCGibbs(NUTS(model, max_tree_depth=3), other, ["other"])
    mcmc = MCMC(kernel, num_warmup=300, num_samples=600, progress_bar=False)
    mcmc.run(KEY)
    samples, (mean, spread) = mcmc.get_samples(), known
    found = log_medians(samples)
    assert abs(found.mean() - mean) < 0.25 * spread and 0.8 < found.std() / spread < 1.2
    assert numpyro.diagnostics.effective_sample_size(samples["m.transform.beta"][None]) > 100


PARALLEL = """
import pickle, jax, jax.numpy as jnp, mdjax as md
from numpyro.infer import HMCECS, Gibbs, MCMC, NUTS
from mdjax.numpyro import sample_model

def model(y):
    sample_model("m", TEMPLATE, scale=y.mean())

TEMPLATE = md.IPH.init(1)
mcmc = MCMC(NUTS(model), num_warmup=2, num_samples=3, num_chains=2, progress_bar=False)
mcmc.run(jax.random.key(0), jnp.arange(4.0))
loaded = pickle.loads(pickle.dumps(mcmc))
assert jax.local_device_count() == 2
assert (loaded.get_samples()["m.S"] == mcmc.get_samples()["m.S"]).all()
"""


def test_parallel_chains_can_be_pickled():
    env = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    assert subprocess.run([sys.executable, "-c", PARALLEL], env=env, check=False).returncode == 0
