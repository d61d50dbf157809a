"""The result of a fit, and what follows from it."""
