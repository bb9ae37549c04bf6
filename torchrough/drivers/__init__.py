"""Paths that drive an equation. They know nothing of solvers."""
