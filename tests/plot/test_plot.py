"""What the plots draw, read back from the axes and compared with closed forms and lifelines."""

import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest
from lifelines import KaplanMeierFitter
from matplotlib import pyplot
from scipy import optimize, stats
from support import ROOT

import mdjax as md
from mdjax.plot.empirical import estimate

RATE_2 = md.PH([1.0], [[-2.0]])
GEOMETRIC = md.DPH([0.8], [[0.5]])
INF = np.inf


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def curve(ax, label="model"):
    ax.figure.canvas.draw()
    return next(line for line in ax.lines if line.get_label().startswith(label)).get_xydata().T


def bars(ax):
    return np.array([(bar.get_x(), bar.get_width(), bar.get_height()) for bar in ax.patches]).T


def legend(ax):
    return " ".join(ax.get_legend_handles_labels()[1])


def test_kaplan_meier_with_weights_ties_and_late_entry():
    rng = np.random.default_rng(0)
    entry = rng.integers(0, 5, 300).astype(float)
    y, seen = entry + rng.integers(1, 9, 300), rng.random(300) < 0.7
    weights = rng.integers(1, 4, 300)
    found = estimate(y, np.where(seen, y, INF), entry, weights.astype(float), 0)
    expected = KaplanMeierFitter().fit(y, seen, entry=entry, weights=weights)
    times = np.arange(0.5, 13, 0.5)
    np.testing.assert_allclose(found.above(times), expected.predict(times), atol=1e-12)


@pytest.mark.parametrize("late", [False, True])
def test_turnbull_reaches_the_maximum_likelihood(late):
    rng = np.random.default_rng(1)
    lower = rng.integers(0, 6, 80).astype(float)
    upper = lower + rng.choice([0, 1, 2, 3, INF], 80)
    entry = np.where(late & (rng.random(80) < 0.5), lower - 1, -INF)
    points = np.arange(0, 10, 0.5)
    inside = (points > lower[:, None]) & (points <= upper[:, None]) | (
        (points == lower[:, None]) & (points == upper[:, None])
    )

    def loss(mass):
        return -np.log(inside @ mass / ((points > entry[:, None]) @ mass)).sum()

    best = optimize.minimize(loss, np.ones(20), bounds=[(1e-12, None)] * 20).fun
    above = estimate(lower, upper, entry, np.ones(80), 0).above(points[:-1])
    assert loss(-np.diff([1, *above, 0])) == pytest.approx(best, abs=1e-3)


def test_curves_of_a_model_alone():
    y, height = curve(md.plot.density(RATE_2))
    np.testing.assert_allclose(height, 2 * np.exp(-2 * y))
    assert y[-1] == pytest.approx(np.log(1000) / 2, rel=1e-3)
    y, height = curve(md.plot.survival(RATE_2))
    np.testing.assert_allclose(height, np.exp(-2 * y))
    with jax.enable_x64(False):
        np.testing.assert_allclose(curve(md.plot.hazard(RATE_2))[1], 2, 1e-12)


def test_the_histogram_is_weighted_and_leaves_the_atom_out():
    y, weights = [0.0, 0.5, 1.5, 1.7, 9.0], [2, 4, 1, 3, 0]
    ax = md.plot.density(md.PH([0.75], [[-2.0]]), y, weights=weights, bins=[0, 1, 3])
    np.testing.assert_allclose(bars(ax), [[0, 1], [1, 2], [0.4, 0.2]])
    assert "at zero: 0.25\nin the data: 0.2" in legend(ax)
    assert curve(ax)[0].max() == 1.7 and curve(ax)[1].max() == pytest.approx(1.5, rel=0.01)


def test_grouped_data_keep_their_groups():
    rows = {"y": [0, 1, 2, 4], "upper": [1, 2, 4, INF], "weights": [50, 30, 10, 10]}
    np.testing.assert_allclose(bars(md.plot.density(RATE_2, **rows))[2], [0.5, 0.3, 0.05])
    expected, observed = md.plot.qq(RATE_2, **rows).lines[1].get_xydata().T
    np.testing.assert_allclose(expected, -np.log([0.5, 0.2, 0.1]) / 2, 1e-3)
    assert observed.tolist() == [1, 2, 4]


