"""Many rows as a few weighted points that have the same likelihood under any smooth model."""
