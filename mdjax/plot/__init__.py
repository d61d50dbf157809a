"""Pictures of a fit or a model. Matplotlib is imported when the first one is drawn."""

from mdjax.plot.causes import incidence
from mdjax.plot.curves import density, hazard, survival
from mdjax.plot.diagnostics import qq, trace
from mdjax.plot.diagram import phases

__all__ = ["density", "hazard", "incidence", "phases", "qq", "survival", "trace"]
