import json
import math

import formulaic
import numpy as np
import pandas as pd
import polars as pl
import pytest
from formulaic.transforms import stateful_transform
from numpy.testing import assert_allclose, assert_array_equal

from mdjax.data import Encoding, read
from mdjax.parameters.support import Support

PLAIN, REGRESSION = Support(False), Support(False, regression=True)
PAIR = Support(False, 2, (False, False), regression=True)

random = np.random.default_rng(0)
COLUMNS = {
    "loss": random.exponential(size=30),
    "count": random.poisson(2, 30),
    "age": random.uniform(20, 70, 30),
    "sum insured": random.lognormal(size=30),
    "kind": ["b", "a", "c"] * 10,
    "zone": [1, 2] * 15,
    "open": [True, False, False, False, False] * 6,
}
FRAME = pd.DataFrame(COLUMNS, index=random.permutation(30))


def encode(right, data=FRAME, **keywords):
    observations, encoding = read(REGRESSION, f"loss ~ {right}", data=data, **keywords)
    return observations.covariates, encoding


def reloaded(encoding, context=None):
    return Encoding.from_json(json.loads(json.dumps(encoding.to_json(), allow_nan=False)), context)


@pytest.mark.parametrize(
    "right",
    [
        "age * kind + open",
        "kind:age + C(zone):kind",
        "np.log(`sum insured`) + I(age**2 / 10**3) + I(kind == 'a')",
        "center(age) + scale(np.sqrt(count)) + Q('sum insured')",
        "bs(age, df=5) + poly(count, 3)",
        "cr(age, df=3, constraints='center')",
        "C(kind, contr.treatment('b')) + C(zone, contr.sum)",
        "C(kind, levels=['c', 'b', 'a']) + C(age > 40)",
    ],
)
def test_designs_agree_with_formulaic_and_survive_saving(right):
    design, encoding = encode(right)
    expected = formulaic.model_matrix(right, FRAME.reset_index()).iloc[:, 1:]
    assert encoding.covariates == tuple(expected.columns)
    assert_allclose(design, expected.to_numpy(dtype=float), rtol=1e-14)
    new = FRAME.drop(columns="loss").iloc[:, ::-1]
    loaded = reloaded(encoding)
    assert loaded.to_json() == encoding.to_json()
    assert_array_equal(loaded.design(new).covariates, design)
    for row in (new.iloc[[4]], new.iloc[4], new.iloc[4].to_dict(), [new.iloc[4].to_dict()]):
        assert_allclose(loaded.design(row).covariates, design[[4]], rtol=1e-13)


@pytest.mark.parametrize(
    "data",
    [
        COLUMNS,
        FRAME.convert_dtypes(),
        FRAME.astype(object),
        FRAME.set_axis([0] * 30),
        FRAME.astype({"kind": pd.CategoricalDtype(["unused", "a", "b", "c"]), "count": "int8"}),
        pl.DataFrame(COLUMNS),
        pl.DataFrame(COLUMNS).cast({"kind": pl.Categorical}),
        pl.DataFrame(COLUMNS).cast({"kind": pl.Enum(["a", "b", "c"])}),
    ],
)
def test_every_kind_of_frame_gives_the_same(data):
    right = "kind + C(zone) + open + I(count**9)"
    expected, encoding = encode(right)
    assert_array_equal(encode(right, data)[0], expected)
    assert_array_equal(encoding.design(data).covariates, expected)
    assert_array_equal(read(PLAIN, "loss", data=data)[0].y, COLUMNS["loss"])


def test_responses_keep_their_order_and_keywords_name_columns():
    observations, encoding = read(
        PAIR, "loss + I(count + 1) ~ age", data=FRAME, weights="zone", censored=["open", False]
    )
    assert encoding.responses == ("loss", "I(count + 1)")
    assert_array_equal(observations.y.T, [COLUMNS["loss"], COLUMNS["count"] + 1])
    assert_array_equal(observations.censored.T, [COLUMNS["open"], [False] * 30])
    assert_array_equal(observations.weights, COLUMNS["zone"])


