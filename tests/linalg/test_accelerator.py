"""The accelerator's layout, run on the CPU, and the size of its programs."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact import METHODS, error, exact_derivatives, padded
from families import ALPHA, FAST, build, observed, textbook_total
from scipy import stats
from support import reference

import mdjax as md
from mdjax.linalg import layout
from mdjax.linalg.tables.segments import add_into


@pytest.fixture
def accelerator():
    with layout.forced(True):
        yield


@pytest.mark.parametrize(("n", "entries"), [(1, 4), (70, 256), (5003, 7)])
def test_sums_into_a_table(accelerator, n, entries):
    rng = np.random.default_rng(n)
    add = jax.jit(lambda table, index, rows: add_into(table, index, jnp.sin, rows))
    for index in (rng.integers(entries, size=n), np.full(n, entries - 1), np.zeros(n, int)):
        table, rows = rng.normal(size=(entries, 3)), rng.normal(size=(n, 3))
        found = add(table.copy(), index.astype(np.int32), rows)
        np.add.at(table, index, np.sin(rows))
        np.testing.assert_allclose(found, table, atol=1e-10)


def test_hard_cases(accelerator):
    for case in reference("hard_cases"):
        model, y = md.PH(*padded(case["alpha"], case["S"], 30)), case["y"]
        for name in METHODS[:2]:
            assert error(getattr(model, name)(np.resize(y, 72))[: len(y)], case[name]) < 1e-11


def test_derivatives_in_the_table_in_panels_and_by_squaring(accelerator):
    alpha, S = np.array([0.5, 0, 0.5]), np.array([[-3.0, 1, 0], [0, -0.5, 0.25], [0, 0, -1]])
    direction = tuple(np.random.default_rng(0).normal(size=np.shape(x)) for x in (alpha, S, 0))

    @jax.jit
    def slope(y, others):
        def density(x):
            return md.PH(*x[:2]).log_prob(others.at[7].set(x[2]))[7]

        gradient = jax.grad(density)((alpha, S, y))
        return sum(jnp.sum(g * d) for g, d in zip(gradient, direction, strict=True))

    near, far = np.linspace(0.1, 5, 3000), np.geomspace(300, 1e4, 3000)
    for y, others in ((0.01, near), (20.0, near), (900.0, near), (900.0, far)):
        wanted = exact_derivatives(alpha, S, y, direction)[0, 0]
        assert slope(y, others) == pytest.approx(wanted, rel=1e-7)


@pytest.mark.parametrize("name", ["MPH", "MDPH"])
def test_gradients_of_censored_margins(accelerator, name):
    rows = observed(np.random.default_rng(0).integers(1, 9, (100, 2)).astype(float))
    vector, restore = md.to_unconstrained(build(name))
    value, gradient = jax.jit(jax.value_and_grad(lambda x: md.log_likelihood(restore(x), **rows)))(
        vector
    )
    step = 1e-5 * np.random.default_rng(1).normal(size=len(vector))
    low, middle, high = (textbook_total(restore(vector + k * step), rows) for k in (-1, 0, 1))
    assert value == pytest.approx(middle, rel=1e-12)
    assert gradient @ step == pytest.approx((high - low) / 2, rel=1e-6)


@pytest.mark.parametrize("name", ["PH", "DPH"])
def test_em_follows_the_reference(accelerator, name):
    given = reference("em_steps")[name]
    # Repeated rows change no step, and make enough of them for the table.
    model, y = getattr(md, name)(**given["start"]), np.tile(given["y"], 3)
    for _ in range(20):
        model = md.em_step(model, y)
    np.testing.assert_allclose(model.S, given["after_20"]["S"], rtol=1e-9)


def test_a_fit(accelerator):
    y = np.random.default_rng(0).gamma(2.0, 3e6, 500)
    result = md.fit(md.PH.init(2, "erlang"), y, method="lbfgs", compress=False)
    best = stats.gamma(2, scale=y.mean() / 2).logpdf(y).sum()
    assert result.log_likelihood == pytest.approx(best, rel=1e-10)


@pytest.mark.parametrize("gated", [False, True], ids=["plain", "experts"])
def test_the_program_for_cuda_does_not_grow_with_the_rows(gated):
    """The layout is not forced here: it must follow from the platform of the lowering."""
    model = md.PH(ALPHA, FAST)
    model = md.MixtureOfExperts(model, np.zeros((1, 2))) if gated else model

    def operations(n):
        y, x = jax.ShapeDtypeStruct((n,), float), jax.ShapeDtypeStruct((n, 1), float)
        both = jax.value_and_grad(lambda m, y, x: md.log_likelihood(m, y, covariates=x))
        traced = jax.jit(both).trace(model, y, x if gated else None)
        text = traced.lower(lowering_platforms=("cuda",)).as_text()
        # One function takes all the rows at once, so no loop goes over chunks or blocks of them.
        assert re.search(rf"stablehlo\.sort.*?tensor<{n}xi32>", text, re.S)
        return len(re.findall(r"stablehlo\.while", text)), len(re.findall(r"stablehlo\.", text))

    small, large = operations(200_000), operations(3_000_000)
    assert large[0] == small[0] and large[1] <= 1.02 * small[1]