def test_truncation_conditions_the_model_too():
    rows = {"y": [3.0, 3.5, 4.0, 5.0], "entry": [3, 3, 3.2, 3], "censored": [0, 0, 1, 0]}
    ax = md.plot.survival(RATE_2, **rows)
    y, height = curve(ax)
    np.testing.assert_allclose(height, np.exp(-2 * (y - 3)))
    assert ax.get_ylabel() == "survival, given y > 3"
    assert np.interp([3.2, 4.5], *curve(ax, "Kaplan-Meier")) == pytest.approx([2 / 3, 4 / 9])


def test_hazard_of_the_data():
    y = stats.expon(scale=0.5).ppf((np.arange(5000) + 0.5) / 5000)
    rates = [segment[0, 1] for segment in md.plot.hazard(RATE_2, y).collections[0].get_segments()]
    assert len(rates) > 10
    np.testing.assert_allclose(rates, 2, 0.05)


def test_counts():
    rows = {"y": [0, 1, 2, 4], "weights": [2, 4, 3, 1]}
    ax = md.plot.density(GEOMETRIC, **rows)
    np.testing.assert_allclose(curve(ax), [range(5), [0.2, 0.4, 0.2, 0.1, 0.05]])
    np.testing.assert_allclose(bars(ax)[::2], [np.arange(5) - 0.5, [0.2, 0.4, 0.3, 0, 0.1]])
    np.testing.assert_allclose(curve(md.plot.hazard(GEOMETRIC))[1], 0.5)
    np.testing.assert_allclose(curve(md.plot.survival(GEOMETRIC))[1, :3], [0.8, 0.4, 0.2])
    # The middles of the steps are at the levels 1/8, 3/8, 5/8 and 7/8.
    points = md.plot.qq(GEOMETRIC, [0, 1, 3, 7], kind="quantile").lines[1].get_xydata()
    assert points.tolist() == [[0, 0], [1, 1], [2, 3], [3, 7]]


def test_a_table_of_counts_gets_a_residual_for_each_observation():
    weights = [200, 400, 200, 100, 50, 25, 12, 6, 3, 2]
    expected, observed = md.plot.qq(GEOMETRIC, range(10), weights=weights).lines[1].get_xydata().T
    assert len(observed) > 200 and np.abs(observed - expected)[np.abs(expected) < 1.5].max() < 0.15


def test_heavy_tails_get_log_axes_and_a_second_plot_keeps_them():
    y = stats.lomax(1.2).ppf((np.arange(2000) + 0.5) / 2000)
    pareto = md.IPH(md.PH([1.0], [[-1.2]]), md.transforms.Pareto())
    ax = md.plot.survival(pareto, y)
    limits = ax.get_ylim()
    assert md.plot.survival(RATE_2, ax=ax, label="light") is ax
    assert (ax.get_xscale(), ax.get_yscale(), ax.get_ylim()) == ("log", "log", limits)
    assert curve(ax, "light")[0, -1] == pytest.approx(y[-1])
    assert md.plot.density(pareto, y, log=False).get_xscale() == "linear"
    expected, observed = md.plot.qq(pareto, y).lines[1].get_xydata().T
    np.testing.assert_allclose(expected, observed, 2e-3)
    assert len(observed) <= 512 and observed[-1] == y[-1]


def test_negative_values_under_gev():
    model = md.IPH(md.PH([1.0], [[-1.0]]), md.transforms.GEV(-3.0, 2.0, 0.2))
    law = stats.genextreme(-0.2, -3, 2)
    y, height = curve(md.plot.survival(model))
    np.testing.assert_allclose(height, law.sf(y))
    np.testing.assert_allclose(y[[0, -1]], law.ppf([0.001, 0.999]), 1e-3)
    sample = law.ppf((np.arange(100) + 0.5) / 100)
    _, width, height = bars(md.plot.density(model, sample))
    assert width @ height == pytest.approx(1)


def test_margins_by_name():
    frame = {"a": [0.1, 0.4, 2.0], "$\\b$": [0.3, 0.2, 1.0]}
    ax = md.plot.survival(
        md.MPH([1.0], [[[-1.0]], [[-3.0]]]), list(frame), data=frame, margin="$\\b$"
    )
    y, height = curve(ax)
    np.testing.assert_allclose(height, np.exp(-3 * y))
    assert (ax.get_xlabel(), y[-1]) == ("$\\b$", 1.0)
    y, height = curve(md.plot.survival(md.MPHStar([1.0], [[-1.0]], [[1.0, 0.5]]), margin=1))
    np.testing.assert_allclose(height, np.exp(-2 * y))


