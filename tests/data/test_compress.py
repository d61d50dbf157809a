"""Compressed points against the rows themselves, under laws that SciPy evaluates."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import mdjax as md
from mdjax.data import Observations, merge_ties, observe
from mdjax.data.compression.gauss import gauss_rules
from mdjax.data.compression.points import Compression
from mdjax.parameters.support import Support

N = 40_000


def total(law, y, weights=1.0, censored=None, upper=None, entry=None, covariates=None, offset=0):
    """The log-likelihood of a scale regression with an atom of 0.1 at zero."""
    score = offset if covariates is None else offset + covariates @ [0.5, -1.0]
    scale = np.exp(score)
    if upper is None:
        upper = y if censored is None else np.where(censored, np.inf, y)
    with np.errstate(all="ignore"):
        exact = np.where(y == 0, np.log(0.1), law.logpdf(y / scale) - score)
        terms = np.where(upper > y, np.log(law.sf(y / scale) - law.sf(upper / scale)), exact)
    return np.sum(weights * (terms - (0 if entry is None else law.logsf(entry / scale))))


def test_a_rule_is_that_of_legendre_on_even_points():
    u = (np.arange(100_000) + 0.5) / 50_000 - 1
    nodes, weights = gauss_rules(u, np.full(len(u), 2e-5), np.array([0]), np.array([len(u)]))
    np.testing.assert_allclose([nodes[0], weights[0]], special.roots_legendre(8), atol=1e-8)


def test_rules_keep_the_moments_of_each_panel_however_few_its_values():
    rng = np.random.default_rng(0)
    u = np.concatenate([rng.normal(size=20_000), np.ones(30), rng.integers(0, 3, 50), [1, 2]])
    w, edges = rng.lognormal(0, 3, len(u)), np.array([0, 20_000, 20_030, 20_080, 20_082])
    nodes, weights = gauss_rules(u, w, edges[:-1], edges[1:])
    assert (weights >= 0).all()
    for k in range(16):
        expected = np.add.reduceat(w * u**k, edges[:-1])
        np.testing.assert_allclose((weights * nodes**k).sum(1), expected, rtol=1e-9)


MIXTURES = {
    "heavy tail": [stats.lomax(0.7, scale=1e9)],
    "stiff": [stats.expon(scale=1e-7), stats.gamma(5), stats.gamma(20, scale=1e4)],
    "narrow modes": [stats.weibull_min(10), stats.weibull_min(10, scale=2)],
    "narrow and far from zero": [stats.norm(1000, 0.1), stats.norm(1000.5, 0.1)],
    "a spike on a wide law": [stats.norm(3, 0.01), *[stats.gamma(1.5)] * 4],
    "either sign": [stats.t(3), stats.norm(4, 0.2)],
}


@pytest.mark.parametrize("laws", MIXTURES.values(), ids=MIXTURES)
def test_the_points_have_the_likelihood_of_the_rows(laws):
    rng = np.random.default_rng(1)
    y = np.concatenate([law.rvs(N, random_state=rng) for law in laws])

    def found(y, weights=1.0):
        return np.sum(weights * special.logsumexp([law.logpdf(y) for law in laws], 0))

    points, more, expected = md.compress(y), md.compress(y, size=1000), found(y)
    assert len(points["y"]) <= 352 < len(more["y"]) <= 1000
    assert (points["y"][0], points["y"][-1]) == (y.min(), y.max())
    assert found(**points) == pytest.approx(expected, abs=1e-2)
    assert found(**more) == pytest.approx(expected, abs=1e-6)


def rows_of(kind):
    rng = np.random.default_rng(2)
    y, some = rng.gamma(2.0, size=N), rng.random(N) < 0.3
    few, entry = np.arange(N) < 100, rng.uniform(0, 2, N)
    cells = {"covariates": rng.integers(0, 2, (N, 2)) * 1.0, "offset": rng.choice([0, 0.3], N)}
    return {
        "weights": {"y": y, "weights": rng.lognormal(0, 2, N) * some},
        "zeros and a tie": {"y": np.where(some, 0, np.minimum(y, 4))},
        "censored": {"y": y, "censored": some},
        "current status": {"y": y * some, "upper": np.where(some, np.inf, y)},
        "some intervals": {"y": y, "upper": y + few * entry},
        "deductibles": {"y": y + np.floor(entry), "entry": np.floor(entry)},
        "late entry": {"y": y + entry, "entry": entry, "weights": rng.random(N)},
        "short stays": {"y": y / 100 + entry, "entry": entry, "censored": some},
        "cells": {"y": y, **cells},
        "all": {
            "y": y + entry,
            "entry": np.where(some, entry, -np.inf),
            "upper": np.where(few, y + 3, np.where(rng.random(N) < 0.2, np.inf, y + entry)),
            **cells,
        },
    }[kind]


SMALL = ["weights", "zeros and a tie", "censored", "current status", "some intervals", "late entry"]


@pytest.mark.parametrize("kind", [*SMALL, "deductibles", "short stays", "cells", "all"])
def test_every_kind_of_row(kind):
    rows = rows_of(kind)
    points = md.compress(**rows)
    assert len(points["y"]) <= (352 if kind in SMALL else N / 10)
    assert (points["y"] >= points.get("entry", 0)).all() and (points["weights"] > 0).all()
    for law in (stats.gamma(2.0), stats.lognorm(0.7), stats.weibull_min(1.5, scale=3)):
        assert total(law, **points) == pytest.approx(total(law, **rows), abs=1e-5)


@pytest.mark.parametrize("kind", ["weights", "zeros and a tie", "censored", "current status"])
def test_points_are_thinned_to_fewer_points(kind):
    rows = rows_of(kind)
    points = observe(Support(False), atom=True, **md.compress(**rows, size=240))
    fewer = Compression.of(merge_ties(points), False, 120, even=True).points
    assert len(fewer.y) <= 120 < len(points.y)
    fewer = fewer._replace(y=np.maximum(fewer.y, 0))
    found = total(stats.lognorm(0.7), fewer.y, fewer.weights, fewer.censored, fewer.upper)
    assert found == pytest.approx(total(stats.lognorm(0.7), **rows), abs=1e-4)


@pytest.mark.parametrize("name", ["covariates", "offset", "upper"])
def test_rows_with_none_like_them_stay_as_they_are(name):
    y = np.sort(np.random.default_rng(3).gamma(2.0, size=2000))
    points = md.compress(y, **{name: y**2 + y})
    np.testing.assert_array_equal([points["y"], points[name].ravel()], [y, y**2 + y])


def test_whole_numbers_stay_whole_unless_they_are_no_counts():
    y = np.ceil(np.random.default_rng(4).gamma(2.0, 1000, N))
    points = md.compress(y)
    np.testing.assert_array_equal(
        [points["y"], points["weights"]], np.unique(y, return_counts=True)
    )
    points, law = md.compress(y, counts=False), stats.gamma(2.0, scale=1000)
    assert len(points["y"]) <= 352
    assert total(law, **points) == pytest.approx(total(law, y), abs=1e-6)


def test_a_formula_gives_keywords_for_the_likelihood():
    rng = np.random.default_rng(5)
    frame = pd.DataFrame({"paid": rng.gamma(2.0, size=N), "kind": rng.choice(["a", "b"], N)})
    frame["open"] = rng.random(N) < 0.2
    points = md.compress("paid ~ kind", data=frame, censored="open")
    model = md.ScaleRegression(md.PH([1.0], [[-1.0]]), [0.7])
    score = 0.7 * (frame.kind == "b")
    expected = -(frame.paid * np.exp(-score) + score * ~frame.open).sum()
    assert md.log_likelihood(model, **points) == pytest.approx(expected, rel=1e-11)
    with pytest.raises(ValueError, match="parts of a formula"):
        md.compress("paid ~ kind | open", data=frame)


def test_bad_input_is_refused():
    with pytest.raises(ValueError, match="size"):
        md.compress([1.5], size=0)
    with pytest.raises(ValueError, match="row 1"):
        md.compress([1.5, np.nan])
    with pytest.raises(ValueError, match="one variable"):
        md.compress(np.ones((5, 2)))
    with pytest.raises(TypeError, match="cannot run under jit"):
        jax.jit(md.compress)(np.ones(3))


def test_ties_among_many_distinct_values_are_merged_in_order():
    rng = np.random.default_rng(6)
    y, x = rng.integers(1, N, N) / 7, rng.integers(0, 2, (N, 2)) * 1.0
    merged = merge_ties(Observations(y, None, None, None, np.ones(N), x))
    rows, counts = np.unique(np.column_stack([y, x]), axis=0, return_counts=True)
    np.testing.assert_array_equal(np.column_stack([merged.y, merged.covariates]), rows)
    np.testing.assert_array_equal(merged.weights, counts)
