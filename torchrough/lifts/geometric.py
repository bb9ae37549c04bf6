"""Signatures and log-signatures."""

from typing import Any

from torch import Tensor

from ..checks import as_choice, as_integer
from ..drivers.polygonal_path import PolygonalPath
from ..signatures.backends import BACKENDS, geometric_lift
from ..signatures.words import count_words
from ..times import TimesLike
from ..untraced import untraced
from .windows import as_liftable, lift_driver


@untraced
def signature(bm: PolygonalPath[Any], ts: TimesLike, depth: int, *, backend: str = "pysiglib") -> Tensor:
    """The iterated integrals of the driver's polygon, and any matched areas, over each window [ts[i], ts[i + 1]].

    Args:
        bm: A torchrough driver of shape (batch, channels). The lift is as fine as its grid.
        ts: Rising or falling times.
        depth: The length of the longest word.
        backend: "pysiglib" or "signatory".

    Returns:
        Shape (len(ts) - 1, batch, terms), with no leading 1: words by length, then lexicographically.
    """
    return _geometric_lift(bm, ts, depth, backend, log=False)


@untraced
def log_signature(bm: PolygonalPath[Any], ts: TimesLike, depth: int, *, backend: str = "pysiglib") -> Tensor:
    """The logarithm of `signature`, with the same arguments, in the basis of Lyndon brackets.

    It holds the same information in fewer terms. At depth 2 they are the increments, and then the Lévy area of each
    pair of channels.

    Returns:
        A tensor of shape (len(ts) - 1, batch, terms), whose Lyndon words go by length, then lexicographically.
    """
    return _geometric_lift(bm, ts, depth, backend, log=True)


def _geometric_lift(bm: object, ts: TimesLike, depth: int, backend: str, log: bool) -> Tensor:
    backend, depth = as_choice("backend", backend, BACKENDS), as_integer("depth", depth)
    driver = as_liftable(bm)
    return lift_driver(driver, ts, geometric_lift(backend, depth, log), count_words(driver.channels, depth))
