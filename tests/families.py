"""One small model of every family, and their probabilities by the textbook formulas."""

import functools

import numpy as np

import mdjax as md

ALPHA = [0.6, 0.4]
FAST, SLOW = [[-3.0, 0.5], [0.1, -0.6]], [[-4.0, 0.3], [0.2, -0.9]]
SHORT, LONG = [[0.2, 0.1], [0.05, 0.7]], [[0.3, 0.05], [0.1, 0.6]]
RATES_ON, STEPS_ON = [[2.3, 0.2], [0.05, 0.45]], [[0.6, 0.1], [0.05, 0.2]]


def _transforms():
    return [md.transforms.Weibull(1.5), md.transforms.Gompertz(0.4)]


BUILDERS = {
    "PH": lambda alpha: md.PH(alpha, FAST),
    "DPH": lambda alpha: md.DPH(alpha, SHORT),
    "IPH": lambda alpha: md.IPH(md.PH(alpha, FAST), md.transforms.Weibull(1.5)),
    "MPH": lambda alpha: md.MPH(alpha, [FAST, SLOW]),
    "MDPH": lambda alpha: md.MDPH(alpha, [SHORT, LONG]),
    "MIPH": lambda alpha: md.MIPH(md.MPH(alpha, [FAST, SLOW]), _transforms()),
    "BivPH": lambda alpha: md.BivPH(alpha, FAST, RATES_ON, SLOW),
    "BivDPH": lambda alpha: md.BivDPH(alpha, SHORT, STEPS_ON, LONG),
    "BivIPH": lambda alpha: md.BivIPH(md.BivPH(alpha, FAST, RATES_ON, SLOW), _transforms()),
    "MPHStar": lambda alpha: md.MPHStar(alpha, FAST, [[1.5, 0.5], [0.2, 0.7]]),
    "MDPHStar": lambda alpha: md.MDPHStar(alpha, SHORT, [[2, 1], [0, 3]]),
}
UNIVARIATE = ["PH", "DPH", "IPH"]
JOINT = ["MPH", "MDPH", "MIPH", "BivPH", "BivDPH", "BivIPH"]
STARRED = ["MPHStar", "MDPHStar"]
# Models that are made of those above. The regressions take one covariate, which is 0 or 1.
LAYERED = {
    "ScaleRegression": lambda alpha: md.ScaleRegression(build("IPH", alpha), [0.7]),
    "ShapeRegression": lambda alpha: md.ShapeRegression(build("IPH", alpha), [0.4]),
    "MixedPoisson": lambda alpha: md.MixedPoisson(build("PH", alpha)),
    "GeneralizedGamma": lambda alpha: md.IPH(
        build("PH", alpha), md.transforms.GeneralizedGamma(2.0, 0.7, 0.5)
    ),
}


def build(name, alpha=ALPHA):
    return (BUILDERS | LAYERED)[name](alpha)


def is_discrete(name):
    return "DPH" in name


def textbook(model, y, upper):
    """The density where ``upper == y`` times the chance of ``(y, upper]`` elsewhere."""
    y, upper = np.broadcast_arrays(np.asarray(y, float), np.asarray(upper, float))
    discrete, in_series = is_discrete(type(model).__name__), hasattr(model, "S12")
    matrices = [model.S11, model.S22] if in_series else np.array(model.S, ndmin=3)
    transforms = getattr(model, "transforms", [getattr(model, "transform", None)] * len(matrices))
    factors = []
    for j, S in enumerate(map(np.array, matrices)):
        exits = np.array(model.S12) if in_series and j == 0 else (discrete - S.sum(1))[:, None]
        factors.append(_factor(S, exits, discrete, transforms[j], y[..., j], upper[..., j]))
    ends = functools.reduce(np.matmul if in_series else np.multiply, factors)
    holds_origin = np.all((y < 0) & (upper >= 0), -1)
    alpha = np.array(model.alpha)
    return ends[..., 0] @ alpha + (1 - alpha.sum()) * holds_origin


def textbook_total(model, rows):
    """The log-likelihood of `observed` rows; for two rewards, that of each and of their sum."""
    y, weights = rows["y"], rows["weights"]
    if isinstance(model, md.MixedPoisson):
        # Each event beats absorption with the matrix (I - S)^-1, so one more is a DPH count.
        steps = np.linalg.inv(np.eye(2) - np.array(model.mixing.S))
        return textbook_total(md.DPH(model.mixing.alpha, steps), rows | {"y": y + 1})
    if "covariates" in rows:
        x, own = rows["covariates"][:, 0], [key for key in rows if key != "covariates"]
        groups = [{key: rows[key][x == level] for key in own} for level in (0, 1)]
        return sum(map(textbook_total, [model.base, _at_one(model)], groups))
    if hasattr(model, "R"):
        S, R = np.array(model.S), np.array(model.R)
        laws = [(md.PH(model.alpha, S / (R @ w)[:, None]), y @ w) for w in ([1, 0], [0, 1], [1, 1])]
        return sum(textbook_total(law, {"y": x, "weights": weights}) for law, x in laws)
    upper = np.where(rows.get("censored", False), np.inf, y)
    return weights @ np.log(textbook(model, y.reshape(len(y), -1), upper.reshape(len(y), -1)))


def _at_one(model):
    """The law of a regression over a Weibull `IPH`, where its covariate is one."""
    base, factor = model.base, np.exp(np.array(model.coefficients).item())
    beta, S = np.array(base.transform.beta), np.array(base.S)
    if isinstance(model, md.ScaleRegression):
        return md.IPH(md.PH(base.alpha, S / factor**beta), base.transform)
    return md.IPH(base.ph, md.transforms.Weibull(beta * factor))


def _factor(S, exits, discrete, transform, low, high):
    rates, vectors = np.linalg.eig(S)

    def after(time):
        """``exp(S time)`` or ``S^time``. The eigenvalues of these models are distinct."""
        finite = np.where(time == np.inf, 0, np.maximum(time, 0))[..., None, None]
        powers = vectors * (rates**finite if discrete else np.exp(rates * finite))
        return np.where(time[..., None, None] == np.inf, 0, powers @ np.linalg.inv(vectors)).real

    times, slope = np.stack([low, high]), np.ones(low.shape)
    if transform is not None:
        ends = np.where((times > 0) == transform.increasing, np.inf, 0)
        times = np.where(np.isinf(times), ends, transform.to_time(times))
        slope = np.exp(transform.log_intensity(low))
    density = after(times[0] - discrete) @ exits * slope[..., None, None]
    fates = np.linalg.solve(discrete * np.eye(len(S)) - S, exits)
    interval = (after(times.min(0)) - after(times.max(0))) @ fates
    return np.where((low == high)[..., None, None], density, interval)


def observed(y, censor=True):
    """The arguments of a fit: weights, and each value censored at a random whole time."""
    rng = np.random.default_rng(0)
    rows = {"y": y, "weights": rng.integers(1, 4, len(y))}
    limit = rng.integers(1, 8, y.shape)
    return rows | {"y": np.minimum(y, limit), "censored": y > limit} if censor else rows
