"""The model families and what they share. Private: import from ``mdjax``."""
