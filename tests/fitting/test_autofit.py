"""`md.autofit`. How it compares with other tools is measured by benchmarks/prediction."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mdjax as md
from mdjax.fitting.automatic import autofit, strategy
from mdjax.optimisers.options import check_options

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

# Every sample of this size shares the compiled programs.
N = 320


def grid(n=N):
    return (np.arange(n) + 0.5) / n


@pytest.fixture(scope="module")
def two_modes():
    laws = stats.gamma(30, scale=1e5), stats.gamma(30, scale=4e5)
    with jax.enable_x64(False):
        return laws, md.autofit(np.concatenate([law.ppf(grid(N // 2)) for law in laws]))


def test_two_modes_get_phases(two_modes):
    laws, result = two_modes
    y = np.linspace(2e6, 1.6e7, 30)
    assert result.candidates.phases[0] > 1 and result.candidates.weight.sum() == pytest.approx(1)
    assert_allclose(result.model.cdf(y), (laws[0].cdf(y) + laws[1].cdf(y)) / 2, atol=0.04)
    assert "chose" in result.message and "evidence" in result.summary()


def test_an_average_is_compared_with_a_warning(two_modes):
    with pytest.warns(UserWarning, match="flatters its AIC"):
        md.compare([two_modes[1]])


def test_a_result_is_saved_whole(two_modes, tmp_path):
    md.save(result := two_modes[1], tmp_path / "fit.json")
    loaded = md.load(tmp_path / "fit.json")
    assert repr(loaded.model) == repr(result.model) and loaded.candidates.equals(result.candidates)
    assert N * loaded.score(result._data.y) == pytest.approx(result.log_likelihood, rel=1e-10)


@pytest.mark.parametrize("law", [stats.expon(), stats.lognorm(1.5), stats.lomax(2.0)])
def test_a_plain_law_gets_one_phase_and_its_tail(law):
    result = md.autofit(law.ppf(grid()), average=False)
    assert result.model.S.shape == (1, 1) and result.candidates.tail_index[0] > 1
    far = law.ppf(0.99)
    assert result.score([far], censored=True) == pytest.approx(np.log(0.01), abs=0.3)


def test_an_average_is_widened_for_the_error_in_its_parameters():
    logs = stats.norm(3.0, 1.5).ppf(grid())
    model = md.autofit(np.exp(logs)).model
    assert model.best.transform.sigma == pytest.approx(logs.std(), rel=1e-4)
    # This multiple of a normal sample's variance has the best expected score on new values.
    best = logs.std() * np.sqrt((N + 1) / (N - 3))
    assert model.members[0].transform.sigma == pytest.approx(best, rel=1e-4)


def test_a_mean_that_does_not_exist_is_reported():
    with pytest.warns(UserWarning, match="mean of y is infinite"):
        result = md.autofit(stats.pareto(0.5).ppf(grid()), average=False)
    assert result.candidates.tail_index[0] == pytest.approx(0.5, rel=0.15)


def test_a_lesser_member_without_a_mean_is_reported(monkeypatch):
    def weigh(fits, *_):
        tails = np.array([fit.tail_index for fit in fits])
        assert tails.min() <= 1 < tails.max()
        return np.bincount([tails.argmax(), tails.argmin()], [0.9, 0.1], len(fits))

    monkeypatch.setattr(strategy, "weigh", weigh)
    with pytest.warns(UserWarning, match="mean of y is infinite"):
        md.autofit(stats.lognorm(3.0).ppf(grid()))


def test_few_events_get_one_phase_in_any_unit():
    y = stats.weibull_min(2).ppf(grid())
    found = [md.autofit(np.minimum(y, 0.2) * c, censored=y > 0.2, average=False) for c in (1, 1e9)]
    assert (found[0].candidates.phases == 1).all()
    shift = np.count_nonzero(y <= 0.2) * np.log(1e9)
    assert_allclose(found[1].candidates.evidence + shift, found[0].candidates.evidence, atol=0.02)


def test_large_data_are_chosen_on_a_sample_and_fitted_whole(monkeypatch):
    monkeypatch.setattr(autofit, "_SAMPLE", N - 30)
    y = stats.lognorm(1.0).ppf(grid())
    result = md.autofit(y, average=False)
    assert f"sample of {N - 30} rows" in result.message
    assert result.log_likelihood == pytest.approx(stats.lognorm(1.0).logpdf(y).sum(), abs=0.05)


@pytest.mark.parametrize("zeros", [1, 10_000])
def test_a_sample_keeps_the_share_of_each_tie(zeros):
    y = np.concatenate([np.zeros(zeros), stats.lognorm(1.0).ppf(grid(30_000)).clip(max=3)])
    options = check_options("auto", None, 1e-8, None, zeros, None, False, "float64")
    rows = autofit._sampled(autofit.reading_for(y, False, censored=y == 3), options).rows
    assert len(rows.y) <= 6_001 and np.median(rows.weights) == pytest.approx(1)
    for value in (0, 3):
        assert np.average(rows.y == value, weights=rows.weights) == pytest.approx(
            np.mean(y == value), rel=1e-3
        )


def test_a_covariate_that_moves_the_spread_is_found():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2 * N, 2))
    truth = stats.lognorm(0.3 * np.exp(x[:, 1] / 2), scale=1e4 * np.exp(x[:, 0]))
    frame = {"y": truth.rvs(random_state=rng), "a": x[:, 0], "year": 2000 + x[:, 1]}
    train, test = ({k: v[part] for k, v in frame.items()} for part in (np.s_[:N], np.s_[N:]))
    result = md.autofit("y ~ a + year", data=train)
    assert "shape" in result.candidates.effects[0]
    assert result.score(test) > truth.logpdf(frame["y"])[N:].mean() - 0.04
    row = result.coefficients().loc["a"]
    assert abs(row.estimate - 1) < 3 * row.standard_error < 0.15


def test_counts_follow_their_exposure():
    rng = np.random.default_rng(0)
    x, years = rng.integers(0, 2, 40), rng.choice([1.0, 300.0], 40)
    frame = {"y": rng.poisson(years * np.exp(x - 1)), "x": x, "years": years}
    result = md.autofit("y ~ x + offset(np.log(years))", data=frame, counts=True)
    expected = result.predict({"x": [0, 1], "years": [1e4, 1.0]}).mean()
    assert_allclose(expected, [1e4 / np.e, 1], rtol=0.1)
    assert isinstance(result.model, md.MixedPoisson) and "Average" in repr(result.model)


@pytest.mark.parametrize(
    ("y", "keywords", "message"),
    [
        ([1.0, -2.0, 3.0], {}, "negative"),
        ([[1.0, 2.0], [2.0, 1.0]], {}, "one column"),
        ([1.5, 2.0], {"counts": True}, "whole number"),
        ("y ~ a | a", {"data": {"y": [1.0, 2.0, 4.0], "a": [0.0, 1.0, 3.0]}}, "has no '\\|'"),
    ],
)
def test_what_is_refused(y, keywords, message):
    with pytest.raises(ValueError, match=message):
        md.autofit(y, **keywords)
