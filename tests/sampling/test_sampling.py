"""Draws of times, paths and rewards, against their exact laws."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from univariate import Exact, close, erlang, general, geometric, stiff_cycle, with_atom

import mdjax as md
from mdjax.functional.law import Law
from mdjax.linalg.chain import Chain
from mdjax.sampling import variates
from mdjax.sampling.absorption_times import sample_law, sample_rewards

KEY = jax.random.key(0)
N = 20_000


def follows(draws, cdf):
    assert stats.kstest(np.asarray(draws, float), cdf).pvalue > 1e-3


def has_mean(draws, mean):
    draws = np.asarray(draws, float)
    error = draws.std(0) / len(draws) ** 0.5
    assert (np.abs(draws.mean(0) - np.asarray(mean, float)) <= 4 * error + 1e-12).all()


def cdf_of(model):
    terms = np.array(Exact(model).terms, complex)
    return lambda t: (-np.expm1(-t[:, None] * terms[:, 1]) @ terms[:, 0]).real


@pytest.mark.parametrize("build", [general, stiff_cycle])
def test_continuous_draws(build):
    follows(build().sample(KEY, N), cdf_of(build()))


def test_repeated_rates_atoms_and_transforms():
    follows(erlang(1e-9).sample(KEY, N), stats.gamma(3, scale=1e9).cdf)
    draws = np.asarray(with_atom().sample(KEY, N))
    has_mean(draws == 0, 0.3)
    follows(draws[draws > 0], cdf_of(general()))
    draws = md.IPH(general(), md.transforms.GEV()).sample(KEY, N)
    follows(draws, lambda y: 1 - cdf_of(general())(np.exp(-y)))


def test_counts():
    model = with_atom("DPH")
    draws = model.sample(KEY, N)
    assert draws.dtype == np.int64
    mass = [model.alpha @ np.linalg.matrix_power(model.S, n) @ model.exit_vector for n in range(12)]
    has_mean(draws[:, None] == np.arange(13), [0.3, *mass])
    draws = np.asarray(geometric(2.0**-33).sample(KEY, N))
    follows(draws, stats.expon(scale=2.0**33).cdf)
    has_mean(draws % 2, 0.5)


def test_float32():
    with jax.enable_x64(False):
        rare = md.DPH([1.0], [[1 - 2.0**-20]])
        assert rare.sample(KEY, 100).dtype == np.int32
        huge = md.compound(rare, rare).sample(KEY, 100)
        assert huge.dtype == np.float32
        has_mean(huge, 2.0**40)


def test_batch_axes():
    alpha, rates = np.array([[1, 0], [0.5, 0.5], [0, 0.5]]), np.array([[1.0, 2.0], [10.0, 0.1]])
    draws = md.PH(alpha[:, None], -rates[..., None] * np.eye(2)).sample(KEY, (N,))
    assert draws.shape == (N, 3, 2)
    has_mean(draws, alpha @ (1 / rates.T))


def test_chains_that_share_a_start_or_run_in_series():
    rates = jnp.array([1.0, 10.0])
    alpha, atom = jnp.array([0.25, 0.5]), jnp.array(0.25)
    plain = Chain(-jnp.diag(rates), rates[:, None], "uniformization")
    crossing = Chain(plain.S, jnp.diag(rates)[:, ::-1], plain.kind)
    for first, in_series, second in ((plain, False, rates), (crossing, True, rates[::-1])):
        x, y = sample_law(Law(alpha, atom, (first, plain), (None, None), True, in_series), KEY, N).T
        has_mean(
            np.stack([x, y, x * y], 1), (alpha / np.stack([rates, second, rates * second])).sum(1)
        )


def test_draws_are_reparameterised():
    def draws(x):
        return md.PH(jnp.stack([x[0], 1 - x[0]]), -jnp.diag(x[1:])).sample(KEY, 50)

    y, slopes = jax.jit(lambda x: (draws(x), jax.jacrev(draws)(x)))(jnp.array([0.3, 1.0, 4.0]))
    slow, fast = np.exp(-y), np.exp(-4 * y)
    of_survival = np.stack([slow - fast, -0.3 * y * slow, -0.7 * y * fast])
    close(slopes.T, of_survival / (0.3 * slow + 2.8 * fast), 1e-9)


def test_draws_export_for_a_gpu():
    model = general()
    exported = jax.export.export(jax.jit(lambda m, k: m.sample(k, 8)), platforms=["cuda"])
    assert "callback" not in exported(model, jax.random.PRNGKey(0)).mlir_module()


@pytest.mark.parametrize(
    "models",
    [
        [with_atom(), stiff_cycle(), md.PH([1, 0, 0], [[-9, 4, 5], [3, -4, 1], [2, 6, -8.001]])],
        [
            with_atom("DPH"),
            md.DPH([0.5, 0.5, 0], np.array([[2, 4, 2], [3, 0, 5], [1, 6, 1 - 1e-8]]) / 8),
        ],
    ],
    ids=["continuous", "discrete"],
)
def test_rewards(models):
    for model in models:
        chain, R = model._law().chains[0], jnp.eye(3)
        draws = np.asarray(
            sample_rewards(model.alpha, model._law().atom, chain, R, KEY, 4000), float
        )
        U = np.linalg.inv(chain.discrete * np.eye(3) - model.S)
        mean = model.alpha @ U
        has_mean(draws, mean)
        second = mean[:, None] * U + (mean[:, None] * U).T - chain.discrete * np.diag(mean)
        has_mean(draws[:, :, None] * draws[:, None], second)
        # The gap between two phases shows the counts that long totals would hide.
        gap = np.array([U[1, 1], -U[0, 0], 0])
        if not chain.discrete and model.S.max() < 100:
            has_mean((draws @ gap) ** 2, gap @ second @ gap)


@jax.jit
def draw_variates(size):
    keys = jax.random.split(KEY, 3)
    counts = variates.binomial(keys[2], size, jnp.full_like(size, 0.7))
    return variates.gamma(keys[0], size), variates.poisson(keys[1], size), counts


@pytest.mark.parametrize("size", [3.0, 40.0, 1e12])
def test_variates_of_any_size(size):
    laws = stats.gamma(size), stats.poisson(size), stats.binom(size, 0.7)
    for draws, law in zip(draw_variates(jnp.full(N, size)), laws, strict=True):
        cuts = law.mean() + law.std() * np.array([-1.5, -0.5, 0, 0.5, 1.2])
        has_mean(np.asarray(draws)[:, None] <= cuts, law.cdf(cuts))


@pytest.mark.parametrize("family", ["PH", "DPH"])
def test_paths(family):
    model = with_atom(family)
    many = type(model)(np.tile(model.alpha, (4000, 1)), model.S)
    states, times = map(np.asarray, many.sample_path(KEY, 100))
    assert states.shape == (4000, 101) and (states[:, -1] == 3).all() and (times[:, 0] == 0).all()
    assert ((np.diff(states) != 0) == (states[:, :-1] < 3)).all()
    has_mean(states[:, :1] == np.arange(4), [*model.alpha, 0.3])
    spent = np.stack([(np.diff(times) * (states[:, :-1] == i)).sum(1) for i in range(3)], 1)
    has_mean(spent, model.alpha @ np.linalg.inv((family == "DPH") * np.eye(3) - model.S))


def test_bad_arguments_are_refused():
    with pytest.raises(TypeError, match="key must be"):
        general().sample(None)
    with pytest.raises(TypeError, match="shape must be a whole number"):
        general().sample(KEY, 1e3)
    with pytest.raises(ValueError, match="max_jumps"):
        general().sample_path(KEY, -1)
