"""The laws of survival analysis, on bare arrays: cure, causes, and what remains of a life."""
