"""Phase-type and other matrix distributions on JAX."""

from mdjax import functional, linalg, transforms
from mdjax.fitting.em import em_step
from mdjax.fitting.fit import fit
from mdjax.fitting.likelihood import log_likelihood
from mdjax.fitting.result import FitResult
from mdjax.models.biv import BivDPH, BivPH
from mdjax.models.dph import DPH
from mdjax.models.experts import MixtureOfExperts
from mdjax.models.freedom import to_unconstrained
from mdjax.models.iph import IPH
from mdjax.models.miph import MIPH, BivIPH
from mdjax.models.mph import MDPH, MPH
from mdjax.models.ph import PH
from mdjax.models.proportional import ProportionalIntensities

__version__ = "0.1.0"

__all__ = [
    "DPH",
    "IPH",
    "MDPH",
    "MIPH",
    "MPH",
    "PH",
    "BivDPH",
    "BivIPH",
    "BivPH",
    "FitResult",
    "MixtureOfExperts",
    "ProportionalIntensities",
    "em_step",
    "fit",
    "functional",
    "linalg",
    "log_likelihood",
    "to_unconstrained",
    "transforms",
]
