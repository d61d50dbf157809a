"""Constructors, structures, transforms, densities and `md.functional`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from univariate import (
    COUNTS,
    FUNCTIONALS,
    POINTS,
    TRANSFORMS,
    close,
    erlang,
    exponential,
    general,
    geometric,
    with_atom,
)

import mdjax as md

# The matrix-Pareto regression of Bladt, Mueller and Yslas, as their paper prints it.
PRINTED_ALPHA = [2.356094e-04, 3.257751e-06, 5.920828e-02, 3.755407e-04, 4.561202e-01, 4.840571e-01]
PRINTED_S = [
    [-3.412707e01, 7.592078e-06, 1.42774265, 1.533919e-01, 6.975181e-06, 3.037507e01],
    [2.145191e01, -3.473845e01, 0.38024154, 1.288647e01, 3.162116e-05, 2.799554e-05],
    [3.090083e-01, 6.287658e-01, -1.83234510, 4.643455e-01, 3.670351e-01, 3.352413e-02],
    [5.666353e-01, 1.166288e-04, 7.77223071, -2.987094e01, 2.335434e-04, 2.066459e01],
    [1.432727e-04, 3.578715e01, 0.49172745, 2.247409e-04, -3.628114e01, 1.118600e-03],
    [4.561651e-06, 1.243609e-03, 0.08311972, 3.771681e-05, 4.707313e-02, -6.641175e00],
]


@pytest.mark.parametrize(("family", "points"), [("PH", POINTS), ("DPH", COUNTS)])
def test_densities_match_the_reference(family, points):
    close(general(family).prob(points), FUNCTIONALS[family]["prob"], 1e-9)
    close(general(family).cdf(points), FUNCTIONALS[family]["cdf"], 1e-9)


@pytest.mark.parametrize("name", TRANSFORMS)
def test_transformed_densities_match_the_reference(name):
    expected = FUNCTIONALS["IPH"][name]
    given = expected["model"]
    transform = TRANSFORMS[name](*given["transform_parameters"])
    model = md.IPH(md.PH(given["alpha"], given["S"]), transform)
    close(model.prob(POINTS), expected["prob"], 1e-9)
    if transform.increasing:
        close(model.ph.cdf(transform.to_time(jnp.array(POINTS))), expected["cdf"], 1e-9)
    else:
        close(model.cdf(POINTS), model.ph.survival(transform.to_time(jnp.array(POINTS))))


def test_small_inputs_that_break_other_tools():
    model = exponential()
    close(model.survival([40, 0, -1, np.inf]), [np.exp(-40), 1, 1, 0])
    close(model.hazard([40, 0, 1e6, 1e12]), 1, 1e-14)
    close(model.quantile([1e-6] * 4), 1.0000005000003333e-6)
    close(model.log_prob([1e6, -1, np.inf, np.nan]), [-1e6, -np.inf, -np.inf, np.nan])
    rates = 1 + 1e-8 * np.arange(3)
    series = md.PH([1, 0, 0], rates[:, None] * np.asarray(erlang().S))
    close(series.survival([1.0] * 4), 0.9196986, 1e-8)


def test_an_atom_is_the_mass_at_zero():
    for family in ("PH", "DPH"):
        model, whole = with_atom(family), general(family)
        close(model.prob([0, -1, 1, 2]), [0.3, 0, *0.7 * whole.prob([1, 2, 1, 2])[:2]])
        close(model.cdf([0, -1, 2, np.inf]), [0.3, 0, 0.3 + 0.7 * whole.cdf([2] * 4)[0], 1])


def test_functional_matches_closed_forms():
    y, F = np.array([0.1, 1.0, 7.0, 200.0]), md.functional
    ph, dph = erlang(2.0), geometric(0.25)
    cases = [
        ("ph", (ph.alpha, ph.S, y), stats.gamma(3, scale=0.5)),
        ("dph", (dph.alpha, dph.S, np.ceil(y)), stats.geom(0.25)),
        (
            "iph",
            (ph.alpha, ph.S, md.transforms.Weibull(0.5), y),
            stats.gengamma(3, 0.5, scale=0.25),
        ),
    ]
    for name, arguments, law in cases:
        density = law.logpmf if name == "dph" else law.logpdf
        close(getattr(F, f"{name}_log_prob")(*arguments), density(arguments[-1]))
        close(getattr(F, f"{name}_log_survival")(*arguments), law.logsf(arguments[-1]))
        close(getattr(F, f"{name}_log_cdf")(*arguments), law.logcdf(arguments[-1]), atol=1e-15)
    with pytest.raises(ValueError, match="cannot be negative"):
        F.ph_log_prob([2, -1], -np.eye(2), 1.0)


@pytest.mark.parametrize(
    ("family", "alpha", "S", "message"),
    [
        (md.PH, [2, -1], -np.eye(2), r"alpha\[1\] is -1"),
        (md.PH, [0.7, 0.7], -np.eye(2), "sum of alpha is 1.4"),
        (md.PH, [np.nan, 0], -np.eye(2), "finite"),
        (md.PH, [1], -np.eye(2), "each of 2 phases"),
        (md.PH, [1, 0], -np.ones((2, 3)), "square"),
        (md.PH, [1, 0], [[-1, -1], [0, -1]], r"S\[0, 1\] is -1"),
        (md.PH, [1, 0], [[-1, 0], [0, 1]], "diagonal must be negative"),
        (md.PH, [1, 0], [[-1, 2], [0, -1]], "cannot exceed 0"),
        (md.PH, [1, 0], [[-1, 1], [1, -1]], "never absorbed"),
        (md.PH, np.full((3, 1), 1), -np.ones((2, 1, 1)), "do not broadcast"),
        (md.DPH, [1, 0], [[0.5, 0.6], [0, 0]], "cannot exceed 1"),
        (md.DPH, [1, 0], [[0.5, -0.1], [0, 0]], "cannot be negative"),
        (md.DPH, [1, 0], [[0.5, 0.2], [0, 1]], r"never absorbed from row S\[1\]"),
    ],
)
def test_invalid_parameters_are_refused(family, alpha, S, message):
    with pytest.raises(ValueError, match=message):
        family(alpha, S)


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: md.PH.init(3, "cox"), ValueError, "hyperexponential"),
        (lambda: md.PH.init(0), ValueError, "at least 1"),
        (lambda: md.PH.init(2.5), TypeError, "whole number"),
        (lambda: md.PH.init(5000), ValueError, "5,000 phases"),
        (lambda: md.PH.init(2, key="one"), TypeError, "key must be"),
        (lambda: md.PH([1], [[-1]], expm="taylor"), ValueError, "uniformization"),
        (lambda: md.PH(["a"], [[-1]]), TypeError, r"alpha\[0\] is text"),
        (lambda: md.PH.hyper_erlang([1, 2], rates=[1, 0]), ValueError, "positive"),
        (lambda: md.IPH(general("DPH"), md.transforms.Pareto()), TypeError, "md.PH"),
        (lambda: md.IPH(general(), "pareto"), TypeError, "Transform"),
        (lambda: md.IPH(with_atom(), md.transforms.GEV()), ValueError, "no atom"),
        (lambda: md.transforms.Weibull(0), ValueError, "beta is 0"),
        (lambda: md.transforms.GEV(xi=np.nan), ValueError, "finite"),
    ],
)
def test_other_bad_arguments_are_refused(build, error, message):
    with pytest.raises(error, match=message):
        build()


def test_rounded_parameters_are_accepted():
    printed = md.PH(PRINTED_ALPHA, PRINTED_S)
    close(printed.S, PRINTED_S, 1e-6)
    single = md.PH(
        np.float32([0.1, 0.2, 0.7]), np.float32([[-0.3, 0.1, 0.2], [0.1, -1, 0], [0, 0, -1]])
    )
    assert single.exit_vector[0] == 0 and single.cdf([0.0] * 4)[0] == 0
    over = md.PH([0.333334, 0.333334, 0.333333], [[-1, 0.333334, 0.666667], [0, -1, 0], [0, 0, -1]])
    assert over.exit_vector[0] == 0
    close(over.alpha.sum(), 1, 1e-15)


@pytest.mark.parametrize("family", [md.PH, md.DPH])
@pytest.mark.parametrize(
    ("structure", "starts", "moves", "exits"),
    [
        ("general", [1, 1, 1], 1 - np.eye(3), [1, 1, 1]),
        ("hyperexponential", [1, 1, 1], np.zeros((3, 3)), [1, 1, 1]),
        ("gerlang", [1, 0, 0], np.eye(3, k=1), [0, 0, 1]),
        ("erlang", [1, 0, 0], np.eye(3, k=1), [0, 0, 1]),
        ("coxian", [1, 0, 0], np.eye(3, k=1), [1, 1, 1]),
        ("gcoxian", [1, 1, 1], np.eye(3, k=1), [1, 1, 1]),
    ],
)
def test_structures(family, structure, starts, moves, exits):
    keys = None, jax.random.key(1), jax.random.PRNGKey(2), 3
    models = [family.init(3, structure, key=key) for key in keys]
    for model in models:
        close(model.alpha > 0, starts)
        close(model.S * (1 - np.eye(3)) > 0, moves)
        close(model.exit_vector > 0, exits)
        assert len(set(np.diag(model.S).tolist())) == (1 if structure == "erlang" else 3)
    assert len({float(model.S[0, 0]) for model in models}) == 4
    close(family.init(3, structure).S, models[0].S, 0)


def test_hyper_erlang():
    model = md.PH.hyper_erlang([1, 2], [0.25, 0.75], [1.0, 3.0])
    expected = 0.25 * stats.expon.pdf(POINTS) + 0.75 * stats.gamma.pdf(POINTS, 2, scale=1 / 3)
    close(model.prob(POINTS), expected)


@pytest.mark.parametrize(
    "transform",
    [family() for family in TRANSFORMS.values()]
    + [md.transforms.GEV(1, 2, x) for x in (0.3, -0.3)],
    ids=lambda transform: type(transform).__name__,
)
def test_transforms_agree_with_what_the_base_class_derives(transform):
    base, times = md.transforms.Transform, jnp.array([1e-3, 0.5, 3.0, 30.0])

    @jax.jit
    def both(transform):
        y = transform.from_time(times)
        own = y, transform.log_intensity(y), times
        return own, (
            base.from_time(transform, times),
            base.log_intensity(transform, y),
            transform.to_time(y),
        )

    close(*both(transform), atol=1e-13)


def test_a_bound_method_goes_into_jit():
    model = md.IPH(md.PH([1.0], [[-2.0]]), md.transforms.Weibull(2.0))
    assert jax.jit(model.log_prob)(3.0) == pytest.approx(np.log(12) - 18)
    assert jax.jit(model.transform.to_time)(3.0) == pytest.approx(9)


def test_a_transform_prints_its_values():
    assert repr(md.transforms.GEV(1.0, 2.0, -0.5)) == "GEV(mu=1.0, sigma=2.0, xi=-0.5)"
