"""Matrix exponentials. Only `expm` is public; the modules below are the private kernel."""

from mdjax.linalg.pade import expm

__all__ = ["expm"]
