"""JAX as people use it: functions of their own, meshes, settings and a model for each row."""

import subprocess
import sys
import threading
from pathlib import Path
from types import SimpleNamespace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import compilations

import mdjax as md
from mdjax._arrays import compiled
from mdjax.objective import programs
from mdjax.optimisers.stochastic import Optax
from mdjax.search.race import Race

Y = np.array([1.0, 2.0, 3.0])
SETTINGS = {"strength": 1.0}


class Shrink(eqx.Module):
    size: jax.Array

    def __call__(self, model):
        return -SETTINGS["strength"] * self.size * model.S.sum()


def code(function):
    return programs.as_program(function, programs.with_derivatives, np.ones(20)).code


def test_a_penalty_with_a_large_array_is_read_afresh():
    weights = np.ones(400)

    def rate(weights):
        def penalty(model):
            return -(weights * model.S[0, 0]).mean()

        return -md.fit(md.PH.init(1), Y, method="lbfgs", penalty=penalty).model.S[0, 0]

    assert rate(weights) == pytest.approx(3 / 7, rel=1e-4)
    weights *= 24
    assert rate(weights) == pytest.approx(3 / 30, rel=1e-4)
    assert rate(np.ones(400)) == pytest.approx(3 / 7, rel=1e-4)


def test_functions_are_told_apart_by_constants_and_derivatives(monkeypatch):
    def quadratic(strength, wrap):
        K = wrap(strength * np.eye(20))
        return code(jax.jit(lambda b: b @ K @ b))

    for wrap in (np.asarray, jnp.asarray):
        assert quadratic(1, wrap) == quadratic(1, wrap) != quadratic(2, wrap)
    still = jax.lax.stop_gradient
    assert code(lambda b: b @ b) != code(lambda b: b @ still(b))

    def square(inside):
        function = jax.custom_jvp(lambda b: b @ b)
        function.defjvp(lambda b, t: (b[0] @ b[0], 2 * inside(b[0]) @ t[0]))
        return code(function)

    assert square(still) != square(lambda b: b)
    reverse = jax.custom_vjp(lambda b: b.sum())
    reverse.defvjp(lambda b: (reverse(b), b), lambda b, c: (c * jnp.ones_like(b),))
    assert code(reverse) == code(reverse)

    def module(size):
        def use(penalty, S):
            return penalty(SimpleNamespace(S=S))

        return programs.as_program(Shrink(jnp.array(size)), use, Y).code

    first = module(1.0)
    assert module(2.0) == first
    monkeypatch.setitem(SETTINGS, "strength", 2.0)
    assert module(1.0) != first


def test_optimisers_are_told_apart_by_large_arrays():
    def scaled(size):
        steps = np.full(400, size)
        optimiser = optax.stateless(lambda updates, _: -steps * updates)
        return Optax(optimiser, np.ones(400), jax.random.key(0)).update.code

    assert scaled(0.1) == scaled(0.1) != scaled(0.2)


class Power(md.transforms.Transform):
    def to_time(self, y):
        return y ** SETTINGS["strength"]


@pytest.mark.parametrize(
    "model",
    [
        md.IPH(md.PH.init(1), Power()),
        md.ProportionalIntensities(md.PH.init(1), link=lambda x: jnp.exp(SETTINGS["strength"] * x)),
        md.MixtureOfExperts(md.PH.init(2), lambda x: SETTINGS["strength"] * x),
    ],
    ids=["transform", "link", "gate"],
)
def test_programs_are_dropped_just_when_own_code_has_changed(model, monkeypatch):
    dropped = []
    monkeypatch.setattr(jax, "clear_caches", lambda: dropped.append(SETTINGS["strength"]))
    for strength in (2.0, 2.0, 3.0, 3.0):
        monkeypatch.setitem(SETTINGS, "strength", strength)
        programs.forget_changed_code(model, 2)
    assert dropped == [3.0]


def test_lookahead_climbs():
    optimiser = optax.lookahead(optax.sgd(0.1), 5, 0.5)
    fitted = md.fit(md.PH.init(1), Y, method=optimiser).model
    assert fitted.S[0, 0] == pytest.approx(-0.5, rel=1e-3)
    with pytest.raises(ValueError, match="outermost"):
        md.fit(md.PH.init(1), Y, method=optax.chain(optax.clip(1.0), optimiser))


