"""The step grid, and the loops that run a scheme over it."""
