"""mdjax models as NumPyro distributions, with priors for their parameters."""

from mdjax._arrays import made_public as _made_public
from mdjax._programs.identity import note_library as _note_library
from mdjax.numpyro.constraints import sub_intensity_matrix, sub_transition_matrix
from mdjax.numpyro.distributions import (
    DiscretePhaseType,
    InhomogeneousPhaseType,
    MatrixDistribution,
    PhaseType,
)
from mdjax.numpyro.posterior import init_to_model, posterior_model
from mdjax.numpyro.priors import sample_model

__all__ = [
    "DiscretePhaseType",
    "InhomogeneousPhaseType",
    "MatrixDistribution",
    "PhaseType",
    "init_to_model",
    "posterior_model",
    "sample_model",
    "sub_intensity_matrix",
    "sub_transition_matrix",
]

_made_public(globals())
_note_library()