def test_new_columns_are_matched_to_the_fit_by_name():
    frame = pd.DataFrame({"a": [0.5, 1.0, 1.5], "b": [50.0, 100.0, 150.0]})
    result = md.fit(md.MPH.init(1), frame, method="em")
    y, height = curve(md.plot.survival(result, frame[["b", "a"]], margin="a"))
    np.testing.assert_allclose(height, np.exp(-y), rtol=1e-6)
    assert y[-1] == 1.5


@pytest.mark.parametrize("survivors", [1e2, 1e9])
def test_survivors_do_not_loosen_the_tolerance_of_turnbull(survivors):
    lower, upper = np.array([0.0, 1, 0, 2]), np.array([1, 2, 2, INF])
    weights = np.array([1, 3, 96, survivors])
    found = estimate(lower, upper, np.full(4, -INF), weights, 0)
    # The wide intervals are shared out as the narrow ones are.
    np.testing.assert_allclose((found.before - found.survival) * weights.sum(), [25, 75], rtol=1e-4)


def test_a_batch_is_lines_or_a_band():
    rates = np.linspace(1, 2, 21)
    y, height = curve(md.plot.hazard(md.PH([1.0], -rates[:2, None, None])), "model [1]")
    np.testing.assert_allclose(height, 1.05)
    ax = md.plot.survival(md.PH([1.0], -rates[:, None, None]))
    y, height = curve(ax)
    np.testing.assert_allclose(height, np.exp(-1.5 * y))
    assert len(ax.lines) == len(ax.collections) == 1


def test_a_regression_result():
    # Its rates are 1 / 2 for the rows (1, 3) of kind a, and 1 / 6 for the rows (4, 8) of kind b.
    result = md.load(ROOT / "tests" / "saved" / "v1" / "result-regression.json")
    y, height = curve(md.plot.survival(result))
    np.testing.assert_allclose(height, (np.exp(-y / 2) + np.exp(-y / 6)) / 2, 1e-4)
    new = {"y": [2.0, 1.0, 5.0, 7.0], "kind": ["b", "b", "a", "b"]}
    y, height = curve(md.plot.survival(result, "y", data=new))
    np.testing.assert_allclose(height, (np.exp(-y / 2) + 3 * np.exp(-y / 6)) / 4, 1e-4)
    # Truncated rows stand for the hidden ones too: here each law is conditioned on its own.
    y, height = curve(md.plot.survival(result, "y", data=new, entry=0.5))
    shifted = np.exp(-(y - 0.5) / 2) + 3 * np.exp(-(y - 0.5) / 6)
    np.testing.assert_allclose(height, shifted / 4, 1e-4)
    observed = md.plot.qq(result).lines[1].get_ydata()
    residuals = stats.norm.isf(np.exp(-np.array([1 / 2, 2 / 3, 4 / 3, 3 / 2])))
    np.testing.assert_allclose(observed, residuals, 1e-3)
    np.testing.assert_array_equal(md.plot.trace(result).lines[0].get_ydata(), result.trace)
    assert md.plot.trace(result, log=True).get_yscale() == "log"
    with pytest.raises(ValueError, match="not as a formula"):
        md.plot.density(result, "y ~ kind", data=new)
    frame = pd.DataFrame(new)
    with pytest.raises(ValueError, match="different order"):
        md.plot.density(result, frame.y[::-1], covariates=frame[["kind"]])


