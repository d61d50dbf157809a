import gc
import os
import signal
import warnings
from importlib.metadata import version
from pathlib import Path

# The suite spends its time compiling small programs, which optimising would not repay.
FLAGS = "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true"
FLAGS += " --xla_cpu_parallel_codegen_split_count=1"  # the workers already fill the cores
if version("jaxlib").startswith("0.10."):  # later versions have dropped the quicker emitters
    FLAGS += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", FLAGS)
# The suite keeps its programs apart from the user's, as do the processes that it starts.
PROGRAMS = Path(__file__).resolve().parent.parent / ".pytest_cache" / "programs"
os.environ["MDJAX_CACHE"] = os.environ.get("MDJAX_TEST_CACHE", str(PROGRAMS))
os.environ.setdefault("MPLBACKEND", "Agg")
# Tracing makes many objects that live on, and each full collection would visit them all.
gc.set_threshold(200_000, 20, 100)

import jax  # noqa: E402
import pytest  # noqa: E402

from mdjax._programs import identity  # noqa: E402

jax.config.update("jax_enable_x64", True)
# A shell starts a background job with Ctrl-C ignored, and the tests that send it would never end.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(autouse=True)
def room_to_compile():
    """Drop programs between tests, before mdjax would do so inside one that counts compilations."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 32_000:
        jax.clear_caches()
    identity.is_unchanged()  # which drops them after a test that has patched the library


@pytest.fixture
def own_folder(tmp_path, monkeypatch):
    """An empty folder of programs, for a test that expects to trace or compile."""
    monkeypatch.setenv("MDJAX_CACHE", str(folder := tmp_path / "programs"))
    return folder


def pytest_configure(config):
    """ArviZ writes a file on its first import of a day. Workers that did so at once would race."""
    if getattr(config.option, "numprocesses", None) and not hasattr(config, "workerinput"):
        with warnings.catch_warnings(action="ignore"):
            import arviz  # noqa: F401


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark the tests whose names start with a line of ``quick.txt``."""
    starts = tuple(Path(__file__).with_name("quick.txt").read_text().split())
    for item in items:
        if item.nodeid.startswith(starts):
            item.add_marker("quick")
