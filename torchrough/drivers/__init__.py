"""Paths, and the one interface through which solvers read them."""
