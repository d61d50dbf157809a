"""A process that compiles many programs does not run out of memory maps."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

# Each size compiles anew. Under a stand-in for the limit, the maps must fall again and again.
PROGRAM = """
import pathlib, sys
import mdjax as md
from mdjax import _memory_maps as maps

md.PH.init(6).cdf(1.0)
counts = [maps._count()]
maps._LIMIT, maps._INTERVAL, maps._next_count = pathlib.Path(sys.argv[1]), 0, 0
maps._LIMIT.write_text(str(counts[0]))
for phases in range(2, 6):
    model = md.PH.hyper_erlang([phases], [1.0], [1.0])
    assert abs(model.cdf(1e3) - 1) < 1e-5
    counts.append(maps._count())
assert maps._kept > 0 and max(counts) < 1.3 * counts[0], counts
"""


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="only Linux has the limit")
def test_programs_are_dropped_near_the_limit(tmp_path):
    command = [sys.executable, "-c", PROGRAM, tmp_path / "limit"]
    subprocess.run(command, check=True, env=os.environ | {"XLA_FLAGS": ""})


# Each is a user's own program, in which the library's part has been traced before.
OWN = """
import pathlib, sys
import jax, mdjax as md
from mdjax import _memory_maps as maps

def replicate():
    jax.jit(lambda rates: md.PH([1.0], rates).log_prob(1.0))(-jax.numpy.ones((1, 1)))

replicate()
maps._LIMIT, maps._INTERVAL, maps._next_count = pathlib.Path(sys.argv[1]), 0, 0
maps._LIMIT.write_text("1")
replicate()
assert maps._kept > 0
"""


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="only Linux has the limit")
def test_so_they_are_in_a_loop_of_a_users_programs(tmp_path):
    subprocess.run([sys.executable, "-c", OWN, tmp_path / "limit"], check=True)
