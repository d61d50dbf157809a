import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import expm, null_space
from support import SHARED, needs_shared

import mdjax as md
from mdjax.linalg import layout
from mdjax.queues import sequence

D0, D1 = np.array([[-750.0, 3.0], [0.1, -1.1]]), np.array([[740.0, 7.0], [0.2, 0.8]])
MODEL = md.ArrivalProcess(D0, D1)
U = np.linalg.inv(-D0)


def after_arrival(D0, D1):
    flow = null_space((D0 + D1).T)[:, 0] @ D1
    return flow / flow.sum()


def forward(gaps, model=MODEL, censored=()):
    D0, D1 = np.array(model.D0), np.array(model.D1)
    law, total = after_arrival(D0, D1), 0.0
    for i, gap in enumerate(gaps):
        law = law @ expm(D0 * gap) @ (np.linalg.solve(-D0, D1) if i in censored else D1)
        law, total = law / law.sum(), total + np.log(law.sum())
    return total


@pytest.fixture(scope="module")
def gaps():
    return np.asarray(MODEL.sample(jax.random.key(0), 200_000))


def test_the_likelihood_and_its_gradient(gaps):
    y = np.append(gaps[:299], 90.0)
    vector, restore = md.to_unconstrained(MODEL)
    value, slope = jax.value_and_grad(lambda v: md.log_likelihood(restore(v), y))(vector)
    assert value == pytest.approx(forward(y), rel=1e-11)
    steps = 1e-5 * np.eye(len(vector))
    expected = [forward(y, restore(vector + h)) - forward(y, restore(vector - h)) for h in steps]
    assert_allclose(slope, np.divide(expected, 2e-5), 1e-5, 1e-5)
    flags = np.isin(np.arange(300), [7, 299])
    assert md.log_likelihood(MODEL, y, censored=flags) == pytest.approx(forward(y, MODEL, [7, 299]))


@pytest.mark.parametrize("accelerated", [False, True])
def test_two_reverse_passes_over_several_chunks(gaps, monkeypatch, accelerated):
    monkeypatch.setattr(sequence, "_HELD", 1)
    y, direction = gaps[:41], np.random.default_rng(0).normal(size=41)

    def moved(h):
        model = md.ArrivalProcess(D0 * np.exp(h), D1 * np.exp(h))
        return forward(y * np.exp(h * direction), model, [7])

    def found(h):
        arrays = after_arrival(D0, D1), D0 * jnp.exp(h), D1 * jnp.exp(h)
        flags = np.arange(41) == 7
        return sequence.log_total(*arrays, y * jnp.exp(h * direction), flags, np.ones(41, bool))

    with layout.forced(accelerated):
        slope, bend = jax.jit(jax.value_and_grad(jax.grad(found)))(0.0)
    low, middle, high = map(moved, (-1e-3, 0, 1e-3))
    assert_allclose([slope, bend], [(high - low) / 2e-3, (high - 2 * middle + low) / 1e-6], 1e-5)


def test_a_million_gaps_of_a_stiff_renewal_process():
    rates, alpha = np.array([1e9, 1e-3]), np.array([0.3, 0.7])
    model = md.ArrivalProcess(-np.diag(rates), np.outer(rates, alpha))
    rng = np.random.default_rng(0)
    y = rng.exponential(1 / rng.choice(rates, 10**6, p=alpha))
    expected = np.logaddexp.reduce(np.log(alpha * rates) - y[:, None] * rates, 1).sum()
    assert model.log_prob(y) == pytest.approx(expected, rel=1e-11)


def test_moments_correlations_and_draws(gaps):
    alpha = after_arrival(D0, D1)
    mean = alpha @ U.sum(1)
    variance = 2 * alpha @ U @ U.sum(1) - mean**2
    lags = [1, 2, 5]
    joint = np.array([alpha @ U @ np.linalg.matrix_power(U @ D1, k) @ U.sum(1) for k in lags])
    correlations = (joint - mean**2) / variance
    assert_allclose([MODEL.mean(), MODEL.variance(), MODEL.rate()], [mean, variance, 1 / mean])
    assert_allclose(MODEL.autocorrelation([0, *lags]), [1, *correlations], 1e-10)
    assert_allclose([np.corrcoef(gaps[k:], gaps[:-k])[0, 1] for k in lags], correlations, atol=0.03)
    assert stats.kstest(gaps[::200], MODEL.marginal().cdf).pvalue > 0.01


def test_a_fit_by_em_and_what_follows(gaps, tmp_path):
    y = gaps[:1000]
    result = md.fit(md.ArrivalProcess.init(2), y, method="em")
    assert result.converged and (np.diff(result.trace) > -1e-9).all()
    assert result.log_likelihood == pytest.approx(forward(y, result.model), rel=1e-10)
    assert result.log_likelihood > forward(y) and result.num_parameters == 6
    md.save(result, tmp_path / "fit.json")
    result = md.load(tmp_path / "fit.json")
    assert result.score(y[::-1]) * 1000 == pytest.approx(forward(y[::-1], result.model), rel=1e-10)
    assert stats.kstest(result.residuals(), "expon").pvalue > 0.01
    assert "D1 to 1" in repr(result.model) and "ArrivalProcess, 2 phases" in result.summary()
    assert len(md.plot.survival(result).lines) == 2


@needs_shared
def test_the_search_reaches_the_published_fits_of_a_packet_trace():
    y = pd.read_csv(SHARED / "data" / "bcpaug89.csv").gap
    for structure, published in {"general": 5122.534, "mmpp": 5055.113}.items():
        result = md.fit(md.ArrivalProcess.init(5, structure), y, starts=4)
        assert forward(y, result.model) > published
    assert not (result.model.D1 * (1 - np.eye(5))).any()


def test_it_has_a_prior_and_a_numpyro_distribution(gaps):
    with numpyro.handlers.seed(rng_seed=0):
        drawn = md.numpyro.sample_model("trace", md.ArrivalProcess.init(2), scale=0.1)
    law = md.numpyro.MatrixDistribution(drawn, gaps=9)
    assert law.log_prob(gaps[:9]) == pytest.approx(forward(gaps[:9], drawn))
    assert_allclose(law.mean, np.full(9, drawn.mean()))
    with pytest.raises(ValueError, match="but gaps=9"):
        law.log_prob(gaps[:10])


def test_bad_input_is_refused():
    with pytest.raises(ValueError, match="must be 0"):
        md.ArrivalProcess(D0, D1 / 2)
    with pytest.raises(ValueError, match="never lead to each other"):
        md.ArrivalProcess(-np.eye(2), np.eye(2))
    with pytest.raises(ValueError, match="no arrival ever comes"):
        md.ArrivalProcess([[-1.0, 1.0], [1.0, -1.0]], np.zeros((2, 2)))
    for keywords, message in [
        ({"weights": [1, 2]}, "takes no weights"),
        ({"missing": "drop"}, "none can be dropped"),
        ({"y": [1.0, 0.0]}, "gap 1 is zero"),
        ({"batch_size": 1, "method": "em"}, "one sequence"),
    ]:
        with pytest.raises(ValueError, match=message):
            md.fit(MODEL, **({"y": [1.0, 2.0]} | keywords))
