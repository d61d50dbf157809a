"""Whole runs of NUTS and SVI against posteriors that are known."""

import arviz as az
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, autoguide, log_likelihood
from scipy import special, stats

import mdjax as md
from mdjax.numpyro import (
    MatrixDistribution,
    PhaseType,
    init_to_model,
    posterior_model,
    sample_model,
)

KEY = jax.random.key(0)
ONE = np.ones(1)


def test_vectorised_chains_find_the_gamma_posterior_and_feed_loo():
    times = np.random.default_rng(0).exponential(2.0, 40)
    y, censored = np.minimum(times, 3.0), times > 3.0

    def model():
        rate = numpyro.sample("rate", dist.Gamma(2.0, 1.0))
        with numpyro.plate("rows", len(y)):
            law = md.PH(ONE, -rate * np.eye(1))
            numpyro.sample("y", MatrixDistribution(law, censored=censored), obs=y)

    mcmc = MCMC(
        NUTS(model),
        num_warmup=200,
        num_samples=1000,
        num_chains=2,
        chain_method="vectorized",
        progress_bar=False,
    )
    mcmc.run(KEY)
    rates = np.asarray(mcmc.get_samples()["rate"])
    shape, exposure = 2 + (~censored).sum(), 1 + y.sum()
    assert stats.kstest(rates[::5], stats.gamma(shape, scale=1 / exposure).cdf).pvalue > 1e-3
    terms = log_likelihood(model, mcmc.get_samples())["y"]
    np.testing.assert_allclose(terms, np.log(rates)[:, None] * ~censored - np.outer(rates, y))

    def log_evidence(shape, exposure):
        return special.gammaln(shape) - shape * np.log(exposure)

    left_out = log_evidence(shape, exposure) - log_evidence(shape - ~censored, exposure - y)
    loo = az.loo(az.from_numpyro(mcmc, log_likelihood=True), pointwise=True)
    found = loo.loo_i if hasattr(loo, "loo_i") else loo.elpd_i
    np.testing.assert_allclose(found, left_out, atol=0.03)


def test_forward_mode_from_a_fit_recovers_a_regression_in_raw_units():
    rng = np.random.default_rng(1)
    age = rng.normal(60, 10, (50, 1))
    y = rng.exponential(1e6 * np.exp(-0.05 * age[:, 0]))
    template = md.ProportionalIntensities(md.PH.init(1))

    def model(x, y=None):
        law = sample_model("m", template, scale=1.0 if y is None else y.mean(), covariates=x)
        with numpyro.plate("rows", len(x)):
            numpyro.sample("y", MatrixDistribution(law.given(x)), obs=y)

    start = md.ProportionalIntensities(md.PH(ONE, [[-1e-6]]), [0.05])
    kernel = NUTS(model, forward_mode_differentiation=True, init_strategy=init_to_model(start))
    mcmc = MCMC(kernel, num_warmup=150, num_samples=600, progress_bar=False)
    mcmc.run(KEY, age, y)
    samples = mcmc.get_samples()

    # The same posterior on a grid, over the slope and the log rate at the mean age.
    slope, level = np.meshgrid(np.linspace(-0.05, 0.15, 150), np.linspace(-12, -9.5, 150))
    logs = level[..., None] + slope[..., None] * (age[:, 0] - age.mean())
    density = (logs - np.exp(logs) * y).sum(-1) + stats.norm(-np.log(y.mean()), 2).logpdf(level)
    weights = special.softmax(density + stats.norm(0, 2 / age.std()).logpdf(slope))
    posterior = posterior_model("m", template, samples)
    mean_times = np.asarray(posterior.given(age.mean(0)).mean())
    for draws, grid in [(posterior.coefficients[:, 0], slope), (-np.log(mean_times), level)]:
        mean = (weights * grid).sum()
        spread = np.sqrt((weights * (grid - mean) ** 2).sum())
        assert abs(draws.mean() - mean) < 0.25 * spread and 0.8 < draws.std() / spread < 1.2

    # New covariates and another scale change the prior, and so must not change the predictions.
    new = Predictive(model, samples)(KEY, age.mean(0, keepdims=True))["y"]
    assert stats.kstest(new[:, 0] / mean_times, "expon").pvalue > 1e-3


def test_an_autoguide_learns_from_subsamples():
    y = np.random.default_rng(2).geometric(0.1, 2000)
    template = md.DPH.init(1)

    def model():
        law = sample_model("m", template, scale=y.mean())
        with numpyro.plate("rows", len(y), subsample_size=50):
            rows = numpyro.subsample(y, event_dim=0)
            d = MatrixDistribution(law, censored=rows > 20)
            numpyro.sample("y", d, obs=rows.clip(max=20))

    guide = autoguide.AutoNormal(model, init_loc_fn=init_to_model(template))
    svi = SVI(model, guide, optax.adam(optax.cosine_decay_schedule(0.1, 1500)), Trace_ELBO())
    fitted = svi.run(KEY, 1500, progress_bar=False).params
    samples = guide.sample_posterior(KEY, fitted, sample_shape=(500,))
    chances = posterior_model("m", template, samples).exit_vector
    events = (y <= 20).sum()
    known = stats.beta(events, y.clip(max=20).sum() - events)
    assert abs(chances.mean() - known.mean()) < known.std()
    assert 0.5 < chances.std() / known.std() < 2


def test_a_phase_type_guide_is_trained_through_its_draws():
    # A count of zero from an exposure of 3 turns an Erlang prior of rate 1 into one of rate 4.
    first, series = np.array([1.0, 0.0]), np.array([[-1.0, 1.0], [0.0, -1.0]])

    def model():
        intensity = numpyro.sample("intensity", PhaseType(first, series))
        numpyro.sample("count", dist.Poisson(3 * intensity), obs=0)

    def guide():
        rate = numpyro.param("rate", 1.0, constraint=dist.constraints.positive)
        numpyro.sample("intensity", PhaseType(first, rate * series))

    svi = SVI(model, guide, optax.adam(optax.cosine_decay_schedule(0.05, 1500)), Trace_ELBO())
    assert abs(svi.run(KEY, 1500, progress_bar=False).params["rate"] - 4) < 0.4
