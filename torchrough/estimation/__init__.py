"""Estimating the Hurst index of data, by maximum likelihood in NumPy and float64."""
