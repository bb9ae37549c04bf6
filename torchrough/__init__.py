"""Differential equations driven by rough noise. Importing this adds its methods to torchsde."""

from . import plugin as _plugin
from . import trees
from .drivers.covariances import bifractional_covariance, riemann_liouville_covariance
from .drivers.fractional import FractionalBrownianInterval
from .drivers.gaussian import GaussianDriver
from .drivers.path import PathDriver
from .lifts.branched import BranchedSignature, branched_signature, rough_distance
from .lifts.geometric import log_signature, signature
from .plugin import register_method
from .rdeint import rdeint
from .schemes.full import FullTableau
from .schemes.methods import get_tableau
from .schemes.tableau import Tableau

__all__ = [
    "BranchedSignature",
    "FractionalBrownianInterval",
    "FullTableau",
    "GaussianDriver",
    "PathDriver",
    "Tableau",
    "bifractional_covariance",
    "branched_signature",
    "get_tableau",
    "log_signature",
    "rdeint",
    "register_method",
    "riemann_liouville_covariance",
    "rough_distance",
    "signature",
    "trees",
]

_plugin.install()
