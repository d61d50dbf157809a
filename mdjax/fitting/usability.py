"""Warnings about a best fit that cannot be used as it is."""

import numpy as np

from mdjax.fitting.follow_up import follow_up_notes, has_cure
from mdjax.fitting.margins import Margin
from mdjax.functional.checks import reaches
from mdjax.objective.sharding import Hosts

# The data may have this share of the least variance that the phases allow.
_NARROW = 2 / 3
# The log-likelihood ratio that shows a lesser share to be no accident.
_EVIDENCE = 5


def usability_notes(margin: Margin, hosts: Hosts) -> list[str]:
    """Every host must call this, and all get the same notes."""
    with np.errstate(all="ignore"):
        # Mass out of reach makes the mean absurd, whether it is finite or not.
        tail = follow_up_notes(margin, hosts) or infinite_mean(margin, hosts)
        return tail + _too_few_phases(margin, hosts)


def tail_indices(margin: Margin) -> np.ndarray:
    """Under a transform, the order from which moments are infinite: for each row, or for all."""
    data, chain = margin.data, margin.chains[-1]
    S, exits = np.asarray(chain.S), np.asarray(chain.exits)
    first = np.asarray((margin.start(margin.sample()) > 0).any(0))
    used = reaches(S.T, first)
    decay = -np.linalg.eigvals(S[np.ix_(used, used)]).real.max()
    # Near time zero the CDF is a power of the time: the fewest phases on a way out.
    shortest = 1
    while not exits[first].any() and shortest < len(first):
        first, shortest = np.asarray((S[first] > 0).any(0)), shortest + 1
    alike = data.design is None
    _, power, rate = margin.read(np.ones(1 if alike else len(data.y)))
    with np.errstate(all="ignore"):
        late = np.where(rate > 0, max(decay, 0) / rate, np.inf)
        return np.minimum(late, np.where(power < 0, -shortest / power, np.inf))


def infinite_mean(margin: Margin, hosts: Hosts) -> list[str]:
    if margin.transform is None or has_cure(margin):
        return []
    data, index = margin.data, tail_indices(margin)
    heavy, total = hosts.sum([(data.weights * (index <= 1)).sum(), data.weights.sum()])
    least, most = hosts.gather(index.min()).min(), hosts.gather(index.max()).max()
    if not heavy:
        return []
    if not most > least * (1 + 1e-9):
        return [
            f"the fitted mean of {margin.name} is infinite, since its tail index is {least:.3g} "
            "and a mean needs more than 1. Use quantile or limited_mean, or a transform with a "
            "lighter tail"
        ]
    return [
        f"the fitted mean of {margin.name} is infinite for {heavy:.10g} of {total:.10g} "
        f"observations: covariates move the tail index, from {least:.3g} to {most:.3g}, and a mean "
        "needs more than 1. Under md.ScaleRegression alone, all rows have the same tail index"
    ]


def _too_few_phases(margin: Margin, hosts: Hosts) -> list[str]:
    """With ``p`` phases the variance is at least ``mean ** 2 / p`` (Aldous and Shepp 1987).

    In discrete time it is that less the mean (Telek 2000). Both hold for mixtures of such laws,
    and for the time that is left after an entry.
    """
    chain = margin.chains[-1]
    # The bound is on the chain's time, which a transform shapes only roughly to the data.
    narrow = _NARROW if margin.transform is None else _NARROW**2
    count, mean, variance = _spread(margin, hosts)
    first = np.asarray((margin.start(margin.sample()) > 0).any(0))
    used = hosts.gather(reaches(np.asarray(chain.S).T, first)).any(0)
    p, shift = max(int(used.sum()), 1), mean * chain.discrete
    least = mean**2 / p - shift
    share = variance / least
    # One distinct value has a warning of its own.
    if not (least > 0 and 1e-12 < share < narrow):
        return []
    # The sample's share has the variance 2 (1 + 1 / p) / count under an Erlang law.
    if count * (share - 1 - np.log(share)) / (2 + 2 / p) < _EVIDENCE:
        return []
    needed = int(np.ceil(mean**2 / (variance + shift) - 1e-9))
    remedy = "" if chain.discrete else ", or a transform with a shape, such as Weibull"
    if margin.transform is not None:
        remedy = " under this transform, or another transform"
    return [
        f"{p} phase{' is' if p == 1 else 's are'} too few for the spread of {margin.name}: the "
        f"least variance that the model can have at the data's mean is {1 / share:.3g} times "
        f"theirs. It takes at least {needed} phases{remedy}"
    ]


def _spread(margin: Margin, hosts: Hosts) -> tuple[float, float, float]:
    """The number of events, and the mean and variance of their times, or NaN if those are unknown.

    An interval is given the most variance that it can hold.
    """
    data, unknown = margin.data, (np.nan, np.nan, np.nan)
    if data.horizon is not None or (data.censored is not None and not margin.increasing):
        return unknown
    open_ended, floor = margin.unbounded, int(margin.chains[-1].discrete)
    low = np.maximum(margin.read(data.y).time, 0)
    high = low
    if data.upper is not None:
        high = np.where(open_ended, low, margin.read(data.upper).time)
        low = low + floor * (data.censored & ~open_ended)
    time, half = (low + high) / 2, (high - low) / 2
    if data.entry is not None and margin.increasing:
        time = time - np.maximum(margin.read(data.entry).time, 0)
    elif data.entry is not None:
        return unknown
    weights = data.weights * (time > 0)
    count = float(hosts.sum(weights[~open_ended].sum()))
    if hosts.sum(open_ended.sum()):
        weights = _redistributed(time, weights, open_ended)
    total = hosts.sum(weights.sum())
    mean = hosts.sum(weights @ time) / total
    return count, mean, hosts.sum(weights @ ((time - mean) ** 2 + half**2)) / total


def _redistributed(time: np.ndarray, weights: np.ndarray, censored: np.ndarray) -> np.ndarray:
    """The Kaplan-Meier weights, or NaN if they leave more than a trace beyond the last time."""
    order = np.lexsort((censored, time))
    at_risk = np.cumsum(weights[order][::-1])[::-1]
    hazard = np.where(censored[order] | (at_risk == 0), 0, weights[order] / at_risk)
    survival = np.cumprod(np.append(1, 1 - hazard))
    masses = np.empty(len(time))
    masses[order] = survival[:-1] * hazard * weights.sum()
    return masses if survival[-1] < 0.02 else masses * np.nan
