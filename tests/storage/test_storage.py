"""Saving and loading: exact round trips, templates, and files that must be refused."""

import dataclasses
import json
import os
import pickle
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from families import BUILDERS, FAST, LAYERED, SHORT, build

import mdjax as md
from mdjax.storage.values import Node, write_array

T = md.transforms


class Power(T.Transform):
    scale: float = 2.0
    exponent: int = eqx.field(static=True, default=2)

    def to_time(self, y):
        return (y / self.scale) ** self.exponent


def network(seed, width=4, activation=jax.nn.relu):
    return eqx.nn.MLP(1, 2, width, 1, activation, key=jax.random.key(seed))


def extreme(model):
    """The model with exits and an atom that no sum can show."""
    vector, restore = md.to_unconstrained(model)
    signs = np.where(np.random.default_rng(0).random((40, vector.size)) < 0.5, -1, 1)
    return jax.jit(jax.vmap(restore))(vector + 60.0 * signs)


def nested():
    base = md.IPH(md.PH.init(2), T.Weibull(1.3))
    inner = md.ProportionalIntensities(base, [0.3], link="softplus")
    return md.MixtureOfExperts(inner, [[0.1, -0.7]])


MODELS = {name: lambda name=name: build(name, [0.1, 0.7]) for name in BUILDERS | LAYERED} | {
    **{
        name: lambda name=name: md.IPH(md.PH.init(2, expm="pade"), getattr(T, name)())
        for name in ("Pareto", "Lognormal", "Loglogistic", "Gompertz", "GEV")
    },
    "hyper-Erlang": lambda: md.PH.hyper_erlang([2, 1, 3]),
    "tied counts": lambda: md.MDPH.init(3, ["erlang", "coxian"]),
    "tied blocks": lambda: md.BivPH.init((3, 2), "erlang", expm="ode"),
    "tied rewards": lambda: md.MPHStar.init(3, "erlang"),
    "negative zero": lambda: md.PH([1.0, -0.0], [[-1.0, -0.0], [1e-300, -1e300]]),
    "batch": lambda: md.IPH(md.PH([[0.5, 0.5]], [[FAST]] * 2), T.Pareto([1.0, 2.0, 3.0])),
    "extreme rates": lambda: extreme(md.PH([0.5, 0.4], FAST)),
    "extreme steps": lambda: extreme(md.DPH([0.5, 0.4], SHORT)),
    "extreme margins": lambda: extreme(build("MPH")),
    "extreme blocks": lambda: extreme(build("BivDPH")),
    "closure": lambda: jax.jit(md.maximum)(build("PH"), build("PH", [0.2, 0.3])),
    "nested": nested,
    "given": lambda: nested().given([[0.5], [2.0], [-1.0]]),
    "given twice": lambda: md.ProportionalIntensities(
        md.ProportionalIntensities(build("PH"), [1.0]).given([0.5]), [0.2]
    ).given([1.0]),
    "no coefficients": lambda: md.ProportionalIntensities(md.MixtureOfExperts(build("PH"))),
}


def assert_identical(a, b):
    (first, shape), (second, other) = (jax.tree.flatten(x) for x in (a, b))
    assert shape == other
    for x, y in zip(first, second, strict=True):
        if eqx.is_array(x):
            assert (x.dtype, x.shape, x.tobytes()) == (y.dtype, y.shape, y.tobytes())
        else:
            assert x == y


@pytest.fixture
def path(tmp_path):
    return tmp_path / "saved.json"


def again(thing, path, **options):
    md.save(thing, path)
    return md.load(path, **options)


def edit(path, place, value):
    document = json.loads(path.read_text())
    *parents, last = (int(k) if k.isdigit() else k for k in place.split("/"))
    node = document
    for key in parents:
        node = node[key]
    node[last] = value
    path.write_text(json.dumps(document))


@pytest.mark.parametrize("name", MODELS)
def test_every_model_returns_to_the_bit(name, path):
    model = MODELS[name]()
    loaded = again(model, path)
    assert_identical(model, loaded)
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(loaded))
    json.loads(path.read_text(), parse_constant=pytest.fail)