def test_the_diagram_shows_every_way_that_matters():
    ax = md.plot.phases(md.PH([0.7, 0.2], [[-4.0, 3.0], [1e-9, -0.5]]))
    ax.figure.canvas.draw()
    texts = {"0", "mean 0.25", "0.7", "3", "1", "mean 2", "0.2", "0.5"}
    assert {text.get_text() for text in ax.texts} == texts
    assert len(ax.patches) == 2 + 5
    assert ax.get_legend().get_title().get_text().startswith("atom at zero: 0.1; chances below")
    gated = md.plot.phases(md.MixtureOfExperts(md.MDPH.init(3)), margin=1)
    assert [text.get_text() for text in gated.texts].count("gate") == 3
    assert len(gated.patches) == 3 + 3 + 6 + 3


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: md.plot.density([1.0, 2.0]), TypeError, "FitResult or an mdjax model"),
        (lambda: md.plot.density(RATE_2, margin=1), ValueError, "margin is 1"),
        (lambda: md.plot.density(RATE_2, [1.0], bins=[2, 1]), ValueError, "rising order"),
        (
            lambda: md.plot.density(RATE_2, [1.0], bins=np.arange(2, dtype="m8[D]")),
            TypeError,
            "unit",
        ),
        (lambda: md.plot.density(RATE_2, [1.0], colour="red"), TypeError, "unknown keyword"),
        (lambda: md.plot.density(RATE_2, weights=[1.0]), TypeError, "needs y"),
        (lambda: md.plot.density(RATE_2, [-1.0]), ValueError, "negative"),
        (lambda: md.plot.density(RATE_2, ax=np.zeros(2)), TypeError, "one Matplotlib Axes"),
        (lambda: md.plot.survival(RATE_2, [1.0], censored=[1]), ValueError, "right-censored"),
        (lambda: md.plot.hazard(md.ProportionalIntensities(RATE_2)), ValueError, "given"),
        (lambda: md.plot.qq(RATE_2), ValueError, "needs data"),
        (lambda: md.plot.qq(RATE_2, [1.0], kind="pp"), ValueError, "quantile, normal"),
        (lambda: md.plot.trace(RATE_2), TypeError, "only a FitResult"),
        (lambda: md.plot.phases(md.PH.init(21)), ValueError, "at most 20"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.parametrize("y", [[2.0], [2.0, 2.0], [0.0, 0.0], [0.0, 1e-20, 1e20]])
@pytest.mark.parametrize("name", ["density", "survival", "hazard", "qq"])
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_awkward_data_still_give_finite_axes(name, y):
    ax = getattr(md.plot, name)(md.PH([0.5], [[-2.0]]), y)
    assert np.isfinite([ax.get_xlim(), ax.get_ylim()]).all()


def test_matplotlib_is_needed_only_to_draw():
    script = (
        "import sys; sys.modules['matplotlib'] = None; import mdjax as md\n"
        "try: md.plot.density(md.PH([1.0], [[-1.0]]))\n"
        "except ImportError as error: print(error)"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert "mdjax[plot]" in run.stdout


def band(ax, k=0):
    """The points of a band, with its lower and upper edges."""
    points = ax.collections[k].get_paths()[0].vertices
    edges = pd.Series(points[:, 1]).groupby(points[:, 0]).agg(["min", "max"])
    return edges.index.to_numpy(), edges["min"].to_numpy(), edges["max"].to_numpy()


def test_a_band_is_conditional_on_entry_like_its_curve():
    result = md.fit(md.PH.init(1), [3.0, 4.0, 5.0, 8.0], entry=2.0, method="em")
    y, lower, upper = (x[1:] for x in band(md.plot.survival(result, band=0.9)))
    hazard = (y - 2) / 3
    reach = stats.norm.ppf(0.95) / 2 * hazard / -np.expm1(-hazard)
    odds = np.expm1(hazard) * np.exp([reach, -reach])
    np.testing.assert_allclose([lower, upper], 1 / (1 + odds), rtol=1e-4)


def test_curves_for_chosen_covariates():
    frame = {"y": [1.0, 3.0, 4.0, 8.0], "kind": ["$a$", "$a$", "b", "b"]}
    start = md.ProportionalIntensities(md.PH.init(1))
    result = md.fit(start, "y ~ kind", data=frame, method="lbfgs")
    ax = md.plot.hazard(result, at={"kind": ["b", "$a$"]}, band=True)
    ax.figure.canvas.draw()
    assert legend(ax).split() == [r"kind", r"=", r"b", r"kind", r"=", r"\$a\$", r"95%", r"interval"]
    reach = np.exp(stats.norm.ppf(0.975) / np.sqrt(2))
    for k, rate in enumerate([1 / 6, 1 / 2]):
        np.testing.assert_allclose(ax.lines[k].get_ydata(), rate, rtol=1e-3)
        np.testing.assert_allclose(band(ax, k)[2], rate * reach, rtol=1e-3)
    with pytest.raises(TypeError, match="need a FitResult"):
        md.plot.survival(RATE_2, band=True)
    with pytest.raises(ValueError, match="at most 10"):
        md.plot.survival(result, at={"kind": ["b"] * 11})
