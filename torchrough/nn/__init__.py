"""Neural rough differential equations (Morrill et al., arXiv 2009.08295)."""

from .neural_rde import NeuralRDE, Windows

__all__ = ["NeuralRDE", "Windows"]
