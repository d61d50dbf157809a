"""Phase-type and other matrix distributions on JAX."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from mdjax import _pickles, functional, linalg, plot, transforms
from mdjax._arrays import made_public as _made_public
from mdjax._programs.identity import note_library as _note_library
from mdjax.data.compression.compress import compress
from mdjax.fitting.approximate import approximate
from mdjax.fitting.automatic.autofit import autofit
from mdjax.fitting.cross_validate import cross_validate
from mdjax.fitting.fit import fit
from mdjax.fitting.groups.fit_groups import fit_groups
from mdjax.fitting.select import select
from mdjax.inference.comparison import compare, likelihood_ratio_test
from mdjax.inference.result import FitResult
from mdjax.models.arrival_process import ArrivalProcess
from mdjax.models.base.free_parameters import to_unconstrained
from mdjax.models.mixed_poisson import MixedPoisson
from mdjax.models.multivariate.bivariate import BivDPH, BivPH
from mdjax.models.multivariate.miph import MIPH, BivIPH
from mdjax.models.multivariate.mph import MDPH, MPH
from mdjax.models.multivariate.starred import MDPHStar, MPHStar
from mdjax.models.regression.experts import MixtureOfExperts
from mdjax.models.regression.proportional_intensities import ProportionalIntensities
from mdjax.models.regression.scale import ScaleRegression
from mdjax.models.regression.shape import ShapeRegression
from mdjax.models.survival.competing_risks import CompetingRisks
from mdjax.models.survival.cure import Cure
from mdjax.models.univariate.closure import compound, maximum, minimum, mixture, order_statistic
from mdjax.models.univariate.dph import DPH
from mdjax.models.univariate.iph import IPH
from mdjax.models.univariate.moment_matching import match_moments
from mdjax.models.univariate.ph import PH
from mdjax.objective.likelihood import log_likelihood
from mdjax.optimisers.em import em_step
from mdjax.risk.aggregate import aggregate
from mdjax.risk.queues import ruin_probability, waiting_time
from mdjax.storage import load, save
from mdjax.storage.cache import enable_cache

__version__ = "0.2.0"

__all__ = [
    "DPH",
    "IPH",
    "MDPH",
    "MIPH",
    "MPH",
    "PH",
    "ArrivalProcess",
    "BivDPH",
    "BivIPH",
    "BivPH",
    "CompetingRisks",
    "Cure",
    "FitResult",
    "MDPHStar",
    "MPHStar",
    "MixedPoisson",
    "MixtureOfExperts",
    "ProportionalIntensities",
    "ScaleRegression",
    "ShapeRegression",
    "aggregate",
    "approximate",
    "autofit",
    "compare",
    "compound",
    "compress",
    "cross_validate",
    "em_step",
    "enable_cache",
    "fit",
    "fit_groups",
    "functional",
    "likelihood_ratio_test",
    "linalg",
    "load",
    "log_likelihood",
    "match_moments",
    "maximum",
    "minimum",
    "mixture",
    "order_statistic",
    "plot",
    "ruin_probability",
    "save",
    "select",
    "to_unconstrained",
    "transforms",
    "waiting_time",
]

_made_public(globals())
_pickles.open_old_paths()


if not _TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        # NumPyro is slow to import, so it waits for the first use.
        if name == "numpyro":
            return _import_module("mdjax.numpyro")
        raise AttributeError(f"module 'mdjax' has no attribute {name!r}")


_note_library()
