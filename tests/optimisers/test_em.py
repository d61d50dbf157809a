"""EM: the reference steps, and a likelihood that never falls."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.linalg import expm
from support import reference

import mdjax as md

STEPS = reference("em_steps")
T = md.transforms


def case(name):
    given = STEPS[name]
    model = (md.DPH if name == "DPH" else md.PH)(**given["start"])
    if "weights" not in given:
        return model, np.array(given["y"]), {}
    exact, bounds = given["y"], given["right_censored"]
    weights = np.append(given["weights"], np.ones(len(bounds)))
    censored = np.arange(len(weights)) >= len(exact)
    return model, np.append(exact, bounds), {"weights": weights, "censored": censored}


def assert_follows(model, expected):
    np.testing.assert_allclose(model.alpha, expected["alpha"], rtol=1e-9)
    np.testing.assert_allclose(model.S, expected["S"], rtol=1e-9)


@pytest.mark.parametrize("name", ["PH", "PH_weighted_censored", "DPH"])
def test_fit_and_em_step_follow_the_reference(name):
    model, y, extras = case(name)
    stepped = model
    for step in range(1, 21):
        stepped = md.em_step(stepped, y, **extras)
        if step in (1, 20):
            result = md.fit(model, y, **extras, method="em", tol=0, max_steps=step)
            assert result.steps == step
            assert_follows(result.model, STEPS[name][f"after_{step}"])
            assert_follows(stepped, STEPS[name][f"after_{step}"])


def test_em_step_runs_under_jit_scan_and_vmap():
    model, y, _ = case("PH")

    def run(scale):
        start = md.PH(model.alpha, model.S / scale)
        return jax.lax.scan(lambda m, _: (md.em_step(m, y * scale), None), start, length=20)[0]

    scales = np.array([1.0, 1e7])
    found = jax.jit(jax.vmap(run))(scales)
    for alpha, S, scale in zip(found.alpha, found.S, scales, strict=True):
        assert_follows(md.PH(alpha, S * scale), STEPS["PH"]["after_20"])


def test_em_step_has_a_gradient_where_a_phase_is_never_visited():
    def rate(y):
        return -md.em_step(md.PH([1.0, 0.0], np.diag([-1.0, -2.0])), y).S[0, 0]

    # The step gives n / sum(y).
    np.testing.assert_allclose(jax.grad(rate)(np.array([1.0, 3.0])), -2 / 16, rtol=1e-12)


def test_em_step_refuses_a_row_of_no_probability():
    model, y, _ = case("DPH")
    with pytest.raises(ValueError, match="no probability"):
        md.em_step(md.DPH(model.alpha, np.eye(3, k=1)), y + 3)


class Root(T.Transform):
    shift: float = 1.0
    positive = ("shift",)

    def to_time(self, y):
        return y / (jnp.sqrt(y + self.shift) + jnp.sqrt(self.shift))


def sample(kinds):
    """Weighted rows, with the kinds of incompleteness named."""
    rng = np.random.default_rng(1)
    y = rng.gamma(2.0, 1.0, 120)
    extras = {"weights": rng.uniform(0.5, 2, 120)}
    if "right" in kinds:
        extras["censored"] = np.arange(120) % 4 == 0
    if "intervals" in kinds:
        extras["upper"] = y + np.resize([0, 0, np.inf, 0.7, 0], 120)
        y = np.where(np.arange(120) % 5 == 4, -np.inf, y)
    if "entry" in kinds:
        extras["entry"] = y * np.resize([0.2, 0.5, 0.9], 120)
    return y, extras


def ridge(model):
    return 3 * jnp.sum(model.S**2)


@pytest.mark.parametrize(
    ("transform", "kinds", "penalty"),
    [
        (T.Pareto(), "right", None),
        (T.Lognormal(), "right", None),
        (T.Loglogistic(), "", ridge),
        (T.Gompertz(0.1), "", None),
        (T.GEV(1.0), "intervals entry", None),
        (Root(), "", None),
    ],
    ids=lambda x: type(x).__name__ if isinstance(x, T.Transform) else None,
)
def test_em_never_lowers_the_objective(transform, kinds, penalty):
    y, extras = sample(kinds)
    start = md.IPH(md.PH.init(2), transform)
    result = md.fit(start, y, **extras, penalty=penalty, method="em", tol=0, max_steps=40)
    assert np.diff(result.trace).min() > -1e-10
    assert result.trace[-1] > result.trace[1] > result.trace[0]
    assert result.log_likelihood == pytest.approx(textbook(result.model, y, **extras), rel=1e-10)
    cost = 0 if penalty is None else float(penalty(result.model))
    assert result.trace[-1] == pytest.approx(result.log_likelihood - cost, rel=1e-10)


def textbook(model, y, weights, censored=False, upper=None, entry=None):
    """The log-likelihood from SciPy's matrix exponential and differences of the CDF."""
    alpha, S, transform = np.array(model.alpha), np.array(model.S), model.transform

    def laws(points):
        times = transform.to_time(np.where(np.isfinite(points), points, 1.0))
        return alpha @ expm(S * np.array(times)[:, None, None])

    def above(points):
        alive = laws(points).sum(1)
        return np.where(
            np.isfinite(points), alive if transform.increasing else 1 - alive, points < 0
        )

    upper = np.where(censored, np.inf, y) if upper is None else upper
    density = laws(y) @ -S.sum(1) * np.exp(transform.log_intensity(np.maximum(y, 1e-9)))
    terms = np.where(upper == y, density, above(y) - above(upper))
    return weights @ np.log(terms / (1 if entry is None else above(entry)))


def test_em_step_with_a_transform_climbs_under_scan():
    y = sample("")[0][:60]
    start = md.IPH(md.PH([1.0], [[-1.0]]), T.Weibull(1.0))
    fitted, _ = jax.lax.scan(lambda m, _: (md.em_step(m, y), None), start, length=30)
    shape, _, scale = stats.weibull_min.fit(y, floc=0)
    assert fitted.transform.beta == pytest.approx(shape, rel=1e-4)
    assert -fitted.S[0, 0] == pytest.approx(scale**-shape, rel=1e-3)
