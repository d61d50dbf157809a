"""Other ways to choose among the candidates of `md.autofit`, on the data it was developed on.

python benchmarks/prediction/strategies.py FOLDER [--write]
"""

import argparse
import sys
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy.special import logsumexp
from tasks import FOLDS, Task, tasks

from mdjax._arrays import compiled, replace
from mdjax.fitting.automatic import autofit, candidates, strategy
from mdjax.fitting.automatic.family import Family, Fitted
from mdjax.fitting.folds import deal
from mdjax.fitting.job import prepare
from mdjax.objective.likelihood import row_terms
from mdjax.objective.sharding import Hosts
from mdjax.optimisers.options import check_options
from mdjax.search.strength import restarted

sys.path.insert(0, str(Path(__file__).parent.parent))
import report

MOST_ROWS = 1500


@compiled
def terms(space: Any, x: Any, rows: Any) -> Any:
    return row_terms(space.model(x), rows)


def inner_score(fitted: Fitted, shares: np.ndarray) -> float:
    """The held-out log-likelihood within the training rows, by refits from the whole fit."""
    run, total = fitted.tuned.run, 0.0
    for share in shares:
        weights = np.array(run.problem.data.weights)
        weights[: len(share)] -= share
        kept = run.problem.data._replace(weights=jax.device_put(weights))
        refit = restarted(run, replace(run.problem, data=kept)).climb(200)
        found = np.asarray(terms(run.problem.space, refit.x, run.problem.data))[: len(share)]
        total += share @ np.where(share > 0, found, 0)
    return total


def weights_by_rule(fits: list[Fitted], data: Any, size: float) -> dict[str, np.ndarray]:
    reasons = strategy.objections(fits)
    likelihood, count = np.array([(f.tuned.log_likelihood, f.tuned.parameters) for f in fits]).T
    shares = deal(data.weights, FOLDS, np.random.default_rng(0))
    values = {
        "One phase": [strategy.merit(f) if f.candidate.phases == 1 else -1e300 for f in fits],
        "AIC": likelihood - count,
        "BIC": likelihood - count * np.log(size) / 2,
        "Cross-validation": [
            -np.inf if reason else inner_score(f, shares)
            for f, reason in zip(fits, reasons, strict=True)
        ],
    }
    allowed = [not reason for reason in reasons]
    best = {k: np.eye(len(fits))[np.where(allowed, x, -np.inf).argmax()] for k, x in values.items()}
    ours = {"Evidence": False, "Average": True}
    return best | {k: strategy.weigh(fits, reasons, size, x) for k, x in ours.items()}


def held_out(task: Task) -> dict[str, float]:
    options = check_options("auto", None, 1e-8, None, None, None, False, "float64")
    rows, encoding = autofit.reading_for(task.formula, False, data=task.frame, censored="hidden")
    effects, totals = autofit._effects(rows, False), {}  # type: ignore[var-annotated]
    for fold in range(FOLDS):
        test = (task.frame.fold == fold).to_numpy()
        train = rows._replace(weights=1.0 - test)
        families = [
            Family(form, prepare(start, train, encoding, Hosts(None), options, None, "auto"), True)
            for form in (candidates.LOGNORMAL, candidates.BURR)
            for start in [candidates.largest(form, effects, False)]
        ]
        fits, job = autofit._try(families, effects, options), families[0].job
        scores = np.array([terms(f.tuned.run.problem.space, f.tuned.run.x, rows) for f in fits])
        for name, weights in weights_by_rule(fits, job.data, job.space.summary.weight).items():
            score = logsumexp(scores[:, test], 0, weights[:, None]).sum() / len(test)
            totals[name] = totals.get(name, 0) + score
    return {
        name: total - totals["Evidence"] for name, total in totals.items() if name != "Evidence"
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--write", action="store_true", help="update docs/autofit.md")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    jax.config.update("jax_enable_x64", True)
    found = {}
    for task in tasks(arguments.folder):
        if not task.aside and task.kind != "counts" and len(task.frame) <= MOST_ROWS:
            found[task.name] = held_out(task)
            print(task.name, found[task.name], flush=True)
    leads = np.array([list(row.values()) for row in found.values()])
    summaries = {"mean": leads.mean(0), "median": np.median(leads, 0), "worst": leads.min(0)}
    rows = [[name, *(f"{x:+.3f}" for x in values)] for name, values in summaries.items()]
    text = report.table([f"Over {len(found)} data sets", *next(iter(found.values()))], rows)
    print(text)
    if arguments.write:
        report.publish("autofit.md", "strategies", text)


if __name__ == "__main__":
    main()
