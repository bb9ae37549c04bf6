"""Derivatives of users' fields, and small additions to PyTorch's differentiation."""