@pytest.mark.parametrize("dtype", ["float16", "bfloat16", "float32", "float64"])
def test_every_bit_pattern_survives(dtype):
    dtype = jnp.dtype(dtype)
    noise = np.frombuffer(np.random.default_rng(1).bytes(80_000), dtype)
    array = np.append(noise, np.array([np.inf, -np.inf, np.nan, -np.nan, -0.0], dtype))
    with np.errstate(invalid="ignore"):
        text = json.dumps(write_array(array), allow_nan=False)
        assert Node(json.loads(text)).array().tobytes() == array.tobytes()


def test_rounding_is_not_repaired(path):
    md.save(build("PH"), path)
    edit(path, "model/alpha/values", [0.6, 0.4 + 1e-9])
    assert md.load(path).alpha.tolist() == [0.6, 0.4 + 1e-9]


def test_precision_is_kept_whatever_jax_is_set_to(path):
    slow = md.PH([1.0, 0.0], [[-1.0, 1.0], [1.0, -1.0 - 1e-12]])
    md.save(slow, path)
    with jax.enable_x64(False):
        loaded = md.load(path)
        assert_identical(slow, loaded)
        assert loaded.mean() == pytest.approx(2e12, rel=1e-3)
        single = md.IPH(md.PH([0.1, 0.9], [[-2.0, 0.0], [0.0, -2.0]]), T.Pareto(1.0))
        md.save(single, path)
    loaded = md.load(path)
    assert_identical(single, loaded)
    assert loaded.survival(3.0) == pytest.approx(1 / 16, rel=1e-6)


def test_own_parts_take_code_from_the_template_and_numbers_from_the_file(path):
    def model(scale, seed):
        base = md.MixtureOfExperts(md.IPH(build("PH"), Power(scale)), network(seed))
        return md.ProportionalIntensities(base, [scale], link=jnp.cosh)

    fitted = model(0.7, 1)
    assert_identical(fitted, again(fitted, path, template=model(2.0, 2)))
    assert_identical(fitted, md.load(path, template=[Power(), network(3), jnp.cosh]))
    laws = fitted.given([[1.0], [2.0]])
    assert_identical(laws, again(laws, path, template=model(2.0, 2)))


def test_a_gate_may_hold_whole_numbers_and_keys(path):
    class Noisy(eqx.Module):
        columns: jax.Array
        key: jax.Array

        def __call__(self, x):
            return x[self.columns] + jax.random.normal(self.key, (2,))

    gate, blank = (Noisy(jnp.array([k, 0]), jax.random.key(k)) for k in (1, 0))
    loaded = again(md.MixtureOfExperts(build("PH"), gate), path, template=blank).gate
    assert loaded.columns.tolist() == [1, 0] and loaded.key == gate.key


@pytest.mark.parametrize(
    ("template", "message"),
    [
        (None, "your own 'Power'.*template="),
        (Power(), "gate is your own 'MLP'"),
        ([T.Pareto()], "saved with your own 'Power', but the template has 'Pareto'"),
        ([Power(exponent=3)], "exponent = 2, but the template has 3"),
        (lambda: [Power(), network(0, width=5)], "width_size = 4|in_features|out_features"),
        (lambda: [Power(), network(0, activation=jnp.tanh)], "activation = relu"),
    ],
)
def test_a_template_must_match(template, message, path):
    md.save(md.MixtureOfExperts(md.IPH(build("PH"), Power(0.7)), network(1)), path)
    with pytest.raises(ValueError, match=message):
        md.load(path, template=template() if callable(template) else template)


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    age, kind = rng.uniform(20, 70, 60), rng.choice(["a", "b", "é"], 60)
    y = 0.1 + rng.exponential(age / 40)
    upper = np.where(np.arange(60) % 5 == 0, np.inf, y)
    return {"y": y, "age": age, "kind": kind, "upper": upper, "entry": np.arange(60) % 2 / 10}


