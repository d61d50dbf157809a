"""What is computed from fitted laws: aggregate losses, ruin and waiting times."""
