"""Several devices, several hosts and the persistent cache, each in processes of its own."""

import contextlib
import json
import os
import socket
import subprocess
import sys

import distributed
import numpy as np
import pytest


def run(*commands, devices=1):
    """What each process printed. They run at once."""
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(devices)}
    environment |= {"JAX_ENABLE_X64": "1"}
    with contextlib.ExitStack() as stack:
        processes = []
        for command in commands:
            arguments = [sys.executable, distributed.__file__, *map(str, command)]
            processes.append(subprocess.Popen(arguments, env=environment, stdout=subprocess.PIPE))
            stack.enter_context(processes[-1])
            stack.callback(processes[-1].kill)
        printed = [process.communicate(timeout=400)[0] for process in processes]
        assert [process.returncode for process in processes] == [0] * len(commands)
    return [json.loads(text.splitlines()[-1]) for text in printed]


@pytest.fixture(scope="module")
def alone():
    return {method: distributed.fitted(method) for method in distributed.METHODS}


def test_four_devices_give_the_result_of_one(alone):
    (found,) = run(["on_devices"], devices=4)
    for method, expected in alone.items():
        np.testing.assert_allclose(found[method], expected, rtol=1e-8, err_msg=method)
    assert found["loops"] == len(alone)
    # The final value, and the last batch's estimate of it.
    np.testing.assert_allclose(np.take(found["batches"], [0, 22]), alone["optax"][0], rtol=0.03)


def test_two_hosts_with_their_own_rows_give_the_result_of_one(alone):
    with socket.socket() as spare:
        spare.bind(("127.0.0.1", 0))
        port = spare.getsockname()[1]
    first, second = run(["on_host", port, 0], ["on_host", port, 1])
    assert first == second
    for method, expected in alone.items():
        np.testing.assert_allclose(first[method], expected, rtol=1e-8, err_msg=method)
    assert first["auto"] == pytest.approx(distributed.searched(), abs=1e-4)


def test_a_second_process_finds_everything_in_jaxs_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("MDJAX_CACHE", "off")
    (first,), (second,) = (run(["with_cache", tmp_path]) for _ in range(2))
    assert first["misses"] > 0
    assert (second["hits"], second["misses"]) == (first["hits"] + first["misses"], 0)
    assert second["em"] == first["em"]
