"""A stored program is found exactly when it computes what the call asks for."""

import functools
import os
import sys
import types

import equinox as eqx
import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
import pytest
from support import traces

import mdjax as md
from mdjax._programs import calls, identity
from mdjax.linalg import kernel, layout

pytestmark = pytest.mark.usefixtures("own_folder")


def is_found(call=lambda: md.PH([1.0], [[-2.0]]).mean()):
    """Whether a process that has no program in memory does without tracing."""
    calls._programs.clear()
    identity._surroundings.cache_clear()
    with traces() as names:
        assert call() == 0.5
    identity._surroundings.cache_clear()
    return "_summary" not in names


def test_the_same_call_is_found_whatever_its_numbers():
    assert not is_found() and is_found() and is_found(lambda: md.PH([1.0], [[-4.0]]).mean() * 2)
    assert not is_found(lambda: md.PH([1.0], [[-2.0]]).variance() * 2)


@pytest.mark.parametrize("library", [jax, jaxlib, eqx, np])
def test_another_version_of_a_library(library, monkeypatch):
    is_found()
    monkeypatch.setattr(library, "__version__", library.__version__ + ".1")
    assert not is_found() and is_found()


def test_another_processor_device_or_flag(monkeypatch):
    device = types.SimpleNamespace(device_kind="another", client=jax.devices()[0].client)
    changes = [
        lambda: monkeypatch.setattr(identity.platform, "machine", lambda: "another"),
        lambda: monkeypatch.setattr(jax, "local_devices", lambda: [device]),
        lambda: monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(999), raising=False),
        lambda: monkeypatch.setenv("XLA_FLAGS", os.environ.get("XLA_FLAGS", "") + " "),
    ]
    is_found()
    for change in changes:
        change()
        assert not is_found() and is_found()
    if sys.platform == "linux":
        assert any(line.startswith(("flags", "Features")) for line in identity._processor())


def test_each_setting_has_programs_of_its_own():
    is_found()
    for setting in (
        jax.enable_x64(False),
        jax.default_matmul_precision("bfloat16"),
        jax.default_prng_impl("rbg"),
        jax.threefry_partitionable(False),
        kernel.few_rows(7),
        kernel.table_only(True),
        layout.forced(True),
    ):
        with setting:
            assert not is_found() and is_found()


def test_no_setting_of_the_library_is_left_out():
    using = [x for x in identity._PACKAGE.rglob("*.py") if "make_user_context" in x.read_text()]
    assert [x.name for x in using] == ["_platform.py"]


def test_a_library_that_is_patched_neither_reads_nor_writes(own_folder, monkeypatch):
    def law():
        calls._programs.clear()
        return md.IPH(md.PH([1.0], [[-1.0]]), md.transforms.Weibull(2.0))

    right = law().log_survival(3.0)
    files = set(own_folder.iterdir())
    with monkeypatch.context() as patch:
        patch.setattr(md.transforms.Weibull, "to_time", lambda self, y: 2 * y)
        jax.clear_caches()
        np.testing.assert_allclose(law().log_survival(np.array([3.0])), -6)
    assert set(own_folder.iterdir()) == files
    np.testing.assert_allclose([right, *law().log_survival(np.array([3.0]))], -9)


def test_so_does_a_class_that_is_given_a_method(monkeypatch):
    assert identity.name_of(md.PH, {})
    monkeypatch.setattr(md.PH, "_law", lambda self: None)
    assert identity.name_of(md.PH, {}) is None


OWN = """
import jax.numpy as jnp, mdjax as md
def link(score):
    return {factor} * jnp.exp(score)
class Faster(md.transforms.Transform):
    def to_time(self, y):
        return {factor} * y
    def log_intensity(self, y):
        return jnp.log({factor}) + 0 * y
"""


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit, functools.partial, eqx.Partial])
def test_a_users_code_is_never_known_by_its_name(wrap, monkeypatch):
    for factor in (2.0, 3.0):
        monkeypatch.setitem(sys.modules, "own", own := types.ModuleType("own"))
        exec(OWN.format(factor=factor), vars(own))
        calls._programs.clear()
        base = md.PH([1.0], [[-1.0]])
        linked = md.ProportionalIntensities(base, [0.0], link=wrap(own.link)).given([1.0])
        for law in (linked, md.IPH(base, own.Faster())):
            np.testing.assert_allclose(law.log_survival(1.0), -factor)


@functools.cache
def remembered(x):
    return x


def test_what_has_a_name_and_what_has_none():
    assert identity.name_of((md.PH, np.float32, md.fit, {"a": 1.5}), {})
    for foreign in (
        remembered,
        is_found,
        lambda: 0,
        [].append,
        types.SimpleNamespace(),
        jnp.ones(1),
    ):
        assert identity.name_of((md.PH, foreign), {}) is None
    assert len({identity.name_of(x, {}) for x in (1, 1.0, True, "1", (1,))}) == 5


def test_intervals_of_functions_that_differ_only_inside_a_call_of_the_library():
    result = md.fit(md.PH.init(1), np.arange(1.0, 20))
    shared = jax.jit(lambda law: law.survival(10.0))
    functions = {
        np.exp(-1): lambda law: law.survival(10.0),
        np.exp(-2): lambda law: law.survival(20.0),
        -np.expm1(-1): lambda law: law.cdf(10.0),
        np.exp(-1) - np.exp(-2): lambda law: shared(law) - law.survival(20.0),
        np.exp(-2) - np.exp(-1): lambda law: law.survival(20.0) - shared(law),
    }
    for later in (False, True):
        calls._programs.clear()
        for expected, function in functions.items():
            with traces() as names:
                np.testing.assert_allclose(result.interval(function).estimate, expected, rtol=1e-6)
            assert not later or not {"_method", "_with_change"} & set(names)
    np.testing.assert_allclose(shared(result.model), np.exp(-1), rtol=1e-6)


def test_draws_leave_jaxs_own_keys_usable(own_folder):
    for _ in range(2):
        calls._programs.clear()
        key = jax.random.key(0)
        assert md.PH([1.0], [[-1.0]]).sample(key, 3).min() > 0
        assert jax.jit(lambda key: jax.random.poisson(key, 1e-9))(key) == 0
    assert not list(own_folder.glob("*.xla"))
