"""Models and results as versioned JSON. The format is set out in ``docs/saving.md``."""

from mdjax.storage.files import load, save

__all__ = ["load", "save"]