@pytest.fixture(scope="module")
def result(frame):
    return md.fit(
        md.ProportionalIntensities(md.PH.init(1)),
        "y ~ center(np.log(age)) + kind",
        data=frame,
        upper="upper",
        entry="entry",
        method="lbfgs",
    )


@pytest.mark.parametrize("x64", [True, False])
def test_a_loaded_result_does_all_that_the_fitted_one_does(result, path, x64):
    md.save(result, path)
    new = {"age": [30.0, 55.0], "kind": ["é", "a"]}
    with jax.enable_x64(x64):
        loaded = md.load(path)
        laws, residuals = loaded.predict(new), loaded.residuals()
        table, summary = loaded.coefficients(), str(loaded.summary())
    for name in {field.name for field in dataclasses.fields(result)} - {"_encoding"}:
        assert_identical(getattr(result, name), getattr(loaded, name))
    assert_identical(result.predict(new), laws)
    assert_identical(result.residuals(), residuals)
    assert table.equals(result.coefficients())
    assert summary == str(result.summary())
    text = path.read_text()
    md.save(loaded, path)
    assert path.read_text() == text


def test_a_formula_runs_only_listed_functions_unless_trusted(result, path):
    md.save(result, path)
    path.write_text(path.read_text().replace("np.log(age)", "np.log(age.copy())"))
    new = {"age": [30.0], "kind": ["a"]}
    with pytest.raises(ValueError, match="context"):
        md.load(path).predict(new)
    assert_identical(result.predict(new), md.load(path, context={}).predict(new))
    with pytest.raises(TypeError, match="context"):
        md.load(path, context=False)


@pytest.mark.parametrize(
    ("place", "value", "message"),
    [
        ("version", 4, "format version 4.*upgrade"),
        ("version", "1", "version is '1'"),
        ("format", "other", "not a file that md.save wrote"),
        ("model/type", "os.system", "model.type is 'os.system', but it must be one of PH"),
        ("model/link", "cube", "unknown link"),
        ("model/base", {"type": "PH"}, "model.base has no field 'alpha'"),
        ("model/base/S/shape", [10**9, 10**9], "do not fill shape"),
        ("model/base/S/shape", [1], "square matrix"),
        ("model/base/S/dtype", "object", "dtype is 'object'"),
        ("model/base/S/values", [1.0], "diagonal must be negative"),
        ("model/base/S/values", ["-1,5"], "not a number"),
        ("model/base/S/values", [-(10**400)], "too large"),
        ("model/base/S/values", ["nan"], "finite"),
        ("model/base/alpha/values", [True], "not a number"),
        ("model/base/alpha/values", [1.000005], "sum of alpha"),
        ("model/base/atom", write_array(0.5), "alpha and atom"),
        ("model/base/exit_vector", write_array([1e9]), "S and exit_vector"),
        ("model/base/exit_vector", write_array([1.0, 1.0]), "does not suit"),
        ("model/base/ties", [[[[0, 1], [5, 1]]]], "outside the matrix"),
        ("model/base/ties", [[[[0, 0], [0, 1]]]], "ties entries that differ"),
        ("model/coefficients", write_array([1.0]), "does not suit the model"),
        ("model/coefficients/shape", [1, 3], "batch axes"),
        ("fit/steps", -1, "negative"),
        ("fit/converged", "yes", "true or false"),
        ("fit/data/y/shape", [30, 2], "does not suit the model"),
        ("fit/data/weights", write_array([1.0]), r"weights has shape \(1,\)"),
        ("fit/data/covariates", None, "covariates"),
        ("fit/free/S/shape", [2, 1], r"fit.free.S holds bool in shape \(2, 1\)"),
        ("fit/encoding/covariates", ["age"], "names"),
        ("fit/encoding/recipe", 3, "encoding cannot be read"),
    ],
)
def test_an_altered_file_is_refused_with_the_place(result, path, place, value, message):
    md.save(result, path)
    edit(path, place, value)
    with pytest.raises(ValueError, match=message):
        md.load(path)