def test_the_intercept_is_the_models_own():
    for right in ("kind", "kind - 1", "0 + kind"):
        assert encode(right)[1].covariates == ("kind[T.b]", "kind[T.c]")
    observations, encoding = read(PLAIN, "loss ~ 1", data=FRAME)
    assert observations.covariates is None
    assert reloaded(encoding).design(FRAME).covariates.shape == (30, 0)


def test_a_dot_leaves_out_the_columns_with_another_role():
    data = FRAME[["loss", "sum insured", "open", "zone"]]
    assert encode(".", data, censored="open")[1].covariates == ("sum insured", "zone")


def test_awkward_column_names():
    a, b = COLUMNS["age"] / 10, COLUMNS["sum insured"]
    data = {"loss": a, "ph.ecog": a, "scale": b, "class": a, "x": b, 1: a**3}
    right = "ph.ecog + np.log(ph.ecog) + scale(scale) + np.exp(`x`) + exp10(`class`) + `1`"
    design, encoding = encode(right, data)
    expected = [a, np.log(a), (b - b.mean()) / b.std(ddof=1), np.exp(b), 10**a, a**3]
    assert_allclose(design.T, expected)
    assert_array_equal(reloaded(encoding).design(data).covariates, design)


def test_new_rows_compare_in_the_training_order():
    data = FRAME.astype({"kind": pd.CategoricalDtype(["c", "b", "a"], ordered=True)})
    encoding = reloaded(encode("I(kind > 'b')", data)[1])
    assert encoding.design({"kind": ["a", "c"]}).covariates.tolist() == [[1], [0]]


def test_covariates_without_a_formula():
    x = FRAME[["age", "zone"]]
    _, by_position = read(REGRESSION, COLUMNS["loss"], covariates=x.to_numpy())
    _, by_frame = read(REGRESSION, FRAME.loss, covariates=x)
    _, by_name = read(REGRESSION, "loss", data=FRAME, covariates=x.columns)
    assert (by_position.responses, by_position.covariates) == (("y",), ("x0", "x1"))
    assert_array_equal(by_position.design(x).covariates, x)
    for encoding in map(reloaded, (by_frame, by_name)):
        assert (encoding.responses, encoding.covariates) == (("loss",), ("age", "zone"))
        assert_array_equal(encoding.design(FRAME.iloc[:, ::-1]).covariates, x)
        assert encoding.design([40, 1]).covariates.tolist() == [[40, 1]]
        with pytest.raises(ValueError, match="one column for each"):
            encoding.design(np.ones((2, 3)))


def spoilt(name, value, dtype=object):
    column = list(COLUMNS[name])
    column[3] = value
    return FRAME.assign(**{name: pd.array(column, dtype=dtype)})


