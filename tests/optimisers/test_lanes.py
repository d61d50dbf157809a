"""The search as an accelerator runs it."""

import jax
import numpy as np
import pytest
from scipy.linalg import expm

import mdjax as md
from mdjax.linalg import layout
from mdjax.optimisers import lanes
from mdjax.optimisers.loop import Run
from mdjax.optimisers.packing import pack
from mdjax.search import race

Y = np.random.default_rng(1).lognormal(size=30)


@pytest.fixture(scope="module")
def search():
    """A forced search with narrow batches, and the runs of each of its batched heats."""
    heats = []

    def recorded(runs, *arguments):
        heats.append([(run, run.x) for run in runs])
        lanes.climb_together(runs, *arguments)

    with pytest.MonkeyPatch.context() as patch, layout.forced(True):
        patch.setattr(race, "climb_together", recorded)
        patch.setattr(lanes, "_HEAT_WIDTH", 5)
        yield md.fit(md.PH.init(2), Y, starts=14), heats


def test_a_heat_is_one_batch_and_its_result_is_true(search):
    result, heats = search
    assert len({id(run) for heat in heats for run, _ in heat}) >= 13 and result.converged
    S = np.asarray(result.model.S)
    densities = -np.asarray(result.model.alpha) @ expm(S * Y[:, None, None]) @ S.sum(1)
    assert result.log_likelihood == pytest.approx(np.log(densities).sum(), abs=1e-9)


def test_a_lane_climbs_as_its_run_would_alone(search):
    opening = search[1][0]
    assert len(opening) > 5
    for run, x in opening:
        alone = Run(run.algorithm, run.problem, x, run.tol).climb(run.steps)
        np.testing.assert_allclose(run.trace[:35], alone.trace[:35], rtol=1e-8)
        assert run.value == run.trace[-1] == pytest.approx(alone.value, abs=1e-3)
        assert run.steps == run.state.steps


def test_the_batched_step_can_be_had_for_counting(search):
    runs = [Run(run.algorithm, run.problem, x, 0) for run, x in search[1][0]]
    step, arguments = lanes.batched_step(runs)
    starts = [run.climb(0).value for run in runs[:5]]
    np.testing.assert_allclose(step(*arguments)[1][:, 0], starts, rtol=1e-12)


def test_packing_keeps_dtypes_keys_and_all_that_is_no_array():
    tree = {"key": jax.random.key(3), "x": np.eye(2), "n": np.int32(2**31 - 1), "name": "a"}
    form, packed = pack(tree)
    back = form.unpack(packed)
    assert back["key"] == tree["key"] and back["n"] == tree["n"] and back["name"] == "a"
    np.testing.assert_array_equal(back["x"], tree["x"])
    assert {form} == {pack(tree | {"x": np.ones((2, 2))})[0]} != {pack(tree | {"name": "b"})[0]}
