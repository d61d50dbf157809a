"""How a model describes its parameters and its data."""