@pytest.mark.parametrize(
    ("formula", "data", "message"),
    [
        ("los", FRAME, "no column 'los'. Did you mean 'loss'"),
        ("loss ~ np.log(Age)", FRAME, "Did you mean 'age'"),
        ("loss ~ I(age > 3)", spoilt("age", None, "Float64"), "'age' is missing at row 3"),
        ("loss ~ kind", spoilt("kind", None), "'kind' is missing at row 3"),
        ("loss ~ age", spoilt("age", "?"), r"'age' holds numbers as text \('\?' at row 3"),
        ("loss ~ np.log(age)", FRAME.astype({"age": str}), "'age' holds numbers as text"),
        ("loss ~ np.log(age)", spoilt("age", 0), r"np.log\(age\) at row 3 is not finite"),
        ("np.sqrt(loss) ~ age", spoilt("loss", -1), r"sqrt\(loss\).* row 3 is not a number"),
        ("loss ~ age", spoilt("loss", -1), "'loss'.* row 3 is negative"),
        ("loss ~ age", FRAME.assign(age=pd.Timedelta(1, "D")), "age at row 0 is a duration"),
        ("loss ~ age + zone + I(2 * age)", FRAME, "collinear with 'age':"),
        ("loss ~ cr(age, df=3)", FRAME, r"Write cr\(age, df=3, constraints='center'\)"),
        ("loss ~ kind * cc(age, df=3)", FRAME, r"Write cc\(age, df=3, constraints='center'\)"),
        ("loss ~ age + bs(age, df=4)", FRAME, "already spans"),
        ("loss ~ I(10**count**count**count)", FRAME, "not finite"),
        ("loss ~ I(1 // count)", FRAME, "not finite"),
        ("loss ~ kind", FRAME.assign(kind="a"), "kind is constant"),
        ("loss ~ C(kind, levels=['a', 'b'])", FRAME, "'c' at row 2 is not among"),
        ("loss ~ C(x)", {"loss": 1, "x": range(2000)}, "2,000 categories"),
        ("loss ~ age", FRAME.rename(columns={"zone": "age"}), "several columns named 'age'"),
        ("loss ~ age +* 2", FRAME, "cannot be read"),
        ("loss | zone ~ age", FRAME, "needs its responses"),
        ("~ age", FRAME, "needs its responses"),
        ("loss ~ age", FRAME[:0], "empty"),
        ("loss ~ age", {"loss": [1, 2], "age": [1]}, "differ in length"),
        ("loss ~ age", None, "needs data="),
        ("loss ~ age", pl.LazyFrame(COLUMNS), "collect"),
    ],
)
def test_bad_training_data(formula, data, message):
    with pytest.raises((ValueError, TypeError), match=message):
        read(REGRESSION, formula, data=data)


def test_series_beside_a_frame_are_not_mispaired():
    with pytest.raises(ValueError, match="different order"):
        encode("age", weights=FRAME.zone.sort_index())
    with pytest.raises(ValueError, match="different order"):
        encode("age", dict(FRAME.items()), weights=FRAME.zone.sort_index())
    with pytest.raises(ValueError, match="different order"):
        encode("I(age * z)", context={"z": FRAME.zone.sort_index()})


@pytest.mark.parametrize(
    ("new", "message"),
    [
        (spoilt("kind", "z"), "kind has the category 'z' at row 3"),
        (spoilt("zone", 7), r"C\(zone\) has the category 7 at row 3"),
        (spoilt("age", None), "'age' is missing at row 3"),
        (spoilt("age", "30"), "'age'.* row 3 is text"),
        (spoilt("age", 500), r"bs\(age, df=3\).*extrapolation"),
        (FRAME.drop(columns="zone"), "new_data has no column 'zone'"),
        (np.ones((2, 6)), "must be a frame"),
    ],
)
def test_bad_new_data(new, message):
    encoding = encode("bs(age, df=3) + kind + C(zone)")[1]
    with pytest.raises((ValueError, TypeError), match=message):
        encoding.design(new)