def test_threads_have_the_settings_of_the_caller():
    seen = []

    class Recorder:
        finished, steps = False, 0

        def climb(self, *_):
            self.finished = True
            seen.append((dict(jax.config.values), threading.current_thread()))

    with (
        jax.default_device(jax.devices()[0]),
        jax.default_matmul_precision("highest"),
        jax.numpy_rank_promotion("warn"),
        jax.enable_x64(False),
    ):
        Race(None, 0, 10).heat([Recorder(), Recorder()], 0, 10)
        assert threading.current_thread() not in [thread for _, thread in seen]
        expected = [dict(jax.config.values)] * 2
        with jax.transfer_guard("log_explicit"), jax.debug_nans(True):
            Race(None, 0, 10).heat([Recorder(), Recorder()], 0, 10)
            expected += [dict(jax.config.values)] * 2
    assert [settings for settings, _ in seen] == expected


def test_rows_on_explicit_axes_and_in_shard_map():
    script = Path(__file__).with_name("on_meshes.py")
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr[-3000:]


def test_a_symbolic_number_of_rows():
    model = md.PH([1.0, 0.0], [[-1.0, 1.0], [0.0, -1.0]])
    rows = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n"), float)
    exported = jax.export.export(jax.jit(model.log_prob))(rows)
    np.testing.assert_allclose(exported.call(Y), np.log(Y) - Y, rtol=1e-12)
    pair = md.MPH([1.0, 0.0], [model.S, model.S])
    pairs = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n, 2"), float)
    found = jax.export.export(jax.jit(pair.log_prob))(pairs).call(np.c_[Y, Y])
    np.testing.assert_allclose(found, 2 * (np.log(Y) - Y), rtol=1e-12)
    with pytest.raises(TypeError, match="fixed number of rows"):
        jax.export.export(jax.jit(lambda y: md.log_likelihood(model, y)))(rows)


def test_a_matrix_for_each_row():
    n = 3_001  # two chunks, which it does not fill
    rng = np.random.default_rng(0)
    rates, y, weights = rng.uniform(0.5, 2, (3, n))
    censored, entry = np.arange(n) % 2 == 0, y / 3

    def found(rates):
        model = md.PH([1.0, 0.0], rates[:, None, None] * np.array([[-1.0, 1.0], [0.0, -1.0]]))
        return md.log_likelihood(model, y, censored=censored, entry=entry, weights=weights)

    def erlang(rates):
        ends = jnp.log(jnp.where(censored, 1 + rates * y, rates**2 * y))
        return weights @ (ends - rates * (y - entry) - jnp.log1p(rates * entry))

    results = (jax.jit(jax.value_and_grad(f))(rates) for f in (found, erlang))
    for pair in zip(*results, strict=True):
        np.testing.assert_allclose(*pair, rtol=1e-9, atol=1e-12)
    with pytest.raises(ValueError, match="one member for each row"):
        md.log_likelihood(md.PH([1.0], -np.ones((4, 1, 1))), y)


@pytest.mark.parametrize(
    "build",
    [
        *(
            lambda family=family: family.init(3, variables=10**7)
            for family in (md.MPH, md.MDPH, md.MIPH, md.MPHStar, md.MDPHStar)
        ),
        lambda: md.MPH.init(1000, variables=1000),
        lambda: md.MIPH.init(1, transforms=[md.transforms.Pareto()] * 10**5),
        lambda: md.MPH([1.0], [[[-1.0]]] * 10**6),
        lambda: md.MPH([1.0], [-np.eye(1)] * 10**6),
        lambda: md.MDPH([1.0], np.broadcast_to(0, (10**10, 1, 1))),
        lambda: md.MPHStar([1.0], [[-1.0]], np.broadcast_to(1, (1, 10**10))),
        lambda: md.log_likelihood(md.MPHStar.init(1, variables=1000), np.ones((2, 1000))),
    ],
)
def test_too_many_variables_are_refused(build):
    with pytest.raises(ValueError, match=r"variables.*the limit is"):
        build()


def test_a_program_that_is_compiled_late_is_that_of_the_present_function(own_folder):
    use, weights = compiled(lambda function, x: function(x)), np.ones(5000)

    def total(weights, x):
        program = programs.as_program(lambda x: jnp.exp(x * weights).sum(), call, np.zeros(()))
        return [use(program, np.array(value)) for value in x]

    def call(function, x):
        return function(x)

    total(weights, [0.0])
    weights *= 2
    x = np.linspace(0, 1, 400)
    with compilations() as events:
        np.testing.assert_allclose(total(np.ones(5000), x), 5000 * np.exp(x), rtol=1e-12)
    assert events
