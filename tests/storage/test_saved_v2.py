"""Files of format version 2, which every later release must read. They are never edited."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import ROOT

import mdjax as md


def load(name):
    return md.load(ROOT / "tests" / "saved" / "v2" / f"{name}.json")


def test_models():
    assert_allclose(load("layers").given([2.0]).log_survival(30.0), -(2.0**4), 1e-12)
    assert_allclose(load("stretched").survival(6.0), 1 / 16, 1e-12)
    assert_allclose(load("counts").mixing.S, [[-1]])
    average = load("average")
    assert average.weights.tolist() == [0.75, 0.25]
    assert_allclose(average.cdf(2.0), 0.5, 1e-12)


def test_a_result_with_a_prior_an_offset_and_a_dropped_row():
    result = load("result-prior")
    slope, rate = float(result.model.coefficients[0]), -float(result.model.base.S[0, 0])
    assert 0 < slope < np.log(1.5) and result.num_observations == 4
    mean = 10 * np.exp(slope) / rate
    score = result.score({"y": [5.0], "x": [1], "years": [10.0]})
    assert score == pytest.approx(-np.log(mean) - 5 / mean, rel=1e-10)
    # Without the prior the standard error would be one.
    assert 0 < result.coefficients().standard_error["x"] < 0.9


def test_a_result_of_autofit():
    result = load("result-autofit")
    assert result.method == "autofit" and "lognormal" in set(result.candidates["transform"])
    assert result.candidates.weight.sum() == pytest.approx(1)
