"""Offsets, parts, dropped rows, and new rows read as those of a fit."""

import json

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import ROOT

import mdjax as md
from mdjax.data import Encoding, merge_ties, observe, read, read_new
from mdjax.parameters.support import Support

PLAIN = Support(False)
SCALED = Support(False, regression=True, offset=True)
FRAME = pd.DataFrame(
    {
        "y": [1.0, 3, 4, 8, 2, 6],
        "a": [1.0, 4, 2, 8, 5, 7],
        "e": [1.0, 2, 2, 4, 3, 1],
        "kind": list("uvwuvw"),
        "open": [False, True, False, False, True, False],
    }
)


def fitted(y, support=SCALED, data=FRAME, **keywords):
    """The rows, and their encoding as it comes back from a file."""
    rows, encoding = read(support, y, data=data, **keywords)
    return rows, Encoding.from_json(json.loads(json.dumps(encoding.to_json(), allow_nan=False)))


def test_offsets_add_up():
    rows, encoding = fitted("y ~ kind + offset(np.log(e)) + offset(-a)", offset="e")
    expected = np.log(FRAME.e) - FRAME.a + FRAME.e
    assert encoding.covariates == ("kind[T.v]", "kind[T.w]")
    assert_allclose(rows.offset, expected)
    assert_allclose(encoding.design(FRAME[2:]).offset, expected[2:])
    assert_allclose(encoding.design(FRAME, offset=0).offset, expected - FRAME.e)
    assert fitted("y ~ . + offset(e)", data=FRAME[["y", "a", "e"]])[1].covariates == ("a",)


def test_an_offset_needs_no_covariate():
    for rows, encoding in fitted("y ~ offset(e)"), fitted("y", offset="e"):
        assert rows.covariates.shape == encoding.design(FRAME).covariates.shape == (6, 0)
        assert_array_equal(encoding.design(FRAME).offset, FRAME.e)
    merged = merge_ties(observe(SCALED, [1, 1, 1], offset=[2, 0, 2]))
    assert (merged.offset.tolist(), merged.weights.tolist()) == ([0, 2], [1, 2])
    assert merged.covariates.shape == (2, 0)
    assert jax.jit(lambda o: observe(SCALED, [1, 2], offset=o).offset)(3.0).tolist() == [3, 3]


def test_an_offset_of_new_rows_is_never_guessed():
    encoding = fitted("y ~ a", offset=FRAME.e)[1]
    assert encoding.design([1, 2], offset=[3, 4]).offset.tolist() == [3, 4]
    with pytest.raises(ValueError, match="as offset="):
        encoding.design(FRAME)
    with pytest.raises(ValueError, match="column 'e'"):
        fitted("y ~ a", offset="e")[1].design([1, 2])
    with pytest.raises(TypeError, match="must be a frame"):
        fitted("y ~ a + offset(a)")[1].design([1, 2])
    with pytest.raises(ValueError, match="from the formula"):
        fitted("y ~ a + offset(e)")[1].design(FRAME, offset=1)


@pytest.mark.parametrize(
    ("formula", "keywords", "message"),
    [
        ("y ~ a:offset(e)", {}, "term of its own"),
        ("y ~ a - offset(e)", {}, "term of its own"),
        ("y ~ offset(kind)", {}, "one column of numbers"),
        ("y ~ offset(np.log(e - 1))", {}, "row 0 is not finite"),
        ("y ~ a", {"offset": np.inf}, "offset at row 0 is infinite"),
        ("y ~ offset(e)", {"support": PLAIN}, "ScaleRegression"),
        ("y ~ e | a + I(2 * a)", {}, "collinear with 'a'"),
        ("y ~ a", {"missing": "omit"}, '"raise" or "drop"'),
        ("y ~ a", {"weights": [np.nan] * 6, "missing": "drop"}, "Every row"),
        ("y ~ a", {"weights": [np.nan, 1], "missing": "drop"}, "differ in length"),
        ("y ~ a", {"weights": [np.nan] * 6}, 'missing="drop"'),
    ],
)
def test_refusals(formula, keywords, message):
    with pytest.raises(ValueError, match=message):
        fitted(formula, **keywords)


def test_each_part_is_coded_as_if_alone():
    parts = ["a + e", "1", "I(2 * a) + e", "a:kind", "I((a > 4) | (kind == '|'))"]
    rows, encoding = fitted("y ~ " + " | ".join(parts))
    assert encoding.parts == ((0, 1), (), (2, 1), (3, 4, 5), (6,))
    assert_array_equal(encoding.design(FRAME).covariates, rows.covariates)
    for part, columns in zip(parts[2:], encoding.parts[2:], strict=True):
        alone, plain = fitted(f"y ~ {part}")
        assert_array_equal(rows.covariates[:, columns], alone.covariates)
        assert plain.parts is None


