"""NumPy gives what the compiler gives. The compiler is the reference throughout."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special
from support import compilations

import mdjax as md
from mdjax._arrays import compiled, steady
from mdjax._programs.interpreter import Unsuited, interpret, plain_jaxpr, translate

EDGES = np.array([0, -0.0, 0.5, -0.5, 1, 1.5, 2.5, -2.5, 30, 1e30, -1e30, np.inf, -np.inf, np.nan])
WHOLE = np.array([0, 1, -1, 7, -7, 2, 31, 2**31 - 1, -(2**31) + 1], np.int32)
RNG = np.random.default_rng(0)
CUBE = RNG.normal(size=(3, 4, 5))
PLACES = np.array([[0, 2], [-1, 9], [2, 2], [-8, 1]], np.int32)


def agree(function, *xs):
    traced = jax.jit(lambda *xs: jax.tree.leaves(function(*xs))).trace(*xs)
    script = pickle.loads(pickle.dumps(translate(plain_jaxpr(traced))))
    before = [x.copy() for x in xs]
    found = interpret(script, xs, np.inf)[0]
    for k, (x, expected) in enumerate(zip(found, traced.lower().compile()(*xs), strict=True)):
        assert (np.shape(x), x.dtype) == (expected.shape, expected.dtype), k
        tolerance = 1e-5 if x.dtype == np.float32 else 1e-13
        np.testing.assert_allclose(x, expected, rtol=tolerance, atol=0, err_msg=f"result {k}")
    for x, copy in zip(xs, before, strict=True):
        np.testing.assert_array_equal(x, copy)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_arithmetic_on_the_edges_of_the_floats(dtype):
    def function(x):
        a, b = jnp.broadcast_arrays(x[:, None], x)
        one = "abs ceil exp expm1 floor is_finite log log1p logistic neg round rsqrt sign sqrt tanh"
        two = "add div eq ge lt max min mul ne pow rem sub"
        return (
            [getattr(lax, name)(x) for name in one.split()],
            [getattr(lax, name)(a, b) for name in two.split()],
            [jnp.round(x), x**3, x**-2, jnp.clip(x, -1, 2), x.astype(bool), jnp.sort(x)],
            [x.astype(kind) for kind in (jnp.int32, jnp.int64, jnp.uint32, jnp.float32)],
            [special.erf(x), special.erfc(x), special.gammaln(jnp.abs(x) + 3), x.argmax(), x.max()],
            jnp.polyval(jnp.array([1, 2, 3], dtype), jnp.clip(x, -30, 30)),
        )

    agree(function, EDGES.astype(dtype))


def test_whole_numbers():
    def function(i):
        a, b = jnp.broadcast_arrays(i[:, None], jnp.where(i == 0, 3, i))
        shifts = lax.shift_left, lax.shift_right_arithmetic, lax.shift_right_logical
        return (
            [lax.div(a, b), lax.rem(a, b), a // b, a % b, a * b, a & b, a | b, a ^ b, ~i],
            [shift(a, b & 31) for shift in shifts],
            [lax.clz(i), i.sum(dtype=i.dtype), jnp.cumsum(i), (i > 0).any(), (i > 0).all()],
            lax.bitcast_convert_type(i | 1 << 29, jnp.uint32),
        )

    agree(function, WHOLE)


def test_shapes_and_sums():
    def function(x, i):
        return (
            [x.transpose(2, 0, 1).reshape(5, -1), x[::-1, 1::2], jnp.tile(x, (1, 2, 1))],
            [jnp.stack([x, -x], 2), jnp.split(x, [1, 4], 2), jnp.unstack(x, axis=1)],
            [lax.pad(x, 7.0, [(1, -1, 0), (-2, 3, 1), (0, 0, 2)]), jnp.eye(4) * x[0, 0, 0]],
            [x.prod((0, 2)), x.min(1), x[:0].max(0, initial=1), x.argmin(1), x.argsort(1)],
            [lax.cumsum(x * x, 1, True), lax.cummax(x, 2), lax.cumlogsumexp(x + 9, 0)],
            [jnp.einsum("abc,dbc->bda", x * x, x * x), jnp.einsum("abc,abc", x, x)],
            [lax.dynamic_slice(x, (i[1, 1], i[0, 1], i[0, 0]), (2, 2, 2))],
            [lax.dynamic_update_slice(x, -x[:2, :1], (i[1, 1], i[0, 1], i[0, 0]))],
        )

    agree(function, CUBE, PLACES)


@pytest.mark.parametrize("mode", ["clip", "fill"])
def test_indices_inside_and_outside_an_array(mode):
    def function(x, i):
        rows, both = x.at[:, i], x.at[i[:, 0], :, i[:, 1]]

        def each(row, k):
            part = lax.dynamic_slice(row, (k[0], k[1]), (2, 3))
            return part, row.at[k].add(1.0, mode=mode), lax.dynamic_update_slice(row, -part, k)

        return (
            [rows.get(mode=mode), both.get(mode=mode), jnp.take_along_axis(x[0], i, 1, mode=mode)],
            [rows.add(2.0, mode=mode), both.max(0.5, mode=mode), both.multiply(3.0, mode=mode)],
            [rows.set(1.0, mode=mode), jax.vmap(each)(x, i[:3])],
            jax.grad(lambda x: jnp.nansum(x.at[:, i].get(mode=mode) ** 2))(x),
        )

    agree(function, CUBE, PLACES)


def test_loops_and_branches():
    def function(x, i):
        def step(total, row):
            return total + row * x[0], (total.sum(0), row[0])

        def doubled(y):
            return lax.while_loop(lambda y: y.sum() < 50, lambda y: 2 * y + 1, jnp.abs(y))

        return (
            [lax.scan(step, x[1], x, reverse=flag) for flag in (False, True)],
            [lax.scan(step, x[1], x[:0]), doubled(x), jax.vmap(doubled, 1)(x * x[0, :, :1])],
            [lax.switch(k, [jnp.sin, jnp.exp, jnp.square], x) for k in i[1]],
            [lax.platform_dependent(x, cpu=jnp.sin, default=jnp.cos), jax.checkpoint(jnp.exp)(x)],
            lax.custom_root(lambda y: y - x, 0 * x, lambda f, y: y - f(y), lambda g, y: y),
        )

    agree(function, CUBE, PLACES)


def test_what_underflows_is_zero_as_it_is_for_the_compiler():
    agree(
        lambda x, y: [jnp.exp(x) > 0, 1 / jnp.exp(x), y > 0], np.array([-720.0]), np.array([1e-310])
    )


@pytest.mark.parametrize(
    "function",
    [
        jnp.linalg.inv,
        jnp.fft.fft,
        lambda x: jnp.asarray(x).at[0].apply(jnp.exp),
        lambda x: jax.random.normal(jax.random.key(0), x.shape) + x,
        lambda x: (jax.debug.callback(id, x), x)[1],
    ],
)
def test_anything_else_is_left_to_the_compiler(function):
    with pytest.raises(Unsuited):
        translate(plain_jaxpr(jax.jit(function).trace(np.eye(2))))
    np.testing.assert_allclose(compiled(function)(np.eye(2)), jax.jit(function)(np.eye(2)))


def test_first_summaries_compile_nothing_and_match_the_closed_forms():
    with compilations() as events:
        law = md.IPH(md.PH([0.25, 0.75], np.diag([-3.0, -3.0])), md.transforms.Pareto(2.0))
        found = law.mean(), law.quantile(0.875), law.survival(2.0)
    assert not events
    np.testing.assert_allclose(found, [1, 2, 1 / 8], rtol=1e-12)


def test_a_function_that_keeps_being_called_is_compiled_once_and_keeps_its_digits():
    function, xs = compiled(lambda x: jnp.exp(jnp.sin(x)).sum()), RNG.normal(size=(60, 5000))
    with compilations() as events:
        first = function(xs[0])
        assert not events
        found = [function(x + k) for k in range(8) for x in xs]
    assert len(events) == 1 and found[0] == first == function(xs[0])
    np.testing.assert_allclose(found[-1], np.exp(np.sin(xs[-1] + 7)).sum(), rtol=1e-13)


def test_a_part_of_a_fit_is_always_run_in_the_same_way():
    function = steady(lambda x: jnp.exp(jnp.sin(x)).sum())
    with compilations() as events:
        for k in range(500):
            function(np.full(5000, float(k)))
    assert not events


def test_a_long_loop_is_handed_over_to_the_compiler():
    count = compiled(lambda n: lax.while_loop(lambda k: k < n, lambda k: k + 1, 0 * n))
    assert count(np.int32(3)) == 3 and count(np.int32(10**7)) == 10**7


def test_a_result_does_not_change_with_the_array_that_it_was_made_from():
    x = np.zeros(64)
    found = compiled(lambda x: x)(x)
    x += 1
    assert not found.any()
