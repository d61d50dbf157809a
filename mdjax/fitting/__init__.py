"""The front doors of fitting. Private: import from ``mdjax``."""
