"""Reading many rows from tables: of powers, and beyond those of polynomials in log time."""
