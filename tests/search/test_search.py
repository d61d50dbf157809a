"""The default fit. Its results on real data are measured by benchmarks/search.py."""

import json
import sys

import numpy as np
import pytest
from scipy import linalg, stats
from support import ROOT, SHARED, needs_shared

import mdjax as md
from mdjax.data import merge_ties, observe
from mdjax.inference.record import freedom
from mdjax.models.base.free_parameters import free_parameters
from mdjax.optimisers.loop import Run
from mdjax.search import explorer, multistart

# Two clusters, which four phases can share out between them in several locally best ways.
RNG = np.random.default_rng(0)
Y = np.concatenate([RNG.exponential(0.1, 50), RNG.gamma(3, 2, 120)])
TRUE = np.log(5 / 17 * stats.expon.pdf(Y, scale=0.1) + 12 / 17 * stats.gamma.pdf(Y, 3, scale=2))


@pytest.fixture(scope="module")
def found():
    return md.fit(md.PH.init(4), Y)


def test_it_reaches_the_true_model_and_says_how_often(found):
    assert found.converged
    assert found.log_likelihood >= TRUE.sum()
    assert found.starts >= found.starts_at_best > 1
    assert found.trace[-1] == pytest.approx(found.log_likelihood, abs=1e-8)
    assert (np.diff(found.trace) >= 0).all()


def test_it_leaves_a_start_that_traps_a_single_run(found):
    # Phases that start alike stay alike, so one run can only find the exponential law.
    S = np.full((4, 4), 0.25) - 2 * np.eye(4)
    alike = md.PH(np.full(4, 0.25), S)
    single = md.fit(alike, Y, starts=1, max_steps=20, tol=0)
    assert single.log_likelihood == pytest.approx(stats.expon.logpdf(Y, scale=Y.mean()).sum())
    assert md.fit(alike, Y, starts=16).log_likelihood == pytest.approx(
        found.log_likelihood, abs=0.01
    )


def test_the_same_inputs_give_the_same_bits_on_any_number_of_cores(monkeypatch):
    first = md.fit(md.PH.init(4), Y, starts=12, key=3)
    monkeypatch.setattr("mdjax.search.race._cores", lambda: 1)
    second = md.fit(md.PH.init(4), Y, starts=12, key=3)
    assert first.starts == 12
    np.testing.assert_array_equal(first.model.S, second.model.S)


@pytest.mark.parametrize("factor", [1e-7, 1e9])
def test_units_do_not_matter(found, factor):
    scaled = md.fit(md.PH.init(4), Y * factor, key=1, starts=16)
    shifted = scaled.log_likelihood + len(Y) * np.log(factor)
    assert shifted == pytest.approx(found.log_likelihood, abs=1e-3)
    assert scaled.model.mean() / factor == pytest.approx(Y.mean(), rel=1e-3)


def test_every_start_keeps_zeros_and_held_entries():
    start = md.PH.init(4, "coxian")
    held = np.zeros((4, 4), bool)
    held[0, 1] = True
    model = md.fit(start, Y, fixed={"S": held}, starts=24).model
    assert model.S[0, 1] == start.S[0, 1]
    np.testing.assert_array_equal(model.S == 0, start.S == 0)
    np.testing.assert_array_equal(model.alpha, start.alpha)


def test_a_start_that_cannot_produce_the_data_is_dropped():
    y = stats.genextreme(-0.2, 5000, 900).rvs(150, random_state=0)
    bounded = md.IPH(md.PH.init(1), md.transforms.GEV(0.0, 1.0, -0.5))
    best = stats.genextreme.logpdf(y, *stats.genextreme.fit(y, -0.2, loc=5000, scale=900)).sum()
    assert md.fit(bounded, y).log_likelihood == pytest.approx(best, abs=1e-3)


def test_a_gate_is_searched_too():
    rng = np.random.default_rng(1)
    x = rng.normal(40, 12, (170, 1))
    truth = md.MixtureOfExperts(
        md.DPH(np.ones(3) / 3, np.diag([0.1, 0.7, 0.97])), [[-4, 0.1], [-9, 0.2]]
    )
    y = np.asarray(truth.given(x).sample(0))
    result = md.fit(md.MixtureOfExperts(md.DPH.init(3, "gcoxian")), y, covariates=x, starts=24)
    assert result.log_likelihood >= md.log_likelihood(truth, y, covariates=x)


def test_large_data_are_explored_on_a_sample_and_finished_whole(found, monkeypatch):
    monkeypatch.setattr(multistart, "_SAMPLE", 100)
    result = md.fit(md.PH.init(4), Y, starts=16)
    assert result.log_likelihood == pytest.approx(found.log_likelihood, abs=0.01)

    data = merge_ties(observe(result.model._support, Y))
    sample = multistart._thinned(data, 100)
    assert sample.weights.sum() == pytest.approx(len(Y))
    assert (len(sample.y), sample.y[0], sample.y[-1]) == (100, Y.min(), Y.max())


def test_an_interrupt_leaves_the_best_run_so_far(monkeypatch):
    def interrupt(self, elite):
        raise KeyboardInterrupt

    monkeypatch.setattr(explorer.Explorer, "_offspring", interrupt)
    with pytest.warns(UserWarning, match="interrupted"):
        result = md.fit(md.PH.init(4), Y, starts=16)
    assert not result.converged
    assert result.log_likelihood > stats.expon.logpdf(Y, scale=Y.mean()).sum() + 20


