"""Poisson counts with a random mean, on bare arrays."""