GRADES = pd.DataFrame({"loss": 1.0, "grade": [1, 5, 2, 4, 3, 5, 1, 4, 3, 2]})
GRADES["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(GRADES.grade, "D")


@pytest.mark.parametrize(
    ("right", "expected"),
    [
        ("I(grade > grade.median())", [1, 1]),
        ("I((grade - np.mean(grade)) / len(grade))", [0.1, 0.6]),
        ("center(grade / max(grade))", [0.2, 1.2]),
        ("np.digitize(grade, np.quantile(grade, [0.25, 0.5]))", [2, 2]),
        ("I(grade - grade.mode()[0])", [3, 8]),
        ("I((day - day.min()).dt.days)", [3, 8]),
        ("C(grade < 1.5 * grade.median())", [1, 0]),
    ],
)
def test_a_summary_keeps_its_training_value(right, expected):
    new = {"grade": [4, 9], "day": pd.to_datetime(["2020-01-05", "2020-01-10"])}
    encoding = encode(right, GRADES)[1]
    for found in encoding, reloaded(encoding, {}):
        assert_allclose(found.design(new).covariates[:, 0], expected)


def test_a_summary_that_a_file_lacks_is_not_taken_again():
    stored = encode("I(grade > grade.median())", GRADES)[1].to_json()
    stored["recipe"]["factors"][0]["state"] = {"dict": []}
    with pytest.raises(ValueError, match="depends on the other rows"):
        Encoding.from_json(stored, {}).design({"grade": [4]})


@pytest.mark.parametrize("rows", [10, 2000])
@pytest.mark.parametrize(
    "right", ["high(x)", "capped(x)", "tiny(x)", "x.rank()", "x.cumsum()", "np.isin(x + 1, x)"]
)
def test_other_uses_of_other_rows_are_refused(right, rows):
    context = {
        "high": lambda x: x > x.median(),
        "capped": lambda x: np.minimum(x, x.quantile(0.9995)),
        "tiny": lambda x: 1e-12 * (x - x.mean()),
    }
    x = GRADES.grade[:9] if rows == 10 else np.random.default_rng(0).permutation(rows)
    data = {"loss": 1, "x": np.append(x, 2 * rows)}
    with pytest.raises(ValueError, match="depends on the other rows"):
        encode(right, data, context=context)[1].design({"x": [1]})


def test_dependence_that_only_new_rows_show_is_refused():
    encoding = encode("f(age)", context={"f": lambda x: x / max(x.max(), 100)})[1]
    with pytest.raises(ValueError, match="depends on the other rows"):
        encoding.design({"age": [50, 200]})


@pytest.mark.parametrize(
    "right",
    ["k", "k:age", "C(k, contr.sum)", "C(k, Treatment('__b'))", "I(pd.get_dummies(k).iloc[:, 1:])"],
)
def test_levels_may_start_with_underscores(right):
    levels = ["Ab", "__b", "__c"] * 10
    plain = FRAME.assign(k=[level.replace("__", "Z") for level in levels])
    expected, names = encode(right.replace("__", "Z"), plain, context={"pd": pd})
    design, encoding = encode(right, FRAME.assign(k=levels), context={"pd": pd})
    assert_array_equal(design, expected)
    assert encoding.covariates == tuple(name.replace("Z", "__") for name in names.covariates)


def test_levels_that_print_alike_are_not_merged():
    with pytest.raises(ValueError, match="both as text and as a number"):
        encode("C(k)", FRAME.assign(k=[0, 1, "1"] * 10))


@pytest.mark.parametrize("start", [2**53, 2**63])
@pytest.mark.parametrize("frame", [dict, pl.DataFrame, pd.DataFrame])
def test_large_identifiers_stay_apart(frame, start):
    k = [start, start + 1, start + 2, start + 1, None]
    typed = {dict: k, pl.DataFrame: pl.Series(k, dtype=pl.UInt64)}
    data = frame({"loss": [1.0] * 5, "k": typed.get(frame, pd.array(k, "UInt64"))})
    design, encoding = encode("C(k)", data, missing="drop")
    assert design.tolist() == [[0, 0], [1, 0], [0, 1], [1, 0]]
    assert reloaded(encoding).design({"k": [start + 1]}).covariates.tolist() == [[1, 0]]
    for right in ("I(k % 2)", "I((k & 3) == 1)", f"I(k == {start + 1})", "np.mod(k, 2)", "odd(k)"):
        found = encode(right, data, missing="drop", context={"odd": lambda k: k % 2})[0]
        assert found[:, 0].tolist() == [0, 1, 0, 1]
    assert_allclose(encode("np.log(k - k.min() + 1)", data, missing="drop")[0][2], np.log(3))


@pytest.mark.parametrize(
    ("right", "function"),
    [
        ("I(k & 1)", lambda k: k & 1),
        ("I(k >> 1 ^ ~k)", lambda k: k >> 1 ^ ~k),
        ("I(k << 70)", lambda k: k << 70),
        ("I(k * k * k)", lambda k: k**3),
        ("I(k ** 30 % 13)", lambda k: k**30 % 13),
        ("I(k ** -1)", lambda k: 1 / k),
        ("I((k > 3) * 10**18 * 100)", lambda k: (k > 3) * 10**20),
        ("np.power(k, 30)", lambda k: k**30),
        ("np.square(k * 10**9)", lambda k: k**2 * 10**18),
        ("np.gcd(k, 6)", lambda k: math.gcd(k, 6)),
        ("k.pow(30)", lambda k: k**30),
        ("own(k)", lambda k: k**30),
        ("I(squares[k])", lambda k: k**2),
        ("I(k.astype(str) == '5')", lambda k: k == 5),
        ("poly(k, 1, raw=True)", lambda k: k),
    ],
)
def test_integer_arithmetic_is_pythons(right, function):
    k = [1, 2, 5, 100, 127]
    context = {"own": lambda k: k**30, "squares": np.arange(128) ** 2}
    design, encoding = encode(right, {"loss": 1, "k": np.int8(k)}, context=context)
    assert_allclose(design[:, 0], [float(function(value)) for value in k], rtol=1e-14)
    assert_array_equal(encoding.design({"k": np.float64(k)}).covariates, design)


def test_new_rows_may_hold_fractions_where_training_had_integers():
    encoding = encode("count + I(count**2)")[1]
    assert encoding.design({"count": [2.5]}).covariates.tolist() == [[2.5, 6.25]]


def test_a_users_names_must_be_given_again():
    context = {"log": np.sqrt, "np": np}
    design, encoding = encode("log(age) + np.log(age)", context=context)
    assert_array_equal(design[:, 0], np.sqrt(COLUMNS["age"]))
    assert_array_equal(encoding.design(FRAME).covariates, design)
    assert_array_equal(reloaded(encoding, {"log": np.sqrt}).design(FRAME).covariates, design)
    for absent in (None, {}):
        with pytest.raises(ValueError, match="your own 'log'"):
            reloaded(encoding, absent).design(FRAME)


def test_a_formula_off_the_list_runs_only_when_trusted():
    design, encoding = encode("kind.str.upper()")
    assert_array_equal(reloaded(encoding, {}).design(FRAME).covariates, design)
    with pytest.raises(ValueError, match="If you trust the file"):
        reloaded(reloaded(encoding, {})).design(FRAME)


def test_state_that_is_not_plain_data_does_not_stop_saving():
    @stateful_transform
    def shift(x, _state=None):
        return x - _state.setdefault("by", np.poly1d([x.min()]))(0)

    design, encoding = encode("shift(age)", context={"shift": shift})
    assert_array_equal(encoding.design(FRAME[:2]).covariates, design[:2])
    with pytest.raises(ValueError, match="was not saved"):
        reloaded(encoding, {"shift": shift}).design(FRAME)


@pytest.mark.parametrize(
    "code",
    [
        "print(age)",
        "np.mean(age)",
        "age.values",
        "age[0]",
        "(lambda: age)()",
        "[v for v in age]",
        "f'{age}'",
        "I(*[age])",
        "scale(age, _state=1)",
        "age + 2**2**2",
    ],
)
def test_the_allow_list_refuses_everything_else(code, capsys):
    stored = encode("age")[1].to_json()
    stored["recipe"]["factors"][0]["code"] = code
    with pytest.raises(ValueError, match="outside the list"):
        Encoding.from_json(stored).design(FRAME)
    assert capsys.readouterr().out == ""


def test_quotes_in_a_literal_stay_text():
    data = FRAME.assign(kind=['6" pipe', "it's", "`c`"] * 10)
    design, encoding = encode("center(kind == '6\" pipe')", data)
    assert_allclose(reloaded(encoding).design(data[:2]).covariates, [[2 / 3], [-1 / 3]])
    assert_allclose(design[:2], [[2 / 3], [-1 / 3]])


@pytest.mark.parametrize("change", [{"covariates": "age"}, {"recipe": {}}, {"recipe": 3}])
def test_a_damaged_encoding(change):
    with pytest.raises(ValueError, match="damaged"):
        Encoding.from_json(encode("age")[1].to_json() | change)