def test_stored_exits_cannot_hide_a_chain_that_is_never_absorbed(path):
    md.save(build("PH"), path)
    edit(path, "model/S/values", [-1.0, 1.0, 1.0, -1.0])
    edit(path, "model/exit_vector", write_array([0.0, 1e-40]))
    assert md.load(path).exit_vector[1] == 1e-40
    edit(path, "model/exit_vector", write_array([0.0, 0.0]))
    with pytest.raises(ValueError, match="never absorbed"):
        md.load(path)


def test_every_truncation_is_noticed(path):
    md.save(build("IPH"), path)
    text = path.read_text().rstrip()
    for end in range(len(text)):
        path.write_text(text[:end])
        with pytest.raises(ValueError, match=r"cut short|is empty"):
            md.load(path)


@pytest.mark.parametrize(
    "content", [b"[1, 2]", b'{"alpha": [1]}', b"y,x\n1,2\n", pickle.dumps([1]), b"[" * 100_000]
)
def test_foreign_files(content, path):
    path.write_bytes(content)
    with pytest.raises(ValueError, match=r"not a file that md\.save wrote|nested too deeply"):
        md.load(path)


def test_only_strict_json_is_read(path):
    md.save(build("PH"), path)
    text = path.read_text()
    for old, new in [("0.6", "NaN"), ('"atom": null', '"atom": null, "atom": null')]:
        path.write_text(text.replace(old, new))
        with pytest.raises(ValueError, match=r"NaN is not JSON|'atom' occurs twice"):
            md.load(path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_that_an_editor_saved_again(encoding, path):
    md.save(build("PH"), path)
    path.write_text(path.read_text(), encoding, newline="\r\n")
    assert_identical(build("PH"), md.load(path))


def test_a_failed_save_leaves_the_old_file_and_nothing_else(path, monkeypatch):
    md.save(build("PH"), path)
    before = path.read_bytes()

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"saved\.json"):
        md.save(build("DPH"), path)
    with pytest.raises(ValueError, match=r"nothing was saved.*finite"):
        md.save(jax.tree.map(lambda x: x * np.nan, build("PH")), path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.skipif(os.name != "posix", reason="needs links and file modes")
def test_saving_keeps_links_and_permissions(path):
    md.save(build("PH"), path)
    path.chmod(0o600)
    (link := path.with_name("link")).symlink_to(path)
    md.save(build("DPH"), link)
    assert isinstance(md.load(path), md.DPH)
    assert link.is_symlink() and path.stat().st_mode & 0o777 == 0o600


def test_bad_arguments(path):
    class Mine(md.PH):
        pass

    model = build("PH")
    with pytest.raises(TypeError, match="and then a path"):
        md.save(path, model)
    with pytest.raises(TypeError, match="path must be"):
        md.load(3)
    with pytest.raises(TypeError, match="Mine cannot be saved"):
        md.save(Mine([1.0], [[-1.0]]), path)
    with pytest.raises(TypeError, match="under jit"):
        jax.jit(lambda m: md.save(m, path))(model)
    with pytest.raises(FileNotFoundError, match="no folder"):
        md.save(model, path / "deeper.json")
    with pytest.raises(ValueError, match="folder"):
        md.save(model, path.parent)


def test_a_gate_that_fit_standardised_loads_into_the_start(path):
    start = md.MixtureOfExperts(build("PH"), network(0))
    wrapped = md.MixtureOfExperts(start.base, network(1))._scaled_for(
        np.array([5e5]), np.array([1e5])
    )
    assert wrapped.gate.center == 5e5
    md.save(wrapped, path)
    loaded = md.load(path, template=start)
    np.testing.assert_allclose(loaded.gate(np.array([7e5])), network(1)(np.array([2.0])))


def test_a_template_with_other_code_under_the_same_name_is_noticed(result, path):
    def link(power):
        return lambda score: jnp.exp(power * score)

    base, slopes = result.model.base, result.model.coefficients
    model = md.ProportionalIntensities(base, slopes, link=link(1.0))
    md.save(dataclasses.replace(result, model=model), path)
    with warnings.catch_warnings(action="error"):
        md.load(path, template=model)
    with pytest.warns(UserWarning, match="with the code of this template"):
        md.load(path, template=link(2.0))
