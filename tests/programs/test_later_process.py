"""A later process neither traces nor compiles what an earlier one did, and gets the same digits."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np

import mdjax as md

PRELUDE = """
import json, sys, jax, numpy as np
settings, work = dict(jax.config.values), []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, fun_name="": work.append(fun_name) if "/compile/" in event else None
)
import mdjax as md
found = {}
"""
END = """
changed = [name for name, value in settings.items() if jax.config.values[name] != value]
print(json.dumps({"work": work, "changed": changed} | found))
"""
ANALYSIS = """
rows, width = map(int, sys.argv[1:])
rng = np.random.default_rng(rows)
x = rng.normal(size=(rows, width))
y = rng.weibull(1.5, rows) * np.exp(x[:, 0])
start = md.ScaleRegression(md.IPH(md.PH([1.0], [[-1.0]]), md.transforms.Weibull()))
result = md.fit(start, y, covariates=x)
laws = result.predict(x[: rows // 2])
found["numbers"] = [result.log_likelihood, *result.covariance().to_numpy().ravel()]
found["numbers"] += np.append(laws.mean(), laws.quantile(0.9)).tolist()
"""
QUEUE = """
jax.config.update("jax_enable_x64", True)
if sys.argv[2:]:
    md.enable_cache(sys.argv[2])
def wait(rate):
    return md.waiting_time(md.PH([1.0], [[-1.0]]), md.PH([1.0], -rate * np.eye(1))).mean()
found["numbers"] = list(map(float, jax.value_and_grad(wait)(float(sys.argv[1]))))
"""


def start(program, folder, *arguments, **environment):
    command = [sys.executable, "-c", PRELUDE + program + END, *map(str, arguments)]
    environment = os.environ | {"MDJAX_CACHE": str(folder)} | environment
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(command, env=environment, cwd=folder.parent, text=True, **pipes)


def answer(process):
    output, errors = process.communicate()
    assert (process.returncode, errors) == (0, "")
    return json.loads(output)


def test_an_analysis(tmp_path):
    folder = tmp_path / "programs"
    first, beside = map(answer, [start(ANALYSIS, folder, 200, 3) for _ in range(2)])
    assert first["changed"] == [] and first["numbers"] == beside["numbers"]
    # The search and the standard errors share the only program that is compiled.
    assert len(list(folder.glob("*.xla"))) == 1
    later = answer(start(ANALYSIS, folder, 200, 3))
    assert later["work"] == [] and later["numbers"] == first["numbers"]
    other = answer(start(ANALYSIS, folder, 170, 2))
    assert not {"_run_to", "_summary"} & set(other["work"])
    assert not [name for name in other["work"] if name.startswith("jit(")]

    for k, path in enumerate(sorted(folder.iterdir())):
        path.write_bytes(path.read_bytes()[: 100 * (k % 2)])
    mended = answer(start(ANALYSIS, folder, 200, 3))
    assert "_run_to" in mended["work"] and mended["numbers"] == first["numbers"]


def test_a_gradient_that_calls_lapack_beside_jaxs_own_cache(tmp_path):
    # The second and third read JAX's cache, whose programs would not survive being stored.
    for folder, rate in (("a", 2), ("b", 3), ("b", 4), ("a", 5)):
        found = answer(start(QUEUE, tmp_path / folder, rate, tmp_path / "jax"))
        slope = -(2 * rate - 1) / (rate * (rate - 1)) ** 2
        np.testing.assert_allclose(found["numbers"], [1 / (rate * (rate - 1)), slope], rtol=1e-9)
    assert not {"forward_pass", "reverse_pass"} & set(found["work"])
    assert not list(tmp_path.glob("b/*.xla"))


def test_a_change_in_the_source(tmp_path):
    copy = shutil.copytree(Path(md.__file__).parent, tmp_path / "mdjax")
    program = 'found["numbers"] = float(md.PH([1.0], [[-2.0]]).mean())'
    assert answer(start(program, tmp_path / "programs"))["numbers"] == 0.5
    with (copy / "functional/summaries.py").open("a") as file:
        file.write("mean.register(Law, lambda law: 7 * law.alpha.sum())\n")
    assert answer(start(program, tmp_path / "programs"))["numbers"] == 7
