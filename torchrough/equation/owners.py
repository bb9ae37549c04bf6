"""The modules that a field may call, found from what its functions refer to."""

from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from types import FunctionType, MethodType, ModuleType

from torch import Tensor, nn

_MAX_VISITS = 1024  # the search is breadth-first, and this bounds its cost if it can reach the whole program
_LONGEST_CONTAINER = 256  # a longer container is assumed to hold data, and is not searched
_BOOKKEEPING = frozenset(vars(nn.Module()))
_LEAF_TYPES = (Tensor, int, float, str, type, ModuleType, type(None))


def modules_behind(roots: Iterable[object]) -> list[nn.Module]:
    """The modules and submodules that are reachable from `roots` by attributes, closures, globals and containers."""
    modules: dict[int, nn.Module] = {}
    pending, seen = deque(roots), set[int]()
    while pending and len(seen) < _MAX_VISITS:
        value = pending.popleft()
        if isinstance(value, _LEAF_TYPES) or id(value) in seen or id(value) in modules:
            continue
        seen.add(id(value))
        if isinstance(value, nn.Module):
            for part in value.modules():
                modules[id(part)] = part
                pending += [held for name, held in vars(part).items() if name not in _BOOKKEEPING]
        else:
            pending += _referents(value)
    return list(modules.values())


def _referents(value: object) -> list[object]:
    if isinstance(value, MethodType):
        names = getattr(getattr(value, "__code__", None), "co_names", ())
        methods = (getattr(type(value.__self__), name, None) for name in names)
        return [value.__self__, value.__func__, *(method for method in methods if isinstance(method, FunctionType))]
    if isinstance(value, FunctionType):
        found = [value.__defaults__, value.__kwdefaults__, *map(value.__globals__.get, value.__code__.co_names)]
        for cell in value.__closure__ or ():
            with suppress(ValueError):  # not assigned yet
                found.append(cell.cell_contents)
        return found
    if isinstance(value, partial):
        return [value.func, *value.args, *value.keywords.values()]
    if isinstance(value, list | tuple | dict):
        return [] if len(value) > _LONGEST_CONTAINER else list(value.values() if isinstance(value, dict) else value)
    return list(getattr(value, "__dict__", {}).values())
