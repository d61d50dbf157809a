"""How far the numbers that a fit gives may be off."""
