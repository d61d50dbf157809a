import datetime
from collections import Counter
from decimal import Decimal

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

import mdjax as md
from mdjax.data import atom_rows, merge_ties, observe
from mdjax.data.arguments import MAX_ROWS
from mdjax.data.formulas.design import check_design
from mdjax.parameters.support import Support

PLAIN, COUNTS = Support(False), Support(True)
SIGNED = Support(False, signed=(True,))
PAIR = Support(False, 2, (False, False))
REGRESSION = Support(False, regression=True)
inf = np.inf


@pytest.mark.parametrize(
    "y",
    [
        [1, 2, 3],
        (1.0, 2, Decimal(3)),
        range(1, 4),
        np.array([[1], [2], [3]], dtype=np.uint8),
        np.ma.array([1, 2, 3]),
        jnp.array([1, 2, 3], dtype=jnp.bfloat16),
        pd.Series([1, 2, 3], index=[2, 0, 1]),
        pd.Index([1, 2, 3]),
        *(pd.Series([1, 2, 3], dtype=dtype) for dtype in ("Int64", "Float32", "category", object)),
        pd.DataFrame({0: [1, 2, 3]}),
        pl.Series([1, 2, 3]),
        pl.Series([Decimal(1), Decimal(2), Decimal(3)]),
        pl.DataFrame({"loss": [1, 2, 3]}),
    ],
)
def test_every_container_gives_the_same_observations(y):
    found = observe(COUNTS, y)
    assert type(found.y) is np.ndarray and found.y.dtype == np.float64
    assert found.y.tolist() == [1, 2, 3] and found.weights.tolist() == [1, 1, 1]
    assert found.censored is found.upper is found.entry is found.covariates is None


def test_float64_data_are_neither_copied_nor_changed():
    y = np.array([0.0, 1.0])
    assert np.shares_memory(observe(PLAIN, y).y, y)
    observe(PLAIN, y, upper=2)
    assert y.tolist() == [0, 1]


def test_bounds_follow_the_convention_of_events():
    given = {"upper": [1, 0, inf, 2, 4, inf], "entry": [0, 0, 0, 1, 3, 0]}
    y = [0, 0, 0, 2, 3, 5]
    found = observe(PLAIN, y, **given)
    assert found.y.tolist() == [-inf, 0, 0, 2, 3, 5]
    assert found.censored.tolist() == [True, False, True, False, True, True]
    assert found.entry.tolist() == [-inf, -inf, -inf, 1, 3, -inf]
    assert found.events.upper.tolist() == given["upper"]
    signed = observe(SIGNED, y, **given)
    assert signed.y.tolist() == y and signed.entry.tolist() == given["entry"]
    assert observe(SIGNED, [-inf, -2], upper=[-1, -2]).censored.tolist() == [True, False]


def test_each_margin_has_its_own_convention():
    found = observe(Support(False, 2, (False, True)), [[0, 0], [1, -1]], upper=2, entry=-inf)
    assert found.y.tolist() == [[-inf, 0], [1, -1]] and found.entry is None


def test_what_says_nothing_is_dropped():
    found = observe(PLAIN, [1, 2], upper=[1, inf], censored=[0, 1], entry=0, weights=2)
    assert found.censored.tolist() == [False, True] and found.weights.tolist() == [2, 2]
    assert found.upper is None and found.entry is None
    assert observe(PLAIN, [1, 2], upper=[1, 2], censored=False).censored is None


def test_an_entry_of_zero_hides_the_atom():
    model = md.DPH([0.6], [[0.5]])
    traced = jax.jit(lambda y, entry: md.log_likelihood(model, y, entry=entry))
    # A zero among the data shows that nothing was hidden.
    for y, probability in ([1, 2, 3], 0.5**6), ([0, 2, 3], 0.4 * 0.6**2 * 0.5**5):
        expected = pytest.approx(np.log(probability))
        assert md.log_likelihood(model, y, entry=0) == expected
        assert traced(np.array(y), np.zeros(3)) == expected
    assert observe(PLAIN, [0, 1], entry=[-inf, 0]).entry.tolist() == [-inf, 0]
    assert observe(PLAIN, [0, 1], entry=0, atom=True).entry is None


def test_an_entry_of_zero_has_a_gradient():
    def value(shape):
        model = md.IPH(md.PH([0.6], [[-1.0]]), md.transforms.Weibull(shape))
        return md.log_likelihood(model, [2.0], entry=0)

    expected = np.log(0.5) - 0.5 * np.log(2) - 2**0.5, 2 + np.log(2) * (1 - 2**0.5)
    np.testing.assert_allclose(jax.jit(jax.value_and_grad(value))(0.5), expected)


def test_discrete_zeros():
    assert observe(COUNTS, [0, 1], censored=[True, False]).y.tolist() == [0, 1]
    assert observe(COUNTS, [0, 1], atom=True).y.tolist() == [0, 1]


