"""The field that every scheme steps with."""

import torch
from torch import Tensor

from .spec import SDESpec, unbound


class Field:
    """The vector field F(t, y, h, dx) = f h + g dx. `y` is (batch, state), `dx` is (batch, channels), `t` is 0-d.

    A subclass supplies those of `terms`, `drift`, `noise`, `matrix` and `coefficients` that its schemes call.
    """

    is_complex = False

    def __call__(self, t: Tensor, y: Tensor, h: Tensor, dx: Tensor) -> Tensor:
        drift, noise = self.terms(t, y, dx)
        return noise if drift is None else torch.addcmul(noise, drift, h)

    def terms(self, t: Tensor, y: Tensor, dx: Tensor) -> tuple[Tensor | None, Tensor]:
        """Return f, or None if there is no drift, and g dx."""
        raise NotImplementedError

    def drift(self, t: Tensor, y: Tensor, dx: Tensor) -> Tensor | None:
        """Return the drift f. Only `f_and_g_prod` needs `dx`."""
        raise NotImplementedError

    def noise(self, t: Tensor, y: Tensor, dx: Tensor) -> Tensor:
        """Return the noise term g dx."""
        raise NotImplementedError

    def matrix(self, t: Tensor, y: Tensor, dx: Tensor) -> Tensor:
        """Return g, as (batch, state) for diagonal noise and else (batch, state, channels). `dx` gives a shape."""
        raise NotImplementedError

    def coefficients(self, t: Tensor, y: Tensor, dx: Tensor) -> tuple[Tensor, Tensor]:
        """Return `drift_or_zeros` and `matrix`."""
        raise NotImplementedError

    def drift_or_zeros(self, t: Tensor, y: Tensor, dx: Tensor) -> Tensor:
        drift = self.drift(t, y, dx)
        return torch.zeros_like(y) if drift is None else drift

    def packed(self, y: Tensor) -> Tensor:
        """Convert the user's flattened states to the real layout that schemes use."""
        return y

    def unpacked(self, y: Tensor) -> Tensor:
        return y

    def for_components(self, dx: Tensor) -> Tensor:
        """Reshape diagonal or scalar noise so that it broadcasts against the state."""
        return dx

    def product(self, g: Tensor, dx: Tensor) -> Tensor:
        if g.ndim == 2:
            return g * self.for_components(dx)
        # ATen sums over a short last axis slowly, so each number of channels has its own fastest form.
        if g.shape[2] <= (8 if torch.compiler.is_dynamo_compiling() else 2):
            columns, weights = g.unbind(2), dx.unsqueeze(1).unbind(2)
            total = columns[0] * weights[0]
            for channel in range(1, len(columns)):
                total = torch.addcmul(total, columns[channel], weights[channel])
            return total
        if g.shape[2] < 16 and not torch.is_autocast_enabled(g.device.type):  # which would round `bmm` to 16 bits
            return torch.bmm(g, dx.unsqueeze(2)).squeeze(2)
        return (g * dx.unsqueeze(1)).sum(2)


