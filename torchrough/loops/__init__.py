"""The step grid, and the loops that take the steps in plain PyTorch."""
