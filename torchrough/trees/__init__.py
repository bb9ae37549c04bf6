"""Labelled rooted trees and B-series. Trees are `kauri.Tree`s, or their nested lists: `[[1], [2], 0]`."""

from .combinatorics import beta, gamma, labelled_trees, sigma
from .series import b_series, elementary_differential, elementary_weight

__all__ = ["b_series", "beta", "elementary_differential", "elementary_weight", "gamma", "labelled_trees", "sigma"]
