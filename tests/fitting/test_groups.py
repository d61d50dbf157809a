"""Many groups in one call."""

import _thread
import inspect
import itertools
import warnings

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.linalg import expm
from support import compilations

import mdjax as md
from mdjax.fitting.groups.splitting import Groups
from mdjax.linalg import layout
from mdjax.optimisers.lanes import Track

RNG = np.random.default_rng(5)
SIZES = {"a": 20, "b": 90, "c": 400, "d": 45}
LABELS = RNG.permutation(np.repeat(list(SIZES), list(SIZES.values())))
Y = RNG.lognormal(size=len(LABELS)) * np.where(LABELS == "b", 1e6, 1)
CENSORED = (RNG.random(len(Y)) < 0.2) & (LABELS != "d")
WEIGHTS = RNG.integers(1, 4, len(Y))
START = md.PH.init(2)


def rows(kept):
    return {"y": Y[kept], "censored": CENSORED[kept], "weights": WEIGHTS[kept]}


def fit_some(labels, **options):
    kept = np.isin(LABELS, labels)
    with jax.enable_x64(False), warnings.catch_warnings(action="ignore"):
        return md.fit_groups(START, groups=LABELS[kept], **rows(kept), **options)


def likelihood(model, y, censored, weights):
    S = np.asarray(model.S)
    states = np.asarray(model.alpha) @ expm(S * y[:, None, None])
    return weights @ np.log(np.where(censored, states.sum(1), -states @ S.sum(1)))


@pytest.fixture(scope="module")
def fits():
    return fit_some(list(SIZES))


def test_each_group_gets_the_optimum_of_fit_and_its_true_likelihood(fits):
    assert list(fits) == list(SIZES)
    for label, result in fits.items():
        own = rows(label == LABELS)
        assert result.converged and result.num_observations == own["weights"].sum()
        assert result.log_likelihood == pytest.approx(likelihood(result.model, **own), abs=1e-6)
        if label != "d":  # without censoring, fit would compile again
            assert result.log_likelihood > md.fit(START, **own).log_likelihood - 1e-4


def test_a_group_gets_the_same_bits_in_any_company_from_one_program(fits):
    others = fit_some(["d"])
    with compilations() as events:
        others |= fit_some(["b", "c"])
    assert not any("burst" in event["fun_name"] for event in events)
    for label, result in others.items():
        np.testing.assert_array_equal(result.trace, fits[label].trace)
        np.testing.assert_array_equal(result.model.S, fits[label].model.S)


def test_lanes_side_by_side_keep_their_own_rows():
    with layout.forced(True):
        found = md.fit_groups(md.PH.init(1), Y, LABELS, starts=2)
    for label in SIZES:
        y = Y[label == LABELS]
        assert found[label].starts == 2
        assert found[label].log_likelihood == pytest.approx(-len(y) * (np.log(y.mean()) + 1))


def test_a_bad_group_is_named_with_its_cause_and_stops_no_other(fits):
    bad = {"censored": [1.0, 2.0], "negative": [1.0, -2.0], "gap": [np.nan, 2.0], "zero": [0, 0]}
    good, labels = rows(LABELS == "a"), np.repeat(list(bad), 2)
    with jax.enable_x64(False), pytest.warns(UserWarning) as caught:
        found = md.fit_groups(
            START,
            np.append(list(bad.values()), good["y"]),
            [*labels, *"a" * SIZES["a"]],
            censored=np.append(labels == "censored", good["censored"]),
            weights=np.append(np.ones(8), good["weights"]),
        )
    assert list(found) == ["a"] and found["a"].log_likelihood == fits["a"].log_likelihood
    notes = {str(w.message).partition(" is left out: ")[0]: str(w.message) for w in caught}
    causes = "right-censored", "row 1 is negative", "row 0 is missing", "is zero"
    for label, cause in zip(bad, causes, strict=True):
        assert cause in notes[f"group {label!r}"]


