"""The public names, with the parameters of those that can be called."""

import inspect

import torchsde

import torchrough


def public_api():
    """Maps each name to its parameters as [name, kind, default], or to None."""
    api = {f"method:{name}": None for name in sorted(torchsde.settings.METHODS.all())}
    for module in (torchrough, torchrough.nn, torchrough.trees):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            api[path] = _parameters(value)
            if inspect.isclass(value):
                api |= {f"{path}.{member}": _parameters(getattr(value, member, None)) for member in _members(value)}
    return api


def _members(cls):
    ours = [base for base in cls.__mro__ if base.__module__.startswith("torchrough")]
    names = {name for base in ours for name in (*vars(base), *inspect.get_annotations(base))}
    return sorted(name for name in names if not name.startswith("_") or name == "__call__")


def _parameters(value):
    if not callable(value):
        return None
    parameters = inspect.signature(value).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in parameters]
