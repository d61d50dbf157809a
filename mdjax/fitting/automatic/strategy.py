"""Which candidates are tried, and what weight each then gets."""

from collections.abc import Iterator

import numpy as np

from mdjax.fitting.automatic.candidates import BURR, MOST_PHASES, WEIBULL_RATE, Candidate
from mdjax.fitting.automatic.family import Family, Fitted

# The events that a candidate needs for each phase after the first, and for each parameter.
_PER_PHASE, _PER_PARAMETER = 25, 4
# A step that raises the log-likelihood by less than this has found its parent again.
_NO_GAIN = 0.5
# What each further phase or effect must add to the evidence before it is preferred.
_STEP_COST = 0.5
# The lead in evidence that a law with an infinite mean needs over the best with a finite one.
_CONVINCING = 2.0
MOST_FITS = 16
_MOST_MEMBERS, _LEAST_WEIGHT = 4, 0.05


def grow(family: Family, effects: frozenset[str]) -> Iterator[Fitted]:
    """Add one phase or effect at a time, each from the fit before, as far as the data can bear."""

    def path(parent: Fitted, *steps: str) -> Iterator[Fitted]:
        idle, before = False, parent  # whether the last step gained nothing, and its start
        for step in steps:
            if step != "phase" and step not in effects:
                continue
            child = parent.candidate.plus(1) if step == "phase" else parent.candidate.plus(0, step)
            needed = max(_PER_PHASE * (child.phases - 1), _PER_PARAMETER * family.size(child))
            if needed > family.events:
                return
            # Phases that have merged give a gate nothing to choose, so it gets them afresh.
            fitted = family.grown(before if step == "gate" and idle else parent, child)
            gain = fitted.tuned.log_likelihood - parent.tuned.log_likelihood
            yield fitted._replace(repeats=not gain > _NO_GAIN)
            if step == "gate" and not gain > _NO_GAIN and idle:
                return
            idle = not gain > _NO_GAIN
            # A third phase can pay where the second did not. A fourth seldom does.
            if child.phases == MOST_PHASES - 1 and not merit(fitted) > merit(parent):
                return
            before, parent = parent, fitted

    plain = [family.first(Candidate(1, effects & {"scale"}, rate=1.0))]
    if family.form is BURR:
        plain.append(family.grown(plain[0], plain[0].candidate._replace(rate=WEIBULL_RATE)))
    yield from plain
    if family.curable:
        cured = [family.grown(fit, fit.candidate._replace(cured=True)) for fit in plain]
        for fit, parent in zip(cured, plain, strict=True):
            gain = fit.tuned.log_likelihood - parent.tuned.log_likelihood
            yield fit._replace(repeats=not gain > _NO_GAIN)
        best = max(cured, key=merit)
        moved = best.candidate._replace(effects=best.candidate.effects | {"cure"})
        if "gate" in effects and _PER_PARAMETER * family.size(moved) <= family.events:
            yield (child := family.grown(best, moved))
            best = max(best, child, key=merit)
        if merit(best) > max(map(merit, plain)):
            yield from path(best, "phase", "shape")
    if _PER_PARAMETER * family.size(plain[0].candidate.plus()) > family.events:
        return
    first = family.grown(plain[0], plain[0].candidate.plus())
    gain = first.tuned.log_likelihood - max(fit.tuned.log_likelihood for fit in plain)
    yield first._replace(repeats=not gain > _NO_GAIN)
    if "shape" in effects:
        yield from path(first, "phase", "gate")
        yield from path(first, "shape", "rate", "phase", "gate", "phase", "phase")
    else:
        yield from path(first, "phase", "gate", "phase", "phase")


def merit(fitted: Fitted) -> float:
    steps = fitted.candidate.phases + len(fitted.candidate.effects) + (not fitted.candidate.rate)
    steps += fitted.candidate.cured
    return float(np.nan_to_num(fitted.tuned.evidence - _STEP_COST * steps, nan=-np.inf))


def objections(fits: list[Fitted]) -> list[str]:
    """For each fit, why it may have no weight, if there is a reason."""
    found = [
        "no better than a smaller one" if fit.repeats
        else "" if fit.tuned.run.converged and merit(fit) > -np.inf
        else "did not converge"
        for fit in fits
    ]  # fmt: skip
    if all(found):
        found[0] = ""
    sound = [fit for fit, reason in zip(fits, found, strict=True) if not reason]
    # A mixture of the two kinds would have neither a mean nor a cure fraction worth the name.
    cured = max(sound, key=merit).candidate.cured
    other = "a cure is better" if cured else "a cure is not the best"
    pairs = zip(fits, found, strict=True)
    found = [reason or other * (fit.candidate.cured != cured) for fit, reason in pairs]
    if cured:
        return found
    sound = [fit for fit in sound if not fit.candidate.cured]
    # Where covariates move the tail, a few odd rows can lose their mean. That is no finding.
    plain = [fit for fit in sound if fit.candidate.effects <= {"scale"}]
    finite = max((merit(fit) for fit in plain if fit.tail_index > 1), default=-np.inf)
    heavy = any(merit(fit) > finite + _CONVINCING for fit in plain)
    if not heavy and any(fit.tail_index > 1 for fit in sound):
        pairs = zip(fits, found, strict=True)
        return [reason or "infinite mean" * (not fit.tail_index > 1) for fit, reason in pairs]
    return found


def weigh(fits: list[Fitted], reasons: list[str], rows: float, average: bool) -> np.ndarray:
    """Weights that fall with the merit, the more gently the more parameters the best has.

    Posterior probabilities would give one large model all the weight, for what is mostly noise.
    """
    merits = np.array(list(map(merit, fits)))
    if average:
        # The evidence looks for the true model, and charges more for a parameter than it costs in
        # prediction. Akaike's estimate of the score on new rows gets an equal say.
        merits = (merits + [fit.tuned.log_likelihood - fit.tuned.parameters for fit in fits]) / 2
    merits = np.where(list(map(bool, reasons)), -np.inf, np.fmax(merits, -1e300))
    temperature = np.fmax(fits[merits.argmax()].tuned.parameters / 2, 1)
    weights = np.exp((merits - merits.max()) / temperature)
    weights[np.argsort(-merits, kind="stable")[_MOST_MEMBERS if average else 1 :]] = 0
    weights[weights < _LEAST_WEIGHT * weights.sum()] = 0
    weights /= weights.sum()
    if average:
        # A little of the plainest model bounds what a value beyond a sharp edge can cost.
        weights[0] = max(weights[0], min(1 / rows, _LEAST_WEIGHT) * (fits[0].tail_index > 1))
    return weights / weights.sum()
