"""Regressions on the scale of the value and on the parameters of the transform."""

import jax
import numpy as np
import pytest
from families import build
from numpy.testing import assert_allclose
from scipy import optimize, stats

import mdjax as md
from mdjax.transforms import GEV, Gompertz, Loglogistic, Lognormal, Pareto, Weibull

X = np.array([[0.0, 1.0], [2.0, -1.0], [30.0, 4.0]])
SLOPES, OFFSET = np.array([0.3, -0.5]), np.array([0.1, -7.0, 2.0])
FACTORS = np.exp(X @ SLOPES + OFFSET)


def base(transform):
    return build("PH") if transform is None else md.IPH(build("PH"), transform)


@pytest.mark.parametrize("transform", [None, Loglogistic(2.0, 6.0)])
def test_covariates_and_offsets_multiply_the_value(transform):
    plain = base(transform)
    laws = md.ScaleRegression(plain, SLOPES).given(X, offset=OFFSET)
    assert_allclose(laws.log_prob(1.5 * FACTORS), plain.log_prob(1.5) - np.log(FACTORS), 1e-12)
    assert_allclose(laws.mean(), plain.mean() * FACTORS, 1e-10)
    assert_allclose(laws.variance(), plain.variance() * FACTORS**2, 1e-9)
    assert_allclose(laws.quantile(0.99), plain.quantile(0.99) * FACTORS, 1e-10)
    assert_allclose(laws.hazard(1.5 * FACTORS), plain.hazard(1.5) / FACTORS, 1e-10)
    assert_allclose(laws.limited_mean(2 * FACTORS), plain.limited_mean(2.0) * FACTORS, 1e-9)


def test_the_tail_index_is_that_of_the_base():
    laws = md.ScaleRegression(md.IPH(md.PH([1.0], [[-1.5]]), Pareto(2.0)), SLOPES).given(X)
    assert_allclose(laws.moment([[1], [2]]), [4 * np.exp(X @ SLOPES), [np.inf] * 3], 1e-9)


def test_each_parameter_of_the_transform_has_a_score():
    rows = np.array([[1.0, 2.0], [0.05, 0.1], [0.01, -0.02]])
    model = md.ShapeRegression(md.IPH(md.PH([1.0], [[-1.0]]), GEV(3.0, 2.0, 0.1)), rows)
    mu, sigma, xi = rows @ X.T
    y = 4 + mu
    expected = stats.genextreme(-0.1 - xi, 3 + mu, 2 * np.exp(sigma)).logpdf(y)
    assert_allclose(model.given(X).log_prob(y), expected, 1e-12)


@pytest.mark.parametrize(
    "transform", [None, Pareto(), Weibull(3.0), Lognormal(), Gompertz(), GEV()]
)
def test_anchors_change_no_law(transform):
    model = md.ProportionalIntensities(base(transform), [0.2, 0.1], center=[1.0, 0.0])
    model = md.ScaleRegression(model, SLOPES)
    anchors = {"ProportionalIntensities": X[1], "transform": np.array(0.7)}
    anchors["ScaleRegression"] = None if isinstance(transform, Lognormal) else X[0] + X[1]
    laws = [m.given(X[:2]) for m in (model, model._with_anchors(anchors))]
    times = [law.transform.to_time(0.8)[:, None, None] * law.S for law in laws]
    assert_allclose(*times, 1e-12)


def test_layers_nest_in_any_order_and_save(tmp_path):
    inner = md.ShapeRegression(md.ScaleRegression(base(Weibull(1.5)), SLOPES), [0.02, 0.1])
    model = md.ProportionalIntensities(md.MixtureOfExperts(inner, [[0.0, 0.1, 0.0]]), [0.1, 0.0])
    assert {"coefficients", "base.coefficients", "base.base.coefficients"} < set(
        model._parameters()
    )
    md.save(model, tmp_path / "model.json")
    loaded = md.load(tmp_path / "model.json")
    assert repr(loaded) == repr(model) and "coefficients: [[0.02, 0.1]]" in repr(model)
    x = X[1]
    # The offset goes to the outermost layer that takes one.
    time = np.exp(0.2 + 0.4) * (3 / np.exp(x @ SLOPES)) ** (1.5 * np.exp(0.04 - 0.1))
    expected = md.PH(jax.nn.softmax(np.array([0, 0.2])), build("PH").S).survival(time)
    assert_allclose(loaded.given(x, offset=0.4).survival(3.0), expected, 1e-12)


def test_a_weibull_shape_that_depends_on_a_covariate():
    rng = np.random.default_rng(1)
    x = rng.normal(5, 2, 200)
    y = rng.weibull(np.exp(0.2 * (x - 4)))
    start = md.ShapeRegression(md.IPH(md.PH.init(1), Weibull()))
    result = md.fit(
        start, np.minimum(y, 1.3), covariates=x, censored=y > 1.3, method="em", tol=1e-12
    )

    def loss(v):
        shape = np.exp(v[1] + v[2] * x)
        law = stats.weibull_min(shape, scale=np.exp(-v[0] / shape))
        return -np.where(y > 1.3, law.logsf(1.3), law.logpdf(y)).sum()

    best = optimize.minimize(loss, [0, 0, 0], method="Nelder-Mead", tol=1e-10)
    assert result.log_likelihood == pytest.approx(-best.fun, abs=1e-6)
    assert result.coefficients().estimate["transform.beta: x0"] == pytest.approx(
        best.x[2], abs=1e-4
    )


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: md.ScaleRegression(build("DPH")), TypeError, "got DPH"),
        (lambda: md.ScaleRegression(md.ScaleRegression(build("PH"))), TypeError, "got ScaleReg"),
        (lambda: md.ShapeRegression(build("PH")), TypeError, "must be an IPH"),
        (lambda: md.ShapeRegression(base(GEV()), [[1.0]]), ValueError, "a row for each of"),
        (
            lambda: md.ShapeRegression(build("IPH")).given([1.0], offset=1),
            ValueError,
            "offset needs",
        ),
        (
            lambda: md.ScaleRegression(build("PH")).given([1.0], offset=np.inf),
            ValueError,
            "infinite",
        ),
    ],
)
def test_what_is_refused(make, error, message):
    with pytest.raises(error, match=message):
        make()