@pytest.mark.parametrize("traced", ["y", "upper", "entry", "censored", "weights", "covariates"])
def test_a_tracer_is_normalised_in_the_same_way(traced):
    given = {"y": [0.0, 2, 3], "upper": [1, 2, inf], "entry": [0, 1, 0], "weights": [1, 2, 3]}
    given |= {"censored": [True, False, True], "covariates": [4, 5, 6]}
    found = jax.jit(lambda x: observe(REGRESSION, **given | {traced: x}))(np.array(given[traced]))
    jax.tree.map(assert_array_equal, found, observe(REGRESSION, **given))


def test_beside_a_tracer_shapes_and_concrete_values_are_checked():
    with pytest.raises(ValueError, match="weights at row 1 is negative"):
        jax.eval_shape(lambda y: observe(PLAIN, [y, y], weights=[1, -1]), 1.0)
    with pytest.raises(ValueError, match="weights has length 3"):
        jax.eval_shape(lambda w: observe(PLAIN, [1, 2], weights=w), np.ones(3))


SHUFFLED = pd.Series([1, 2], index=[1, 0])


@pytest.mark.parametrize(
    ("support", "y", "keywords", "message"),
    [
        (PLAIN, [], {}, "empty"),
        (PLAIN, [1, np.nan], {}, "y at row 1 is missing"),
        (PLAIN, [1, None], {}, "row 1 is missing"),
        (PLAIN, np.ma.array([1, 2], mask=[0, 1]), {}, "row 1 is missing"),
        (PLAIN, pd.Series([1, None], dtype="Int64", name="a"), {}, "'a'.* row 1 is missing"),
        (PLAIN, pl.DataFrame({"a": [1, None]}), {}, "'a'.* row 1 is missing"),
        (PLAIN, [1, inf], {}, "row 1 is infinite"),
        (SIGNED, [1, -inf], {}, "row 1 is infinite"),
        (PLAIN, [1, -2, -3], {}, r"row 1 is negative \(-2.0\), the first of 2"),
        (PLAIN, [[1, 2], [3]], {}, "differ in length"),
        (PLAIN, np.ones((3, 2)), {}, "one column"),
        (PAIR, np.ones((4, 3)), {}, "needs 2 columns"),
        (PAIR, [[1, 2], [3, -4]], {}, r"\(column 1\) at row 1"),
        (PAIR, np.ones((2, 2)), {"censored": [0, 1]}, "ambiguous"),
        (PLAIN, [1, 2], {"censored": [1, 2]}, "censored at row 1 is neither"),
        (PLAIN, [1, 2], {"censored": pd.array([True, None])}, "censored at row 1 is missing"),
        (PLAIN, [1, 2], {"upper": [1, 1]}, "upper at row 1 is below y"),
        (PLAIN, [1, 2], {"upper": [1, 2], "censored": [0, 1]}, "row 1 contradicts"),
        (PLAIN, [1, 2], {"upper": [1, 3], "censored": False}, "row 1 contradicts"),
        (PLAIN, [1, 2], {"entry": [1, 3]}, "entry at row 1 is above y"),
        (PLAIN, [1, 2], {"entry": -1}, "entry at row 0 is negative"),
        (PLAIN, [1, 2], {"weights": [1, inf]}, "weights at row 1 is infinite"),
        (PLAIN, [1, 2], {"weights": 0}, "all zero"),
        (PLAIN, [1, 2], {"weights": [1]}, "weights has length 1"),
        (PLAIN, SHUFFLED, {"weights": SHUFFLED.sort_index()}, r"weights.loc\[y.index\]"),
        (PLAIN, [1, 2], {"covariates": [1, 2]}, "not a regression model"),
        (REGRESSION, [1, 2], {}, "needs covariates"),
        (REGRESSION, [1, 2], {"covariates": [1, 2, 3]}, "covariates has length 3"),
        (REGRESSION, [1, 2], {"covariates": [1, inf]}, "row 1 is infinite"),
        (COUNTS, [1, 0], {}, "row 1 is zero.*starts at 1.*md.fit.*MixedPoisson"),
        (COUNTS, [1, 1.5], {}, "row 1 is not a whole number.*discrete model"),
        (COUNTS, [1, 2], {"upper": 2.5}, "upper at row 0 is not a whole number"),
        (COUNTS, [1, 2], {"entry": 1}, "entry at row 0 equals y"),
        (COUNTS, [1, 2**53 + 1], {}, "row 1 is too large"),
        (PLAIN, range(MAX_ROWS + 1), {}, "limit is 100,000,000"),
    ],
)
def test_bad_values(support, y, keywords, message):
    with pytest.raises(ValueError, match=message):
        observe(support, y, **keywords)


