"""Means of a statistic over many paths: `monte_carlo`, and the multilevel `expectation`."""
