"""Models of a time to an event that has causes, or may never come."""
