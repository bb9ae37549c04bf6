"""Exact sampling of fBm, in NumPy and float64.

Positions are in units of one grid cell. Arrays of the law have a leading axis of length 1 or `channels`,
as the Hurst index is shared or not. They are complex when the derivative in H is carried along.
"""
