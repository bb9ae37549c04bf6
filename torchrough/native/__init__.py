"""Builds and runs C++ code, and provides its vector arithmetic. Nothing here depends on the solvers."""
