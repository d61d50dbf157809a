"""Refits under random weights, against the laws that their estimates are known to have."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mdjax as md
from mdjax.inference.uncertainty import bootstrap

GRID = (np.arange(60) + 0.5) / 60


def test_refits_keep_censoring_truncation_and_weights(tmp_path):
    y, weights = 1e6 * (5 + stats.expon.ppf(GRID)), np.tile([1, 3, 8], 20)
    y, seen = np.minimum(y, 6e6), y < 6e6
    result = md.fit(md.PH.init(1), y, censored=~seen, entry=5e6, weights=weights)
    with jax.enable_x64(False):
        draws = result.draws(200, key=1)
    # The rate is a ratio of two weighted sums, whose variance is that of its linear part.
    rate = weights @ seen / (weights @ (y - 5e6))
    error = np.sqrt(weights @ (seen - rate * (y - 5e6)) ** 2) / (weights @ seen)
    logs = np.log(-np.asarray(draws.S)[:, 0, 0] / rate)
    assert abs(logs.mean()) < 0.25 * error and logs.std() == pytest.approx(error, rel=0.15)

    found = result.interval(lambda law: law.mean(), method="bootstrap", key=1)
    assert_allclose([found.lower, found.upper], np.sort(draws.mean())[[4, -5]], rtol=1e-9)
    assert_allclose(result.draws(3, key=1).S, draws[:3].S, rtol=1e-12)
    assert not np.allclose(result.draws(3, key=2).S / draws[:3].S, 1)
    md.save(draws, tmp_path / "draws.json")
    assert_allclose(md.load(tmp_path / "draws.json").mean(), draws.mean())


def test_refits_leave_the_boundary():
    """The best two phases for this sample are an Erlang law, which a third of resamples reject."""
    result = md.fit(md.PH.init(2, "coxian"), stats.gamma(2.2).ppf(GRID))
    assert float(result.model.exit_vector[0]) < 1e-4
    draws = result.draws(40)
    ratios = np.asarray(draws.variance() / draws.mean() ** 2)
    assert ratios.min() == pytest.approx(0.5, abs=1e-3) and ratios.max() > 0.52


def test_the_quantile_of_a_count_is_left_to_the_bootstrap():
    result = md.fit(md.DPH.init(1), stats.geom(0.1).ppf(GRID))
    found = result.interval(lambda law: law.quantile(0.9), count=39)
    assert found.method == "bootstrap" and found.estimate == 22
    assert 14 <= found.lower < 21 and 23 < found.upper <= 32
    with pytest.warns(UserWarning, match="has no slope"):
        assert result.interval(lambda law: law.quantile(0.9), method="delta").upper == np.inf


def test_failures_are_reported(monkeypatch, capsys):
    monkeypatch.setattr(bootstrap, "_STEPS", 1)
    result = md.fit(md.PH.init(2, "coxian"), stats.gamma(2.2).ppf(GRID))
    with pytest.warns(UserWarning, match="4 of 4 refits did not converge"):
        assert result.draws(4, progress=True).S.shape == (4, 2, 2)
    assert "4/4" in capsys.readouterr().err


def test_steps_and_caps_are_not_taken_for_certainty():
    counts = md.fit(md.DPH.init(1), stats.geom(0.1).ppf(GRID))
    found = counts.interval(lambda law: law.quantile(0.99) - law.mean(), count=39)
    # The quantile is about 4.5 times the mean, whose standard error is 1.2.
    assert found.method == "bootstrap" and 3 < found.standard_error < 6
    capped = counts.interval(lambda law: law.mean().clip(max=9.5), count=39)
    assert capped.lower < 9 and capped.estimate == capped.upper == 9.5
