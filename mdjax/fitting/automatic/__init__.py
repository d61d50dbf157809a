"""Choosing the model as well as its parameters."""
