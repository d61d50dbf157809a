"""Maps from a value to phase-type time, which set the tails of an inhomogeneous model."""

from mdjax._arrays import made_public as _made_public
from mdjax.transforms.base import Transform
from mdjax.transforms.generalized_gamma import GeneralizedGamma
from mdjax.transforms.gompertz import Gompertz
from mdjax.transforms.standard import GEV, Loglogistic, Lognormal, Pareto, Weibull

__all__ = [
    "GEV",
    "GeneralizedGamma",
    "Gompertz",
    "Loglogistic",
    "Lognormal",
    "Pareto",
    "Transform",
    "Weibull",
]

_made_public(globals())