def test_an_error_in_one_run_stops_the_others(monkeypatch):
    climb = Run.climb

    def failing(self, steps, *rest):
        if self.steps < 0 and len(calls) > 3:
            raise MemoryError
        calls.append(steps)
        return climb(self, steps, *rest)

    calls = []
    monkeypatch.setattr(Run, "climb", failing)
    with pytest.raises(MemoryError):
        md.fit(md.PH.init(4), Y)


def test_select_ranks_by_the_criterion(found):
    ranked = md.select(
        [md.PH.init(4, "hyperexponential"), md.PH.init(4)], Y, criterion="aic", starts=16
    )
    assert [result.num_parameters for result in ranked] == [19, 7]
    assert ranked[0].aic == pytest.approx(2 * 19 - 2 * found.log_likelihood, abs=0.02)
    with pytest.raises(ValueError, match='"aic" or "bic"'):
        md.select([md.PH.init(1)], Y, criterion="dic")
    with pytest.raises(ValueError, match="discrete and continuous"):
        md.select([md.PH.init(1), md.DPH.init(1)], [1, 2])


def test_select_fits_all_sizes_in_one_program_and_returns_each_at_its_own(found, tmp_path):
    candidates = [md.PH.init(4), md.PH.init(1), md.PH.init(3, "coxian"), md.PH.init(2, "coxian")]
    shapes, climb = set(), Run.climb

    def watched(self, *arguments):
        shapes.add(self.x.shape)
        return climb(self, *arguments)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Run, "climb", watched)
        ranked = md.select(candidates, Y * 1e9)
    assert len(shapes) == 1
    results = sorted(ranked, key=lambda result: len(result.model.S))
    assert [result.num_parameters for result in results] == [1, 3, 5, 19]
    values = [result.log_likelihood + len(Y) * np.log(1e9) for result in results]
    assert values[0] == pytest.approx(stats.expon.logpdf(Y, scale=Y.mean()).sum())
    assert values == sorted(values) and values[-1] > found.log_likelihood - 1e-3

    three = results[2]
    alpha, S = np.asarray(three.model.alpha), np.asarray(three.model.S)
    np.testing.assert_array_equal(S == 0, candidates[2].S == 0)
    density = alpha @ linalg.expm(S * Y[:, None, None] * 1e9) @ -S.sum(1)
    assert three.log_likelihood == pytest.approx(np.log(density).sum())
    free = freedom(free_parameters(candidates[2]))
    assert all(np.array_equal(three._free[name], free[name]) for name in free)
    md.save(three, tmp_path / "three.mdjax")
    assert md.load(tmp_path / "three.mdjax").bic == three.bic


def test_select_warns_of_too_few_phases_by_a_candidates_own_size():
    y = stats.gamma(4).ppf(np.linspace(0.005, 0.995, 170))
    with pytest.warns(UserWarning) as caught:
        md.select([md.PH.init(1), md.PH.init(4)], y, starts=4)
    assert any(str(w.message).startswith("1 phase is too few") for w in caught)


def fitted_by_matrixdist(name, fitted):
    S = np.array(fitted["S"])
    if name.startswith("autobi"):
        pareto = md.transforms.Pareto(*fitted["transform_parameters"])
        model = md.IPH(md.PH(fitted["alpha"], S), pareto)
        slopes = fitted.get("coefficients")
        return model if slopes is None else md.ProportionalIntensities(model, slopes)
    alpha = np.full(S.shape[-1], 1 / S.shape[-1])
    if name.startswith("frequency"):
        base = (md.DPH if S.ndim == 2 else md.MDPH)(alpha, S)
    else:
        maps = [md.transforms.Lognormal(g) for g in np.ravel(fitted["transform_parameters"])]
        base = md.IPH(md.PH(alpha, S), *maps) if S.ndim == 2 else md.MIPH(md.MPH(alpha, S), maps)
    return md.MixtureOfExperts(base, fitted["gate"])


@needs_shared
def test_the_likelihood_of_matrixdists_fits_is_the_recorded_one(monkeypatch):
    monkeypatch.setattr(sys, "path", [str(ROOT / "benchmarks"), *sys.path])
    import studies

    for name, study in studies.load(SHARED / "data").items():
        recorded = json.loads((SHARED / "reference" / "paper" / f"{name}.json").read_text())
        assert len(study.y) == recorded["n"]
        if name == "severity_joint":
            continue  # its parameters were not recorded
        if name == "autobi_regression":
            # The record, -2439.08139, is not the likelihood at the recorded parameters. This is,
            # by matrixdist's own `dens` and by SciPy's `expm`.
            recorded["log_likelihood"] = -2438.95547678
        model = fitted_by_matrixdist(name, recorded["fitted"])
        value = md.log_likelihood(model, study.y, covariates=study.covariates)
        assert value == pytest.approx(recorded["log_likelihood"], abs=1e-6), name


def test_a_run_that_stalls_at_the_edge_of_the_support_has_not_converged():
    # Below xi = -1 the density is unbounded at the end of its support.
    y = stats.genextreme(2.0).rvs(150, random_state=0)
    with pytest.warns(UserWarning, match="stalled"):
        result = md.fit(md.IPH(md.PH.init(1), md.transforms.GEV(0.0, 1.0, -1.5)), y, starts=1)
    assert not result.converged
    assert np.isfinite(result.log_likelihood)
