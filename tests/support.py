"""Reference values and data sets that the tests share."""

import contextlib
import json
from pathlib import Path

import jax
import pytest

ROOT = Path(__file__).parent.parent
SHARED = ROOT.parent / "shared"

needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the paper's data are not here")


def reference(name):
    return json.loads((ROOT / "tests" / "reference" / f"{name}.json").read_text())


@contextlib.contextmanager
def traces():
    """The names of the functions that JAX traces meanwhile."""
    names = []

    def listen(event, seconds, **details):
        if event.endswith("jaxpr_trace_duration"):
            names.append(details["fun_name"])

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@contextlib.contextmanager
def compilations():
    events = []

    def listen(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            events.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
