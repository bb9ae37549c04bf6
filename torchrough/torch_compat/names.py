"""Looking up private names, and the versions of torch on which they are tested."""

import functools
import importlib
import re
from typing import Any, NoReturn

import torch

OLDEST, NEWEST = (2, 9), (2, 16)
looked_up: set[str] = set()  # so that the tests can remove each in turn


class UnsupportedTorch(Exception):
    """This version of torch lacks something that a feature needs. No handler of torch's own errors catches it."""

    def __init__(self, what: str) -> None:
        oldest, newest = ("{}.{}".format(*version) for version in (OLDEST, NEWEST))
        super().__init__(
            f"torch {torch.__version__} {what}. torchrough is tested on torch {oldest} to {newest}: "
            f'`pip install "torch=={newest}.*"`, or upgrade torchrough.'
        )


def is_tested_version() -> bool:
    """Whether this is a final release in the tested range. Nightly builds are not."""
    release = re.fullmatch(r"(\d+)\.(\d+)\.\d+(\+.*)?", str(torch.__version__))
    return release is not None and OLDEST <= (int(release[1]), int(release[2])) <= NEWEST


def optional(path: str) -> Any:
    """The object at "module:attribute.attribute", or None."""
    looked_up.add(path)
    module, attributes = path.split(":")
    try:
        return functools.reduce(getattr, attributes.split("."), importlib.import_module(module))
    except (ImportError, AttributeError):
        return None


def required(path: str) -> Any:
    """The function at `path`, or one that raises `UnsupportedTorch`."""

    def missing(*args: object, **kwargs: object) -> NoReturn:
        raise UnsupportedTorch(f"lacks `{path.replace(':', '.')}`, which this call needs")

    return optional(path) or missing
