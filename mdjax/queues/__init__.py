"""Arrival processes and queues, on bare arrays."""
