"""Many fits of one model, each to its own rows, that share their batches."""
