"""Differential equations driven by rough noise, as a torchsde plugin."""

from .drivers.covariances import bifractional_covariance, riemann_liouville_covariance
from .drivers.fractional import FractionalBrownianInterval
from .drivers.gaussian import GaussianDriver
from .drivers.path import PathDriver

__all__ = [
    "FractionalBrownianInterval",
    "GaussianDriver",
    "PathDriver",
    "bifractional_covariance",
    "riemann_liouville_covariance",
]
