"""User input in, checked observations out. Private."""
