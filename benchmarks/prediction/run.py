"""Held-out log scores of `md.autofit` beside statsmodels, lifelines, SciPy and NGBoost.

    python benchmarks/prediction/run.py FOLDER --cache DIRECTORY [--write]

FOLDER holds the CSV files of the examples. Scores are kept in DIRECTORY, so a run can be resumed.
"""

import argparse
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from tasks import Task, tasks

import mdjax as md
from mdjax.data.new_rows import read_new
from mdjax.inference.scores import row_scores
from mdjax.models.average import Average

sys.path.insert(0, str(Path(__file__).parent.parent))
import report

Scores = dict[str, np.ndarray]
HEADER = ["Data", "Rows", "Best rival", "Its score", "autofit's lead", "Error", "Above 99%"]


def by_member(model: Any, rows: Any) -> np.ndarray:
    """The `row_scores` of an average, a member at a time so that the folds share programs."""
    counts = isinstance(model, md.MixedPoisson)
    average = model.mixing if counts else model
    with jax.enable_x64(True):
        parts = [Average((member,), [1.0]) for member in average.members]
        logs = [row_scores(md.MixedPoisson(part) if counts else part, rows) for part in parts]
    return np.logaddexp.reduce(np.log(np.asarray(average.weights))[:, None] + logs)


def ours(task: Task) -> Scores:
    """Each held-out row's log score and log survival, and whether each fold has a finite mean."""
    found: Scores = {name: np.empty(len(task.frame)) for name in ("score", "survival")}
    finite = []
    for train, test in task.splits():
        options = {"data": train, "censored": "hidden", "counts": task.kind == "counts"}
        result = md.autofit(task.formula, **options)
        rows = read_new(result.model._support, result._encoding, test, atom=True)
        if task.kind == "counts":
            found["score"][test.index] = by_member(result.model, rows)
        else:
            # One call gives both, and so is compiled once.
            rows = rows._replace(censored=test.hidden.to_numpy())
            both = jax.tree.map(lambda x: np.concatenate([x, x]), rows)
            both.censored[len(test) :] = True
            scores = np.split(by_member(result.model, both), 2)
            found["score"][test.index], found["survival"][test.index] = scores
        finite.append((result.candidates.query("weight > 0").tail_index > 1).all())
    return found | {"finite": np.array(finite)}


def theirs(task: Task) -> Scores:
    import rivals

    return rivals.held_out(task)


def cached(path: Path, compute: Callable[[], Scores]) -> Scores:
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        np.savez(path, **compute())  # type: ignore[arg-type]
    return dict(np.load(path))


def compared(task: Task, own: Scores, others: Scores) -> tuple[list[str], float, float]:
    """A row of the table, our lead over the best rival, and its standard error."""
    name = max(others, key=lambda name: others[name].mean())
    gaps = own["score"] - others[name]
    lead, error = gaps.mean(), gaps.std(ddof=1) / np.sqrt(len(gaps))
    exact = task.kind == "amounts"
    above = f"{np.mean(own['survival'] < np.log(0.01)):.1%}" if exact else ""
    label = task.name + ("" if task.terms else ", alone") + ("" if own["finite"].all() else " †")
    cells = [label, f"{len(gaps):,}", name, f"{others[name].mean():.3f}", f"{lead:+.3f}"]
    return [*cells, f"{error:.3f}", above], lead, error


def section(found: list[tuple[list[str], float, float]]) -> str:
    rows, leads, errors = zip(*found, strict=True)
    behind = sum(-lead > max(0.01, error) for lead, error in zip(leads, errors, strict=True))
    return (
        f"{report.table(HEADER, list(rows))}\n\nAhead on {sum(lead > 0 for lead in leads)} of "
        f"{len(rows)}. Behind by more than both 0.01 and one standard error on {behind}."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--cache", type=Path, required=True)
    parser.add_argument("--only", nargs="+", default=[""], help="parts of names, or kinds")
    parser.add_argument("--group", choices=["development", "aside"])
    parser.add_argument("--write", action="store_true", help="update docs/autofit.md")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    groups: dict[str, list[Any]] = {}
    for task in tasks(arguments.folder):
        group = "aside" if task.aside else "development"
        named = any(part in task.name or part == task.kind for part in arguments.only)
        if not named or arguments.group not in (None, group):
            continue
        began = time.perf_counter()
        own, others = (
            cached(arguments.cache / side.__name__ / f"{task.name}.npz", partial(side, task))
            for side in (ours, theirs)
        )
        groups.setdefault(group, []).append(compared(task, own, others))
        print(*groups[group][-1][0], f"{time.perf_counter() - began:.0f} s", sep=" | ", flush=True)
    for group, found in groups.items():
        print(group, section(found).splitlines()[-1])
        if arguments.write:
            report.publish("autofit.md", group, section(found))


if __name__ == "__main__":
    main()
