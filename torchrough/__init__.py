"""Differential equations driven by rough noise. Importing this adds its methods to torchsde."""

from . import nn, trees
from . import pickling as _pickling
from . import torchsde_plugin as _torchsde_plugin
from .convergence import ConvergenceStudy, convergence_study
from .drivers.covariances import bifractional_covariance, riemann_liouville_covariance
from .drivers.fractional_interval import FractionalBrownianInterval
from .drivers.gaussian import GaussianDriver
from .drivers.path import PathDriver
from .drivers.volterra import VolterraDriver
from .engine.solution import Solution
from .estimation.estimate import HurstEstimate, estimate_hurst
from .lifts.branched import BranchedSignature, branched_signature, rough_distance
from .lifts.geometric import log_signature, signature
from .means.estimate import MultilevelEstimate
from .means.expectation import expectation
from .means.monte_carlo import monte_carlo
from .rdeint import rdeint
from .schemes.full import FullTableau
from .schemes.methods import get_tableau
from .schemes.tableau import Tableau
from .torchsde_plugin import register_method

__all__ = [
    "BranchedSignature",
    "ConvergenceStudy",
    "FractionalBrownianInterval",
    "FullTableau",
    "GaussianDriver",
    "HurstEstimate",
    "MultilevelEstimate",
    "PathDriver",
    "Solution",
    "Tableau",
    "VolterraDriver",
    "bifractional_covariance",
    "branched_signature",
    "convergence_study",
    "estimate_hurst",
    "expectation",
    "get_tableau",
    "log_signature",
    "monte_carlo",
    "nn",
    "rdeint",
    "register_method",
    "riemann_liouville_covariance",
    "rough_distance",
    "signature",
    "trees",
]

HurstEstimate.__module__ = MultilevelEstimate.__module__ = VolterraDriver.__module__ = (
    __name__  # their names in pickles
)
_pickling.install()
_torchsde_plugin.install()