@pytest.mark.parametrize(
    ("y", "message"),
    [
        ([1, "2"], "row 1 is text"),
        (pd.Series(["1", "2"], dtype="string"), "row 0 is text"),
        (pl.Series(["1", "2"]), "row 0 is text"),
        ([1, 2j], "complex"),
        ([True, False], "boolean"),
        ({1, 2}, "not set"),
        (None, "not NoneType"),
        (pd.Series(pd.to_timedelta([1, 2], "D")), "duration.*unit"),
        (pl.Series([datetime.timedelta(1)]), "duration.*unit"),
        ([datetime.timedelta(1)], "duration.*unit"),
        (pd.Series(pd.date_range("2020", periods=2, tz="UTC")), "date.*unit"),
        (pl.Series([datetime.date(2020, 1, 1)]), "date.*unit"),
    ],
)
def test_bad_types(y, message):
    with pytest.raises(TypeError, match=message):
        observe(PLAIN, y)


def test_atoms_are_exact_origins():
    def atoms(support, y, **keywords):
        return atom_rows(support, observe(support, y, **keywords)).tolist()

    assert atoms(PLAIN, [0, 0, 0, 1], upper=[0, 1, inf, 1]) == [True, False, False, False]
    assert atoms(SIGNED, [0, 1]) == [False, False]
    assert atoms(PAIR, [[0, 0], [1, 2]]) == [True, False]
    with pytest.raises(ValueError, match=r"column 1\) is exactly zero in the row \[1.0, 0.0\]"):
        atoms(PAIR, [[0, 0], [1, 0]])


def test_plain_ties():
    merged = merge_ties(observe(PLAIN, [3, 1, 3], weights=0.5))
    assert merged.y.tolist() == [1, 3] and merged.weights.tolist() == [0.5, 1]
    merged = merge_ties(observe(PLAIN, [3, 1, 3, 2], weights=[1, 2, 4, 0]))
    assert merged.y.tolist() == [1, 3] and merged.weights.tolist() == [2, 5]
    merged = merge_ties(observe(PLAIN, [3, 1], censored=[1, 0], weights=[4, 5]))
    assert merged.censored.tolist() == [False, True] and merged.weights.tolist() == [5, 4]


@pytest.mark.parametrize("least", [0.0, -0.0, 5e-324, -2.5])
def test_censored_ties_of_equal_weight_agree_with_counting(least):
    random = np.random.default_rng(0)
    y = random.choice([least, 0.0, 1e-300, 1.0, np.nextafter(1, 2), 2.0, 1.7e308], 300)
    censored = random.random(300) < 0.3
    expected = sorted(Counter(zip(y.tolist(), censored.tolist(), strict=True)).items())
    merged = merge_ties(observe(SIGNED, y, censored=censored, weights=0.5))
    rows = zip(merged.y.tolist(), merged.censored.tolist(), strict=True)
    assert list(zip(rows, 2 * merged.weights, strict=True)) == expected


@pytest.mark.parametrize(("columns", "levels"), [(1, 2), (70, 2), (2, 10**9)])
def test_ties_agree_with_counting(columns, levels):
    random = np.random.default_rng(0)
    rows = random.integers(5000, size=10000)
    y, censored = random.integers(1, 4, (5000, 2))[rows], random.integers(2, size=(5000, 2))[rows]
    x, weights = random.integers(levels, size=(5000, columns))[rows], random.integers(3, size=10000)
    expected = Counter()
    for row, weight in zip(np.hstack([y, censored, x]).tolist(), weights, strict=True):
        expected[tuple(row)] += weight
    support = PAIR._replace(regression=True)
    merged = merge_ties(observe(support, y, censored=censored, covariates=x, weights=weights))
    found = np.hstack([merged.y, merged.censored, merged.covariates]).tolist()
    assert list(zip(map(tuple, found), merged.weights, strict=True)) == sorted((+expected).items())


def test_collinearity_does_not_depend_on_units():
    a, b, c = np.random.default_rng(0).normal(size=(3, 20000))
    check_design(np.column_stack([1e-200 * a, 1e200 * b, 1e9 + c, a + 1e-4 * b**2]), "abcd", None)
    with pytest.raises(ValueError, match="'d' is collinear with 'a', 'c':"):
        check_design(np.column_stack([1e-9 * a, b, 1e12 + c, 1e9 * (a - c) + 7]), "abcd", None)


def test_only_weighted_rows_count_in_the_design():
    with pytest.raises(ValueError, match="'b' is constant"):
        check_design(np.array([[1, 5], [2, 5], [4, 5], [3, 6]]), "ab", np.array([1, 1, 1, 0]))
    with pytest.raises(ValueError, match="on 2 rows"):
        check_design(np.eye(2), "ab", np.ones(2))
