"""Warnings about what lies beyond the last time that the data reach."""

import numpy as np

from mdjax.data import Observations
from mdjax.fitting.margins import Margin
from mdjax.models.survival.cure import Cure
from mdjax.objective.sharding import Hosts
from mdjax.search.cells import bounds_of

# The share of the mass that may lie out of reach, and how many mean lives away that begins.
_STRANDED, _LIVES = 0.05, 100
# Of those who outlast the data, this share may be uncured (Selukar and Othus 2023).
_UNCURED = 0.05
# The events that must precede a plateau, within its own length (Maller and Zhou 1994).
_BEFORE_PLATEAU = 3
# The subjects that follow-up is taken to end with.
_LAST_FEW = 3


def follow_up_notes(margin: Margin, hosts: Hosts) -> list[str]:
    """At most one warning, which says more than one of an infinite mean would."""
    return (
        _beyond_horizon(margin, hosts)
        or _doubtful_cure(margin, hosts)
        or _stopped_clock(margin, hosts)
        or ([] if has_cure(margin) else _stranded_mass(margin, hosts))
    )


def has_cure(margin: Margin) -> bool:
    return any(isinstance(x, Cure) and x.fraction > 0 for x in margin.model._layers())


def before_plateau(data: Observations, hosts: Hosts) -> tuple[float, float, float]:
    """The events that precede a final stretch without any, within its length; and its two ends."""
    times, open_ended = _last_seen(data)
    used = data.weights > 0
    last, event = (hosts.gather(times[x].max(initial=0)).max() for x in (used, used & ~open_ended))
    recent = data.weights[~open_ended & (times > 2 * event - last)].sum()
    return float(hosts.sum(recent)), event, last


def _last_seen(data: Observations) -> tuple[np.ndarray, np.ndarray]:
    """The latest time that each row tells of, and whether it is right-censored."""
    upper = bounds_of(data)[1]
    return np.where(upper == np.inf, data.y, upper), upper == np.inf


def _share_beyond(margin: Margin, value: float, hosts: Hosts) -> float:
    """The chance that the chain outlasts a value, on average over the rows."""
    rows = margin.sample()
    time = margin.read(np.full(len(rows), value), rows).time
    return _pooled(margin, margin.beyond(margin.start(rows), time).mean(), hosts)


def _pooled(margin: Margin, share: float, hosts: Hosts) -> float:
    weight = margin.data.weights.sum()
    return float(hosts.sum(weight * share) / hosts.sum(weight))


def _beyond_horizon(margin: Margin, hosts: Hosts) -> list[str]:
    horizon = margin.data.horizon
    if horizon is None or (last := hosts.gather(horizon.max()).max()) == np.inf:
        return []
    if not has_cure(margin) and not _share_beyond(margin, last, hosts) > 0.5:
        return []
    return [
        f"the fitted model puts much of its mass beyond the last horizon, {last:.6g}, and rows "
        "that are right-truncated say nothing of how much lies there. Use only ratios of the CDF "
        "up to that value"
    ]


def _doubtful_cure(margin: Margin, hosts: Hosts) -> list[str]:
    if not has_cure(margin):
        return []
    data, (times, open_ended) = margin.data, _last_seen(margin.data)
    order = np.argsort(-times)
    few = min(_LAST_FEW, data.weights.sum() / 20)
    end = hosts.gather(times[order][np.searchsorted(np.cumsum(data.weights[order]), few)]).max()
    recent, event, last = before_plateau(data, hosts)
    fraction = next(float(x.fraction) for x in margin.model._layers() if isinstance(x, Cure))
    late = (1 - fraction) * _share_beyond(margin, end, hosts)
    if fraction < 1e-4:
        return [
            "the cure fraction has gone to zero, where it has no interval: the data show no cure, "
            "or follow-up is too short to tell one from a long tail. Fit the base alone"
        ]
    if late > _UNCURED * (late + fraction):
        sign = f"{late / (late + fraction):.0%} of those left at {end:.6g} are not cured in the fit"
    elif recent < min(_BEFORE_PLATEAU, hosts.sum(data.weights[~open_ended].sum()) / 2):
        sign = f"events go on until {event:.6g}, and the data end at {last:.6g}"
    else:
        return []
    return [
        f"follow-up is too short to tell a cure from a long tail: {sign}. The fraction rests on "
        "the shape of the base, so use survival up to the end of the data"
    ]


def _stopped_clock(margin: Margin, hosts: Hosts) -> list[str]:
    last = None if margin.transform is None else margin.transform._last_time()
    if last is None or last == np.inf or has_cure(margin):
        return []
    share = _share_beyond(margin, 1e300, hosts)
    return [
        f"the fitted hazard of {margin.name} falls to zero, so a share of {share:.2g} never has "
        "the event, and the mean is infinite. Use survival, quantile or limited_mean"
    ]


def _stranded_mass(margin: Margin, hosts: Hosts) -> list[str]:
    """Heavy censoring leaves much mass beyond the data. It is stranded if the events dry up."""
    data = margin.data
    if not hosts.sum(margin.unbounded.sum()):
        return []
    seen = np.concatenate([data.y, data.y if data.upper is None else data.upper])
    seen = seen[np.isfinite(seen)]
    last = hosts.gather(seen.max(initial=-np.inf)).max()
    origin = hosts.gather(seen.min(initial=np.inf)).min() if margin.signed else 0
    rows = margin.sample()
    start, time = margin.start(rows), margin.read(np.full(len(rows), last), rows).time
    # At the average hazard so far, a share of exp(-_LIVES) would outlast this multiple of the data.
    hazard = -np.log(margin.beyond(start, time) / start.sum(1))
    factor = _LIVES / np.clip(hazard, 1e-12, 1)
    # A transform may slow the clock, within reason: a Weibull shape of a half is ordinary.
    far = margin.read(origin + (last - origin) * factor**2, rows).time
    far = np.minimum(far, time * factor) if margin.increasing else far
    share = _pooled(margin, margin.beyond(start, far).mean(), hosts)
    if not share > _STRANDED:
        return []
    return [
        f"the fitted model puts {share:.0%} of its mass far beyond the data, where {margin.name} "
        f"ends at {last:.6g}, so its mean and its upper quantiles say nothing. The data suggest "
        "that some never have the event, which calls for a cure model, md.Cure. Otherwise use "
        "only what the data cover, such as survival and limited_mean up to that value"
    ]
