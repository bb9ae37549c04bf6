"""The base class of the paths that users make: torchsde's query interface to one of our drivers."""

import copy
import inspect
import math
from typing import Any, Generic, TypeVar

import torch
import torchsde
from torch import Tensor, nn

from ..checks import as_float_dtype
from ..derivatives.interception import tensors_in
from ..limits import MAX_VALUES, check_limit
from ..times import Time, TimesLike, as_times, scalar_times
from ..untraced import untrace_methods, untraced
from .polygon import Polygon, space_time_integral
from .polygonal import Device, PolygonalDriver, as_device

_Self = TypeVar("_Self", bound="PolygonalPath[Any]")
_Driver = TypeVar("_Driver", bound=PolygonalDriver)


class PolygonalPath(torchsde.BaseBrownian, Generic[_Driver]):
    """A path on [t0, t1] with a grid."""

    _driver_type: type[_Driver]
    _registered: tuple[tuple[str, str], ...] = ()  # the driver's parameters and modules: its names, and this object's

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        untrace_methods(cls)

    def __init__(self, driver: _Driver) -> None:
        super().__init__()
        self._own_driver = driver
        if isinstance(self, nn.Module):  # a user's subclass, whose `parameters()` and `state_dict()` must list these
            names = [name for name, value in vars(driver).items() if _is_listed(name, value)]
            self._registered = tuple((name, f"_{name.removeprefix('_')}") for name in names)
            for name, own_name in self._registered:
                setattr(self, own_name, getattr(driver, name))

    def __setattr__(self, name: str, value: object) -> None:
        # A user's own constructor may keep attributes under these names.
        is_ours = name[0] != "_" and type(self).__init__.__module__.startswith(f"{__package__}.")
        if is_ours and name in inspect.signature(type(self)).parameters:
            raise AttributeError(
                f"`{name}` is fixed when a {type(self).__name__} is made. Make a new one with `{name}=`."
            )
        super().__setattr__(name, value)

    @property
    def _driver(self) -> _Driver:
        """It holds all state, so that the user's object shows none of the solver's interface."""
        for name, own_name in self._registered:  # which torch may replace, as `functional_call` does
            setattr(self._own_driver, name, getattr(self, own_name))
        return self._own_driver

    @property
    def t0(self) -> float:
        """The start of the span."""
        return self._driver.t0

    @property
    def t1(self) -> float:
        """The end of the span."""
        return self._driver.t1

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one increment, usually (batch, channels)."""
        return self._driver.shape

    @property
    def dtype(self) -> torch.dtype:
        """The dtype of every result."""
        return self._driver.dtype

    @property
    def device(self) -> torch.device:
        """The device of every result."""
        return self._driver.device

    @property
    def levy_area_approximation(self) -> str:
        """What torchsde's own methods are told. U and A come from the grid's polygon, and "matched" adds to A."""
        return self._driver.levy_area_approximation

    @property
    @untraced
    def grid(self) -> Tensor | None:
        """The grid's times as a float64 tensor of shape (cells + 1,), or None before first use fixes it."""
        grid = self._driver.grid()
        return None if grid is None else torch.from_numpy(grid.values.copy())

    def __call__(self, ta: Time, tb: Time | None = None, return_U: bool = False, return_A: bool = False) -> Any:
        """The increment X(tb) - X(ta), of shape `size`; with one time, X(ta) - X(t0).

        `return_U` adds the integral of X(r) - X(ta), of shape `size`, and `return_A` the Lévy area, of
        shape (*size, channels). Both are those of the grid's polygon, so they are as fine as the grid. Matched
        areas are added to A.
        """
        times = scalar_times(t0=self._driver.t0, ta=ta) if tb is None else scalar_times(ta=ta, tb=tb)
        if times.falling and tb is not None:
            raise ValueError(f"A query needs ta <= tb, but got ta={float(ta)} and tb={float(tb)}. Swap them.")
        return answer_query(self._driver.query(times), return_U, return_A)

    def increments(self, ts: TimesLike) -> Tensor:
        """X(ts[i + 1]) - X(ts[i]) for rising or falling `ts`, of shape (len(ts) - 1, *size)."""
        times = as_times(ts, may_fall=True)
        size = (len(times.values) - 1) * math.prod(self.shape)
        check_limit("values in the increments", size, MAX_VALUES, "Ask for fewer times at once.")
        if times.falling:
            return -self._driver.query(times.rising()).increments().flip(0)
        return self._driver.own_increments(times)

    def to(self: _Self, device: Device | torch.dtype = None, dtype: torch.dtype | None = None) -> _Self:
        """A driver of the same path on another device or in another dtype. This one is left as it is."""
        if isinstance(device, torch.dtype):
            device, dtype = None, device
        moved = with_driver(copy.copy(self), copy.copy(self._driver))  # a subclass may have its own `__copy__`
        moved._driver.dtype = self.dtype if dtype is None else as_float_dtype("A driver's dtype", dtype)
        moved._driver.device = self.device if device is None else as_device(device)
        return moved

    def __repr__(self) -> str:
        return f"{type(self).__name__}(t0={self.t0}, t1={self.t1}, size={self.shape}, dtype={self.dtype})"

    def __copy__(self: _Self) -> _Self:
        return with_driver(self, copy.copy(self._driver))

    def __deepcopy__(self: _Self, memo: dict[int, object]) -> _Self:
        # A computed tensor cannot be copied, and detaching it would drop its gradient: share it.
        tensors = tensors_in((*vars(self).values(), *vars(self._driver).values()))
        memo.update({id(tensor): tensor for tensor in tensors if not tensor.is_leaf})
        other = object.__new__(type(self))
        vars(other).update(copy.deepcopy(vars(self), memo))
        return other

    def __getstate__(self) -> dict[str, Any]:
        return self._driver.stored()

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._own_driver = object.__new__(self._driver_type)
        self._driver.restore(state)


untrace_methods(PolygonalPath)


def _is_listed(name: str, value: object) -> bool:
    """Among a module's parameters. Stored `state_dict`s have a frozen `hurst`, and no other frozen parameter."""
    is_parameter = isinstance(value, nn.Parameter) and (value.requires_grad or name == "hurst")
    return is_parameter or isinstance(value, nn.Module)


def with_driver(path: _Self, driver: PolygonalDriver) -> _Self:
    """An object like the user's `path`, for another driver of the same kind."""
    other = object.__new__(type(path))
    vars(other).update(vars(path), _own_driver=driver)
    return other


def answer_query(window: Polygon, return_U: bool, return_A: bool) -> Any:
    """What torchsde expects of `bm(ta, tb, return_U, return_A)`, from a polygon of one window."""
    results = [window.increments()[0].clone(memory_format=torch.contiguous_format)]
    if return_U:
        results.append(window.map_segments(space_time_integral)[0])
    if return_A:
        results.append(window.levy_areas()[0])
    return tuple(results) if len(results) > 1 else results[0]
