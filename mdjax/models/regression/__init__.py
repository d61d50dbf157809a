"""Models whose law depends on covariates."""