class UserField(Field):
    """The user's functions, in the cheapest form that they offer. Each gets the state in the user's shape."""

    def __init__(self, spec: SDESpec, state: tuple[int, ...], diagonal: bool, dtype: torch.dtype) -> None:
        functions = {key: unbound(function) for key, function in spec.functions.items()}
        self._f, self._g, self._g_prod = (functions.get(key) for key in ("f", "g", "g_prod"))
        self._f_and_g, self._f_and_g_prod = functions.get("f_and_g"), functions.get("f_and_g_prod")
        self._state, self._diagonal, self._dtype = state, diagonal, dtype
        # If there are several forms, choose the one that torchsde would.
        self._joint = self._f_and_g_prod is not None or (
            self._f_and_g is not None and (self._f is None or self._g_prod is None)
        )
        self.by_product = self._f_and_g_prod is not None or (self._g_prod is not None and not self._joint)

    def with_functions(self, spec: SDESpec) -> "UserField":
        return type(self)(spec, self._state, self._diagonal, self._dtype)

    def terms(self, t: Tensor, y: Tensor, dx: Tensor) -> tuple[Tensor | None, Tensor]:
        drift = None if self._joint else self.drift(t, y, dx)
        g, *joint_drift = self.diffusion(t, y, dx)
        return joint_drift[0] if joint_drift else drift, g if self.by_product else self.product(g, dx)

    def diffusion(self, t: Tensor, y: Tensor, dx: Tensor) -> tuple[Tensor, ...]:
        """Return g, or g dx if `by_product`, followed by f if the same function computes it."""
        if self._f_and_g_prod is not None:
            drift, noise = self._f_and_g_prod(t, *self._with_noise(y, dx))
            return self._flat(noise), self._flat(drift)
        if self._joint:
            assert self._f_and_g is not None
            drift, g = self._f_and_g(t, self._shaped(y))
            return self._flat_matrix(g), self._flat(drift)
        return (self.noise(t, y, dx) if self.by_product else self.matrix(t, y, dx),)

    def drift(self, t: Tensor, y: Tensor, dx: Tensor) -> Tensor | None:
        if self._f is not None:
            return self._flat(self._f(t, self._shaped(y)))
        if self._f_and_g is not None:
            return self._flat(self._f_and_g(t, self._shaped(y))[0])
        return self.diffusion(t, y, dx)[1] if self._joint else None

    def noise(self, t: Tensor, y: Tensor, dx: Tensor) -> Tensor:
        if self._g_prod is not None:
            return self._flat(self._g_prod(t, *self._with_noise(y, dx)))
        return self.terms(t, y, dx)[1] if self._g is None else self.product(self.matrix(t, y, dx), dx)

    def matrix(self, t: Tensor, y: Tensor, dx: Tensor) -> Tensor:
        if self._g is not None:
            return self._flat_matrix(self._g(t, self._shaped(y)))
        if self._f_and_g is not None:
            return self._flat_matrix(self._f_and_g(t, self._shaped(y))[1])
        if self._diagonal:
            return self.noise(t, y, torch.ones_like(dx))
        channels = torch.eye(dx.shape[1], dtype=dx.dtype, device=dx.device)
        return torch.stack([self.noise(t, y, row.repeat(dx.shape[0], 1)) for row in channels], dim=2)

    def coefficients(self, t: Tensor, y: Tensor, dx: Tensor) -> tuple[Tensor, Tensor]:
        if self._joint and not self.by_product:
            g, drift = self.diffusion(t, y, dx)
            return drift, g
        return self.drift_or_zeros(t, y, dx), self.matrix(t, y, dx)

    def _shaped(self, y: Tensor) -> Tensor:
        return y if len(self._state) == 1 else y.reshape(-1, *self._state)

    def _with_noise(self, y: Tensor, dx: Tensor) -> tuple[Tensor, Tensor]:
        return self._shaped(y), UserField._shaped(self, dx) if self._diagonal else dx

    def _flat(self, value: Tensor) -> Tensor:
        return self._converted(value if len(self._state) == 1 else value.reshape(value.shape[0], -1))

    def _flat_matrix(self, g: Tensor) -> Tensor:
        if self._diagonal or len(self._state) == 1:
            return self._flat(g)
        return self._converted(g.reshape(g.shape[0], -1, g.shape[-1]))

    def _converted(self, value: Tensor) -> Tensor:
        return value if value.dtype is self._dtype else value.to(self._dtype)


class ComplexField(UserField):
    """A field on a complex state, which schemes see as a real one: its real parts, and then its imaginary parts."""

    is_complex = True

    def packed(self, y: Tensor) -> Tensor:
        return torch.cat([y.real, y.imag], dim=-1)

    def unpacked(self, y: Tensor) -> Tensor:
        return torch.complex(*y.chunk(2, dim=-1))

    def for_components(self, dx: Tensor) -> Tensor:
        return torch.cat([dx, dx], dim=1) if self._diagonal else dx

    def _shaped(self, y: Tensor) -> Tensor:
        return super()._shaped(self.unpacked(y))

    def _converted(self, value: Tensor) -> Tensor:
        value = super()._converted(value)
        return torch.cat([value.real, value.imag], dim=1)


class DriftAlone(Field):
    """A field without its noise."""

    def __init__(self, field: Field) -> None:
        self._field = field

    def terms(self, t: Tensor, y: Tensor, dx: Tensor) -> tuple[Tensor | None, Tensor]:
        return self._field.drift(t, y, dx), self.noise(t, y, dx)

    def noise(self, t: Tensor, y: Tensor, dx: Tensor) -> Tensor:
        return torch.zeros_like(y)


class GivenNoise(Field):
    """A field's drift, with increments that already equal g dx. `dw` is the driver's increment, for `f_and_g_prod`."""

    def __init__(self, field: Field, dw: Tensor) -> None:
        self._field, self._dw = field, dw

    def terms(self, t: Tensor, y: Tensor, dx: Tensor) -> tuple[Tensor | None, Tensor]:
        return self._field.drift(t, y, self._dw), dx

    def noise(self, t: Tensor, y: Tensor, dx: Tensor) -> Tensor:
        return dx
