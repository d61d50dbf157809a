"""Files of format version 1 must open for good. Never write them again."""

import json

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from support import ROOT

import mdjax as md
from mdjax.models.regression.gates import Standardised

FOLDER = ROOT / "tests" / "saved" / "v1"
ALPHA, S, STEPS = [0.25, 0.5], [[-2.0, 1.0], [0.0, -0.1]], [[0.5, 0.25], [0.0, 0.1]]
T = md.transforms


class Stretch(T.Transform):
    scale: float = 1.0

    def to_time(self, y):
        return y / self.scale


class Gate(eqx.Module):
    slope: jnp.ndarray

    def __call__(self, x):
        return self.slope * x[0]


def own_parts(scale, slope):
    base = md.MixtureOfExperts(md.IPH(md.PH(ALPHA, S), Stretch(scale)), Gate(jnp.array(slope)))
    return md.ProportionalIntensities(base, [scale], link=jnp.cosh)


def template(name):
    return Gate(jnp.zeros(2)) if name == "standardised" else own_parts(1.0, [0.0, 0.0])


def nested():
    base = md.ProportionalIntensities(
        md.IPH(md.PH(ALPHA, S), T.Weibull(2.0)), [0.5], link="logistic"
    )
    return md.MixtureOfExperts(base, [[0.1, -0.2]])


MODELS = {
    "PH": lambda: md.PH(ALPHA, S, expm="pade"),
    "DPH": lambda: md.DPH(ALPHA, STEPS),
    "IPH": lambda: md.IPH(md.PH([1.0, 0.0], S), T.GEV(-1.0, 2.0, 0.1)),
    "MPH": lambda: md.MPH(ALPHA, [S, np.transpose(S) * [[1, 1], [0.01, 1]]]),
    "MDPH": lambda: md.MDPH([ALPHA, ALPHA[::-1]], [STEPS] * 3),
    "MIPH": lambda: md.MIPH(
        md.MPH(ALPHA, [S] * 3), [T.Pareto(2.0), T.Lognormal(1.5), T.Loglogistic(2.0, 3.0)]
    ),
    "BivPH": lambda: md.BivPH(ALPHA, S, [[1.0], [0.1]], [[-3.0]]),
    "BivDPH": lambda: md.BivDPH(ALPHA, STEPS, [[0.25], [0.9]], [[0.3]]),
    "BivIPH": lambda: md.BivIPH(MODELS["BivPH"](), [T.Weibull(0.5), T.Gompertz(0.1)]),
    "MPHStar": lambda: md.MPHStar(ALPHA, S, [[1.0, 0.5], [0.0, 2.0]]),
    "MDPHStar": lambda: md.MDPHStar(ALPHA, STEPS, [[1, 2], [0, 3]]),
    "tied": lambda: md.PH.hyper_erlang([2, 1], [0.25, 0.75], [2.0, 3.0]),
    "regression": nested,
    "standardised": lambda: md.MixtureOfExperts(
        md.PH(ALPHA, S), Standardised(Gate(jnp.array([0.5, -0.5])), jnp.ones(1), jnp.full(1, 9.0))
    ),
    "custom": lambda: own_parts(3.0, [0.5, -0.5]),
}


@pytest.mark.parametrize("name", MODELS)
def test_models(name):
    loaded = md.load(FOLDER / f"{name}.json", template=template(name))
    assert eqx.tree_equal(loaded, MODELS[name]())


def test_conditional_laws():
    laws = md.load(FOLDER / "given.json")
    # The gate's logits are 0.1 - 0.2 x, and the time is 2 / (1 + exp(-x / 2)) y^2.
    x = np.array([0.0, 2.0])
    np.testing.assert_allclose(laws.alpha[:, 1], 0.75 / (1 + np.exp(0.2 * x - 0.1)))
    np.testing.assert_allclose(laws.transform.to_time(3.0), 18 / (1 + np.exp(-x / 2)))


def test_an_exit_that_no_row_sum_shows():
    assert md.load(FOLDER / "slow-exit.json").exit_vector.tolist() == [0.0, 1e-40]


def test_a_plain_result():
    result = md.load(FOLDER / "result.json")
    # Weights (2, 1, 1) on (1, 2, more than 5), all seen from 1/2: 3 events in a time of 7.
    assert result.model.S[0, 0] == pytest.approx(-3 / 7, rel=1e-4)
    assert result.log_likelihood == pytest.approx(3 * np.log(3 / 7) - 3)
    assert (result.num_observations, result.num_parameters, result.converged) == (4, 1, True)
    assert "4 in 3 rows, 1 censored, 4 truncated" in result.summary()


def test_a_regression_result():
    result = md.load(FOLDER / "result-regression.json")
    laws = result.predict({"kind": ["b", "a"]})
    np.testing.assert_allclose(laws.transform.to_time(1.0) * laws.S[0, 0], [-1 / 6, -1 / 2], 1e-4)
    # Two events in each group: the variance of the log of the ratio of their rates is 1/2 + 1/2.
    row = result.coefficients().iloc[0]
    assert (row.estimate, row.standard_error) == pytest.approx((-np.log(3), 1), rel=1e-4)


def test_a_penalised_result_says_why_it_has_no_standard_errors():
    row = md.load(FOLDER / "result-penalised.json").coefficients().iloc[0]
    assert -np.log(3) < row.estimate < 0
    assert np.isnan(row.standard_error) and "penalty" in row.note


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.json")), ids=lambda path: path.stem)
def test_saving_again_keeps_every_field(path, tmp_path):
    md.save(md.load(path, template=template(path.stem)), tmp_path / "again.json")
    old, new = (json.loads(file.read_text()) for file in (path, tmp_path / "again.json"))
    assert shared_with(new, old) == old | {"version": 3}


def shared_with(new, old):
    """A document less the fields that a later format has added."""
    if isinstance(old, dict):
        return {key: shared_with(new[key], value) for key, value in old.items()}
    return (
        list(map(shared_with, new, old)) if isinstance(old, list) and len(old) == len(new) else new
    )
