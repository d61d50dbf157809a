"""The families of one variable, and the operations that they are closed under."""
