"""The acyclic forms that ordered rates identify, and the way into them.

Every acyclic phase-type law is, in just one way, a chain of phases in series with rising rates
that is entered anywhere and left at its end (Cumani's canonical form). Read backwards, that is a
Coxian chain with falling rates. The same holds in discrete time.
"""

from fractions import Fraction
from typing import Literal, NamedTuple

import numpy as np

from mdjax.numpyro.sites import LEAST_SHARE, Layout
from mdjax.parameters.description import Parameters, Rows

Arrays = dict[str, np.ndarray]


class Order(NamedTuple):
    """The chain whose rates are ordered, and its pattern of zeros."""

    chain: str
    pattern: Literal["parallel", "series", "coxian", "cumani"]

    @property
    def form(self) -> Literal["rising", "falling"]:
        return "rising" if self.pattern == "cumani" else "falling"


def find_order(layout: Layout) -> Order:
    """The order that identifies a template without ruling out any of its laws."""
    parameters = layout.parameters
    chains = {k: p for k, p in parameters.items() if p.kind in ("rates", "steps")}
    if layout.template._support.variables is not None:
        raise ValueError("ordered=True is for univariate models; leave it out")
    ((key, chain),) = chains.items()
    p = len(chain.value)
    paced = [site for site in layout.sites if site.role == "paces"]
    starts = parameters["alpha"].value[0, :-1] > 0 if "alpha" in parameters else None
    if [site.shape for site in paced] != [(p,)] or _any_held(parameters):
        raise ValueError(
            "ordered=True needs a free rate for every phase, but the template ties or fixes "
            "entries of alpha or S; leave it out"
        )
    moves, exits = (chain.value[:, :p] > 0) & ~np.eye(p, dtype=bool), chain.value[:, p] > 0
    if not moves.any() and (starts is None or starts.all()):
        return Order(key, "parallel")
    if starts is not None and (moves == np.eye(p, k=1)).all():
        one_start, one_exit = not starts[1:].any(), not exits[:-1].any()
        if one_start and (one_exit or exits.all()):
            return Order(key, "series" if one_exit else "coxian")
        if one_exit and starts.all():
            return Order(key, "cumani")
    raise ValueError(
        'ordered=True needs the structure "coxian", which holds every acyclic law of its size, '
        '"gerlang" or "hyperexponential"; under a gate, only the last'
    )


def in_order(order: Order, parameters: Parameters, values: Arrays) -> Arrays:
    """The parameters of the same law in the ordered form."""
    rows = values[order.chain]
    p, discrete = len(rows), parameters[order.chain].kind == "steps"
    leaving = np.where(np.eye(p, p + 1, dtype=bool), 0, rows)
    if order.pattern == "parallel":
        return _relabelled(parameters, values, np.argsort(-leaving.sum(1), kind="stable"))
    if np.linalg.matrix_power((leaving[:, :p] > 0).astype(float), p).any():
        raise ValueError("the model to start from has a cycle, so it has no ordered form")
    start = values["alpha"][0]
    weights, rates = _cumani(start[:-1], leaving)
    ways = np.eye(p, p + 1, 1)
    if order.pattern != "cumani":
        weights, rates = weights[::-1], rates[::-1]
        remaining = np.cumsum(weights[::-1])[::-1]
        ways[:-1, p] = (weights / np.maximum(remaining, LEAST_SHARE**4))[:-1]
        ways[np.arange(p - 1), np.arange(1, p)] -= ways[:-1, p]
        weights = remaining[0] * np.eye(p)[0]
    rows = rates[:, None] * ways + np.eye(p, p + 1) * (discrete - rates[:, None])
    return values | {order.chain: rows, "alpha": np.append(weights, start[-1])[None]}


def _any_held(parameters: Parameters) -> bool:
    pairs = [
        (p, p.restricted()) for k, p in parameters.items() if isinstance(p, Rows) and k != "atom"
    ]
    return any((p.free != q.free).any() or (p.closed != q.closed).any() for p, q in pairs)


def _cumani(alpha: np.ndarray, leaving: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The chance of entering the series at each phase, and its rising rates.

    The columns of ``M`` in ``S M = M S'`` and ``s = M s'`` follow one another from the last. The
    recursion cancels badly when rates are far apart, so it runs on exact fractions.
    """
    exact = np.vectorize(Fraction, otypes=[object])
    table, p = exact(leaving), len(alpha)
    S = table[:, :p] - np.diag(table.sum(1))
    rates = sorted(table.sum(1))
    columns = [table[:, p] / rates[-1]]
    for j in range(p - 1, 0, -1):
        columns.append((S @ columns[-1] + rates[j] * columns[-1]) / rates[j - 1])
    return (np.array(columns[::-1]) @ exact(alpha)).astype(float), np.array(rates, float)


def _relabelled(parameters: Parameters, values: Arrays, phases: np.ndarray) -> Arrays:
    if (np.diff(phases) > 0).all():
        return values
    if "alpha" not in parameters and all(p.kind != "logits" for p in parameters.values()):
        raise ValueError("the phases behind your own gate cannot be reordered; use ordered=False")
    columns, result = np.append(phases, len(phases)), dict(values)
    for key, value in values.items():
        if key == "alpha":
            result[key] = value[:, columns]
        elif parameters[key].kind in ("rates", "steps"):
            result[key] = value[phases][:, columns]
        elif parameters[key].kind == "logits":
            logits = np.vstack([np.zeros_like(value[:1]), value])[phases]
            result[key] = logits[1:] - logits[0]
    return result
