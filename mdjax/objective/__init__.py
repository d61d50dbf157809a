"""A model and data as one function."""
