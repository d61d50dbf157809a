"""The families of several variables."""
