"""Files of format version 3, which every later release must read. They are never edited."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import ROOT

import mdjax as md


def load(name):
    return md.load(ROOT / "tests" / "saved" / "v3" / f"{name}.json")


def test_models():
    assert_allclose(load("cure").given([1.0]).cure_fraction(), 0.6, 1e-12)
    risks = load("competing-risks")
    assert risks.causes == ("death", 7) and risks.shares.tolist() == [[0.25, 0.75]]
    assert_allclose(load("falling").cure_fraction(), np.exp(-2), 1e-12)
    assert_allclose(load("shifted").log_survival(1.0), -7, 1e-12)
    assert_allclose(load("remaining").survival(1.0), np.expm1(-np.exp(-1)) / np.expm1(-1), 1e-12)
    assert_allclose(load("path").log_survival(3.0), -5, 1e-12)
    process = load("arrival-process")
    assert process.alpha is None and process.D1.tolist() == [[10, 0], [0, 1]]
    assert_allclose(load("wait").survival(1.0), np.exp(-1) / 2, 1e-12)


def test_a_result_with_subjects_causes_and_a_horizon():
    result = load("result-lives")
    assert result.num_observations == 4 and result.model.causes == ("a", "b")
    rows = {"stop": [1.0, 3.0], "start": [0.0, 1.0], "x": [0, 1], "on": [1, 1], "id": [9, 9]}
    rate, slope = -result.model.base.base.S[0, 0], result.model.base.coefficients[0]
    found = result.score(rows | {"why": [None, None], "end": np.inf})
    assert found == pytest.approx(float(-rate * (1 + 2 * np.exp(slope))), rel=1e-10)
    assert "4 subjects in 6 rows" in result.summary()
