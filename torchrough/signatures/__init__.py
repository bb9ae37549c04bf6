"""Signatures of plain arrays of points: their words, and the libraries that compute them."""