@pytest.mark.parametrize("frame", [dict, pd.DataFrame, pl.DataFrame])
def test_rows_are_dropped_before_a_formula_learns(frame):
    data = FRAME.to_dict("list") | {"unused": [None] * 6}
    data["a"][0], data["kind"] = None, ["z", "u", None, "v", "u", "v"]
    weights = np.ma.array(np.arange(6), mask=np.arange(6) == 2)
    keywords = {"weights": weights, "missing": "drop"}
    rows, encoding = fitted("y ~ center(a) + kind", data=frame(data), **keywords)
    assert (encoding.dropped, encoding.row_number(1)) == (2, 3)
    assert rows.covariates.T.tolist() == [[-2, 2, -1, 1], [0, 1, 0, 1]]
    assert rows.weights.tolist() == [1, 3, 4, 5]
    again = read_new(SCALED, encoding, frame(data), atom=False, **keywords)
    jax.tree.map(assert_array_equal, again, rows)
    with pytest.raises(ValueError, match="row 4 is not finite"):
        fitted("y ~ I(1 / (a - 5))", data=frame(data), **keywords)


def test_arrays_are_dropped_together():
    given = {"covariates": [1, 2, pd.NA, 4, 6], "entry": 0.5, "missing": "drop"}
    rows, encoding = read(SCALED, [1, None, 3, 4, 5], **given)
    assert (rows.y.tolist(), rows.covariates.T.tolist()) == ([1, 4, 5], [[1, 4, 6]])
    again = read_new(SCALED, encoding, [1, None, 3, 4, 5], atom=False, **given)
    jax.tree.map(assert_array_equal, again, rows)
    with pytest.raises(ValueError, match="y at row 4 is negative"):
        read(SCALED, [1, None, 3, 4, -5], **given)


@pytest.mark.parametrize(
    ("y", "keywords"),
    [
        ("I(center(y) + 9) ~ scale(a) + kind + offset(e)", {"censored": "open", "entry": 0.5}),
        ("y", {"covariates": ["a", "e"], "weights": "e", "offset": "a", "upper": np.inf}),
    ],
)
def test_a_frame_is_read_with_the_fits_names(y, keywords):
    rows, encoding = fitted(y, **keywords)
    new = read_new(SCALED, encoding, FRAME.iloc[1:3, ::-1], atom=False)
    jax.tree.map(lambda found, whole: assert_allclose(found, whole[1:3]), new, rows)
    assert read_new(SCALED, encoding, FRAME, atom=False, weights="a").weights[1] == 4
    by_keyword = read_new(SCALED, encoding, [5, 6], atom=False, covariates=FRAME[1:3])
    jax.tree.map(assert_allclose, by_keyword.design, new.design)
    with pytest.raises(ValueError, match="as covariates="):
        read_new(SCALED, encoding, [5, 6], atom=False)


def test_censoring_is_not_forgotten():
    encoding = fitted("y", PLAIN, censored=~FRAME.open, weights=FRAME.e)[1]
    with pytest.raises(ValueError, match="Pass censored="):
        read_new(PLAIN, encoding, FRAME, atom=False)
    assert read_new(PLAIN, encoding, FRAME, atom=False, censored=False).weights.sum() == 6


def test_a_stored_response_runs_only_when_trusted():
    with pytest.raises(ValueError, match="If you trust the file"):
        read_new(SCALED, fitted("y.abs() ~ a")[1], FRAME, atom=False)


def test_files_of_format_one_read_frames_where_they_can():
    encoding = md.load(ROOT / "tests/saved/v1/result-regression.json")._encoding
    new = {"y": [2.0], "kind": ["b"]}
    assert read_new(SCALED, encoding, new, atom=False).covariates.tolist() == [[1]]
    shifted, centred = (
        Encoding.from_json(encoding.to_json() | {"responses": [label]})
        for label in ("I(y + 1)", "center(y)")
    )
    assert read_new(SCALED, shifted, new, atom=False).y.tolist() == [3]
    with pytest.raises(ValueError, match="pass the values"):
        read_new(SCALED, centred, new, atom=False)
    with pytest.raises(ValueError, match="Pass censored="):
        read_new(PLAIN, md.load(ROOT / "tests/saved/v1/result.json")._encoding, new, atom=False)
