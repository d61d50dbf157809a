"""Models and exact values for the tests of the univariate families.

Most models have three phases and most calls four points, so that tests share compiled code.
"""

import mpmath as mp
import numpy as np
from support import reference

import mdjax as md

FUNCTIONALS = reference("functionals")
POINTS = FUNCTIONALS["points"]["continuous"]
COUNTS = FUNCTIONALS["points"]["discrete"]
TRANSFORMS = {
    name.lower(): getattr(md.transforms, name)
    for name in ("Pareto", "Weibull", "Lognormal", "Loglogistic", "Gompertz", "GEV")
}


def general(family="PH", which="model"):
    return getattr(md, family)(**FUNCTIONALS[family][which])


def with_atom(family="PH"):
    model = general(family)
    return type(model)(0.7 * model.alpha, model.S)


def exponential(rate=1.0):
    """Beside it are a slower phase and a faster one, which cannot be reached."""
    return md.PH([1, 0, 0], np.diag([-rate, -rate / 8, -4 * rate]))


def geometric(chance):
    return md.DPH([1, 0, 0], np.diag([1 - chance, 1 - chance / 2, 0]))


def erlang(rate=1.0):
    return md.PH([1, 0, 0], rate * (np.eye(3, k=1) - np.eye(3)))


def stiff_cycle():
    """About 10^10 jumps to absorption. The entries are exact in binary."""
    fast, slow = 2.0**20, 2.0**-13
    return md.PH([0.5, 0.25, 0.25], [[-fast, fast, 0], [fast, -fast - slow, slow], [0, 1, -3]])


def close(actual, expected, rtol=1e-11, atol=0.0):
    np.testing.assert_allclose(np.array(actual, float), np.array(expected, float), rtol, atol)


class Exact:
    """A continuous model in 50-digit arithmetic, through its eigenvalues, which must differ."""

    def __init__(self, model):
        with mp.workdps(50):
            values, right = mp.eig(mp.matrix(np.asarray(model.S).tolist()))
            left = mp.matrix([np.asarray(model.alpha).tolist()]) * right
            ones = mp.lu_solve(right, mp.ones(len(values), 1))
            self.terms = [(left[i] * ones[i], -value) for i, value in enumerate(values)]

    def sum(self, function):
        """``E[g(T)]``, from its value for an exponential law as a function of the rate."""
        with mp.workdps(50):
            return mp.re(sum(weight * function(rate) for weight, rate in self.terms))

    def survival(self, t):
        return self.sum(lambda rate: mp.exp(-rate * float(t)))

    def cdf(self, t):
        return self.sum(lambda rate: -mp.expm1(-rate * float(t)))

    def density(self, t):
        return self.sum(lambda rate: rate * mp.exp(-rate * float(t)))

    def moment(self, k):
        return self.sum(lambda rate: mp.gamma(1 + mp.mpf(k)) * rate ** -mp.mpf(k))
