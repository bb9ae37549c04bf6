"""Exact sampling of fBm, in NumPy and float64.

Positions are in units of one grid cell. Arrays that describe the law have a leading axis of length 1 if the channels
share a Hurst index, and `channels` otherwise. They are complex when they carry the derivative in H (complex_step.py).
"""
