"""What a user's containers become, as arguments of a method and as the data of a fit."""

import datetime

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

import mdjax as md
from mdjax._arrays import numbers
from mdjax.data import read
from mdjax.parameters.support import Support

PLAIN, REGRESSION = Support(False), Support(False, regression=True)
PAIR = Support(False, 2, (False, False))
DAY = datetime.timedelta(1)
FRAME = pd.DataFrame({"y": [1, 2, 4, 8], "x": [3, 1, 2, 5]}, index=[7, 4, 6, 5])


@pytest.mark.parametrize(
    "value",
    [
        [1, None],
        [1, pd.NA],
        np.ma.array([1, 2], mask=[0, 1]),
        pd.array([1, None]),
        pd.Series([True, None], dtype="boolean"),
        pl.Series([True, None]),
        pl.Series([1, None], dtype=pl.Int128),
        pd.DataFrame({"a": [1.0], "b": pd.array([None], "Int64")}),
        pl.DataFrame({"a": [True], "b": [None]}),
    ],
)
def test_what_is_missing_is_nan_to_a_method(value):
    assert_array_equal(numbers("y", value).ravel(), [1, np.nan])


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (DAY, "y is a duration.*unit"),
        (np.array([1], "m8[ns]"), r"y\[0\] is a duration"),
        (np.array([1.0, np.timedelta64(1, "ns")], object), r"y\[1\] is a duration"),
        (pd.DataFrame({"a": [1.0], "b": [DAY]}), r"y\[0, 1\] is a duration"),
        (pl.DataFrame({"a": [1.0], "b": [DAY]}), r"y\[0, 1\] is a duration"),
        (pl.DataFrame({"a": [1], "b": [datetime.date(2020, 1, 1)]}), r"y\[0, 1\] is a date"),
        ([1, "2"], r"y\[1\] is text"),
        (None, "not NoneType"),
        (pl.LazyFrame({"a": [1]}), "collect"),
        ([[1], [1, 2]], "regular shape"),
    ],
)
def test_a_method_names_what_is_no_number(value, message):
    with pytest.raises(TypeError, match=message):
        md.PH([1.0], [[-1.0]]).cdf(value)


@pytest.mark.parametrize("container", [np.asarray, pd.DataFrame, pl.DataFrame, pd.Series])
def test_float32_is_kept_so_that_its_rounding_is_known(container):
    assert numbers("alpha", container(np.ones(2, np.float32))).dtype == np.float32


@pytest.mark.parametrize(
    "x",
    [
        FRAME[["x"]],
        FRAME[["x"]].to_numpy(),
        pl.DataFrame({"x": FRAME.x.tolist()}),
        pl.Series(FRAME.x.tolist(), dtype=pl.Int128),
        list(jnp.array(FRAME.x.tolist())),
    ],
)
def test_a_dict_takes_any_single_column(x):
    by_formula = read(REGRESSION, "y ~ x", data={"y": FRAME.y, "x": x})[0]
    by_keyword = read(REGRESSION, FRAME.y, covariates={"x": x, "z": [0, 0, 1, 1]})[0]
    assert by_formula.covariates[:, 0].tolist() == [3, 1, 2, 5]
    assert by_keyword.covariates[:, 0].tolist() == [3, 1, 2, 5]


def test_a_named_series_is_a_column_of_new_data():
    encoding = read(REGRESSION, "y ~ I(2 * x)", data=FRAME)[1]
    for series in (pd.Series([1, 2], name="x"), pl.Series("x", [1, 2])):
        assert encoding.design(series).covariates.tolist() == [[2], [4]]


@pytest.mark.parametrize(
    ("support", "y", "keywords", "message"),
    [
        (REGRESSION, FRAME.y, {"covariates": {"x": FRAME.x.sort_index()}}, "different order"),
        (PLAIN, {"y": FRAME.y}, {"weights": FRAME.x.sort_index()}, "different order"),
        (PLAIN, FRAME.y.drop(4), {"weights": FRAME.x.drop(6)}, "only some of their index"),
        (PAIR, FRAME, {"censored": FRAME[["x", "y"]] > 2}, r"censored\[\['y', 'x'\]\]"),
        (PLAIN, [0, 1], {"data": FRAME.set_axis([0, 1], axis=1)}, "name a column as text"),
        (PLAIN, "y", {"data": {"y": FRAME}}, r"data\['y'\] has shape \(4, 2\)"),
    ],
)
def test_what_would_be_paired_wrongly_is_refused(support, y, keywords, message):
    with pytest.raises(ValueError, match=message):
        read(support, y, **keywords)


@pytest.mark.parametrize("index", [range(4), [10, 11, 12, 13]])
def test_labels_that_say_nothing_leave_rows_paired_by_position(index):
    y = FRAME.y.set_axis([7, 1, 6, 5])
    assert read(PLAIN, y, weights=FRAME.x.set_axis(index))[0].weights.tolist() == [3, 1, 2, 5]


@pytest.mark.parametrize("formula", ["y ~ poly(d, 2)", "y ~ np.log(d)", "I(d + 1) ~ x"])
def test_a_formula_names_a_column_of_durations(formula):
    with pytest.raises(ValueError, match=r"Column 'd' holds durations.*unit"):
        read(REGRESSION, formula, data=FRAME.assign(d=FRAME.x * DAY))


def test_too_many_phases_are_refused_before_any_copy():
    with pytest.raises(ValueError, match="1,000,000 phases; the limit is 1,024"):
        md.PH([1], np.broadcast_to(-1, (10**6, 10**6)))
    with pytest.raises(ValueError, match=r"over 10\^15 phases"):
        md.order_statistic([md.PH.init(2)] * 40, 20)


@pytest.mark.parametrize(
    ("family", "S"),
    [
        (md.DPH, [[1 - 1e-7]]),
        (md.PH, [[-1e4, 1e4], [1e4, -1e4 - 1e-3]]),
        (md.PH, [[-1e50]]),
        (md.PH, [[-1e-50]]),
    ],
)
def test_a_matrix_that_needs_float64_says_so(family, S):
    alpha = np.eye(len(S))[0]
    assert_array_equal(family(alpha, S).S, S)
    with jax.enable_x64(False), pytest.raises(ValueError, match=r"float32.*jax_enable_x64"):
        family(alpha, S)
