"""Likelihood, EM, gradient fits, the search and inference. Private: import from ``mdjax``."""
