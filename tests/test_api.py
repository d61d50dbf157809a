"""The public names and signatures. A line of ``api.txt`` may gain keywords, and nothing else.

After adding a name or a keyword, rewrite the file with ``python tests/test_api.py``.
"""

import dataclasses
import importlib
import inspect
import subprocess
import sys
from pathlib import Path

import mdjax as md
from mdjax.inference.comparison import LikelihoodRatio
from mdjax.sampling import paths

MODULES = ["", ".transforms", ".functional", ".linalg", ".numpyro", ".plot"]
PINNED = Path(__file__).with_name("api.txt")
OPERATORS = ("__add__", "__mul__", "__rmul__")


def signature(function):
    found = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in found.parameters.values() if p.name != "self"]
    return str(inspect.Signature(bare))


def members(cls):
    ours = [base for base in cls.__mro__ if base.__module__.startswith("mdjax")]
    names = {name for base in ours for name in vars(base)}
    if dataclasses.is_dataclass(cls):
        names |= {field.name for field in dataclasses.fields(cls)}
    for name in sorted(n for n in names if not n.startswith("_") or n in OPERATORS):
        member = getattr(cls, name, None)
        yield name + (signature(member) if inspect.isroutine(member) else "")


def interface():
    for suffix in MODULES:
        module = importlib.import_module("mdjax" + suffix)
        for name in sorted(module.__all__):
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            if inspect.isclass(value):
                # Only `fit` and `load` build results.
                yield path + ("" if name == "FitResult" else signature(value.__init__))
                yield from (f"{path}.{member}" for member in members(value))
            else:
                yield path + (signature(value) if inspect.isroutine(value) else "")


def test_the_public_interface_is_the_pinned_one():
    assert list(interface()) == PINNED.read_text().splitlines()


def test_public_classes_report_a_public_module():
    for module in (importlib.import_module("mdjax" + suffix) for suffix in MODULES):
        classes = filter(inspect.isclass, map(vars(module).get, module.__all__))
        assert {cls.__module__ for cls in classes} <= {module.__name__}


def test_the_fields_of_what_functions_return():
    model = md.PH([1.0], [[-1.0]])
    assert paths.Path._fields == ("states", "times")
    assert LikelihoodRatio._fields == ("statistic", "degrees_of_freedom", "p_value")
    wrapped = md.numpyro.MatrixDistribution(model, censored=True, entry=0.5)
    assert wrapped.model.S == model.S and wrapped.upper is None
    assert wrapped.censored and wrapped.entry == 0.5


def test_importing_changes_no_setting_and_loads_no_heavy_library():
    program = """
import sys, jax
before = dict(jax.config.values)
import mdjax
assert all(jax.config.values[name] == value for name, value in before.items())
heavy = {"pandas", "formulaic", "matplotlib", "numpyro", "optax", "scipy.stats"}
assert not heavy & set(sys.modules), heavy & set(sys.modules)
assert mdjax.numpyro.PhaseType and not hasattr(mdjax, "nothing")
"""
    subprocess.run([sys.executable, "-W", "error", "-c", program], check=True)


if __name__ == "__main__":
    PINNED.write_text("\n".join(interface()) + "\n")