def test_formulas_are_read_by_group_and_warnings_carry_labels():
    frame = pd.DataFrame(
        {
            "y": [1.0, 3, 4, 8, 2, 2, 9, 11, 1, 2, 5, 5, 5, 5],
            "kind": list("aabb" + "ccdd" + "aa" + "aabb"),
            "site": [1] * 4 + [2] * 4 + [3] * 2 + [4] * 4,
        }
    )
    start = md.ProportionalIntensities(md.PH.init(1))
    with pytest.warns(UserWarning) as caught:
        fits = md.fit_groups(start, "y ~ .", "site", data=frame, method="lbfgs")
    notes = [str(w.message) for w in caught]
    assert list(fits) == [1, 2, 4] and len(notes) == 2
    assert notes[0].startswith("group 3 is left out") and "kind" in notes[0]
    assert notes[1].startswith("group 4: y has only one distinct value")
    for label, means in {1: [2, 6], 2: [2, 10]}.items():
        value = -2 * np.sum(np.log(means) + 1)
        assert fits[label].log_likelihood == pytest.approx(value, abs=1e-8)


def test_em_keeps_each_trace_and_ctrl_c_keeps_each_best_model(monkeypatch):
    y, labels = np.tile([1.0, 2.0, 6.0], 300), np.repeat(np.arange(300), 3)
    advance, calls = Track.advance, itertools.count()

    def interrupting(*arguments, **keywords):
        advance(*arguments, **keywords)
        if next(calls) == 3:
            _thread.interrupt_main()

    monkeypatch.setattr(Track, "advance", interrupting)
    with pytest.warns(UserWarning) as caught:
        fits = md.fit_groups(md.PH.init(1), y, labels, method="em", tol=0, max_steps=10**9)
    assert 0 < len(fits) < 300
    assert any("more: left out, since the fit was interrupted" in str(w.message) for w in caught)
    for result in fits.values():
        assert result.message.startswith("interrupted") and not result.converged
        assert len(result.trace) == result.steps + 1
        np.testing.assert_allclose(result.trace[1:], -3 * np.log(3) - 3)


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame, dict])
def test_rows_are_dealt_by_their_labels(frame):
    data = frame({"y": [1.0, 2, 3, 4], "g": ["b", "a", "b", None], "h": [2, 1, 2, 1]})
    given = {"y": "y", "weights": [5, 6, 7, 8], "censored": False}
    split = Groups(["g", "h"], given, data, None, "drop")
    assert list(split.rows) == [("a", 1), ("b", 2)] and split.unlabelled == 1
    own = split.arguments(("b", 2))
    assert list(own["data"]["y"]) == [1, 3] and list(own["weights"]) == [5, 7]
    assert own["y"] == "y" and not own["censored"]
    assert list(Groups(list("zyzy"), given, data, None, "raise").rows) == ["y", "z"]


@pytest.mark.parametrize(
    ("groups", "options", "message"),
    [
        ([1, 2], {}, "y has 3 rows, but groups has 2 labels"),
        ([1, None, 2], {}, "groups is missing at row 1"),
        (np.ones((3, 2)), {}, r"groups has shape \(3, 2\)"),
        ("g", {}, "needs data="),
        ("g", {"data": {"gg": [1, 1, 2]}}, "no column 'g'"),
        (pd.Series([1, 1, 2], [2, 1, 0]), {"weights": pd.Series([1, 1, 1])}, "different order"),
        ([1, 1, 2], {"fixed": ["beta"]}, "no group could be fitted. In group 1: fixed names"),
        ([1, 1, 2], {"wieghts": 1}, "unexpected keyword"),
    ],
)
def test_a_fault_of_the_whole_call_is_an_error(groups, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        md.fit_groups(START, [1.0, 2.0, 3.0], groups, **options)


def test_it_has_the_keywords_of_fit():
    own = dict(inspect.signature(md.fit_groups).parameters)
    del own["groups"]
    assert own == dict(inspect.signature(md.fit).parameters)
