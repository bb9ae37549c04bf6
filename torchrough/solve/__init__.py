"""The step grid and the eager loop."""
