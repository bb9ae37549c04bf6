"""From a user's `bm` to a `Driver`. The entry points call this, and nothing else asks what class a driver has."""

import torchsde
from torch import Tensor

from .interface import Driver
from .new_brownian import NewBrownian
from .polygonal import PolygonalDriver
from .polygonal_path import PolygonalPath
from .reversed import QueriedReversal, Reversed
from .torchsde_brownian import TorchsdeBrownian


def as_driver(bm: object, y0: Tensor) -> Driver:
    match bm:
        case None:
            return NewBrownian(y0.dtype.to_real(), y0.device)
        case Driver():
            return bm
        case PolygonalPath():
            return bm._driver
        case torchsde.ReverseBrownian(base_brownian=base):
            is_plain = type(bm).__call__ is torchsde.ReverseBrownian.__call__ and is_our_path(base)
            return Reversed(as_driver(base, y0)) if is_plain else QueriedReversal(as_driver(base, y0), bm)
        case torchsde.BaseBrownian():
            return TorchsdeBrownian(bm)
    raise ValueError(f"`bm` must be a driver, but got {type(bm).__name__}. Wrap observed values in a `PathDriver`.")


def as_polygonal(bm: object) -> PolygonalDriver | None:
    """The driver of one of our own paths, or None for anything else."""
    return bm._driver if isinstance(bm, PolygonalPath) else None


def is_our_path(bm: object) -> bool:
    """Whether it is one of ours, inside any number of torchsde's time reversals."""
    if isinstance(bm, torchsde.ReverseBrownian):
        return is_our_path(bm.base_brownian)
    return isinstance(bm, PolygonalPath | Driver)
