"""Matrix exponentials and powers at many points."""
