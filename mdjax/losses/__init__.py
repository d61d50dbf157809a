"""The law of a random sum of claims, on bare arrays."""
