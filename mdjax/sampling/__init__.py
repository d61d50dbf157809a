"""Exact draws, from bare arrays."""
