"""The paths under which pickles made with release 0.1 look for their classes."""

import sys
from importlib import import_module
from types import ModuleType

# An old module, and the one that now holds the classes that have left it.
MOVED = {
    "mdjax.models.base": "mdjax.models.base.model",
    "mdjax.models.ph": "mdjax.models.univariate.ph",
    "mdjax.models.dph": "mdjax.models.univariate.dph",
    "mdjax.models.iph": "mdjax.models.univariate.iph",
    "mdjax.models.mph": "mdjax.models.multivariate.mph",
    "mdjax.models.miph": "mdjax.models.multivariate.miph",
    "mdjax.models.biv": "mdjax.models.multivariate.bivariate",
    "mdjax.models.starred": "mdjax.models.multivariate.starred",
    "mdjax.models.proportional": "mdjax.models.regression.proportional_intensities",
    "mdjax.models.experts": "mdjax.models.regression.experts",
    "mdjax.transforms.base": "mdjax.transforms.wrappers",
    "mdjax.transforms.standard": "mdjax.transforms.gompertz",
    "mdjax.models.gates": "mdjax.models.regression.gates",
}


def open_old_paths() -> None:
    """Let each old path be imported, and lead to its classes."""
    for old, new in MOVED.items():
        names = vars(import_module(new))
        classes = {name: value for name, value in names.items() if isinstance(value, type)}
        vars(sys.modules.setdefault(old, ModuleType(old))).update(classes)
