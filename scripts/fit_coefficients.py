"""Writes torchrough/native/coefficients.h: the polynomials and split constants of the elementary functions."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import mpmath as mp

mp.mp.dps = 80
HEADER = """\
// Written by scripts/fit_coefficients.py, which says what each polynomial approximates. Powers rise from the left.
#pragma once

namespace math {

template <typename Real>
struct Coefficients;
"""
Function = Callable[[Any], Any]


def cut(value: Any, bits: int, rounding: Function = mp.nint) -> Any:
    mantissa, exponent = mp.frexp(value)
    return mp.ldexp(rounding(mp.ldexp(mantissa, bits)), exponent - bits)


def pieces(value: Any, widths: list[int]) -> list[Any]:
    """Positive numbers of so many bits each, whose sum is nearly `value`."""
    found: list[Any] = []
    for bits in widths:
        found.append(cut(value - sum(found), bits, mp.floor))
    return found


def fit(target: Function, weight: Function, low: Any, high: Any, terms: int, bits: int) -> tuple[list[Any], Any]:
    """The polynomial of nearly least weighted error, and that error, by Lawson's reweighted least squares.

    The coefficients are rounded one by one, and those that remain make up for it.
    """
    count = 6 * terms + 20
    nodes = [(low + high + (high - low) * mp.cospi(mp.mpf(2 * i + 1) / (2 * count))) / 2 for i in range(count)]
    columns = [[weight(x) * x**power for x in nodes] for power in range(terms)]
    rest, emphasis, rounded = [weight(x) * target(x) for x in nodes], [mp.mpf(1)] * count, []
    for iteration in range(8 + terms):
        stressed = [[e * c for e, c in zip(emphasis, column, strict=True)] for column in columns]
        gram = mp.matrix([[mp.fdot(a, b) for b in columns] for a in stressed])
        found = mp.lu_solve(gram, [mp.fdot(a, rest) for a in stressed])
        if iteration < 8:
            rows = zip(*columns, strict=True)
            emphasis = [e * abs(mp.fdot(row, found) - r) for e, row, r in zip(emphasis, rows, rest, strict=True)]
            emphasis = [e / max(emphasis) for e in emphasis]
        else:
            rounded.append(cut(found[0], bits))
            rest = [r - rounded[-1] * c for r, c in zip(rest, columns.pop(0), strict=True)]
    return rounded, max(map(abs, rest))


def polynomials(double: bool) -> Iterator[tuple[Any, ...]]:
    """Name, function, the weight that makes its error relative to the final result, interval, and terms."""
    sqrt, angle, half = mp.sqrt, (1.01 * mp.pi / 4) ** 2, 1.001 * mp.ln2 / 2
    ratio = 1.001 * (3 - 2 * sqrt(2)) ** 2

    def erfc_shape(t: Any) -> Any:
        x = 3 * (1 + t) / (1 - t)
        return mp.erfc(x) * mp.exp(x * x) * (x + 0.5)

    yield "SIN", lambda z: (mp.sinc(sqrt(z)) - 1) / z, lambda z: z, 0, angle, 6 if double else 3
    yield "COS", lambda z: (mp.cos(sqrt(z)) - 1) / z, lambda z: z, 0, angle, 7 if double else 4
    yield "EXP", lambda r: (mp.expm1(r) - r) / r**2, abs, -half, half, 10 if double else 5
    yield "COTH", lambda z: (sqrt(z) * mp.coth(sqrt(z)) - 1) / z, lambda z: z, 0, half**2 / 4, 5 if double else 2
    yield "LOG", lambda z: (2 * mp.atanh(sqrt(z)) / sqrt(z) - 2) / z, lambda z: z / 2, 0, ratio, 7 if double else 3
    yield (
        "LOG_TAIL",
        lambda z: (2 * mp.atanh(sqrt(z)) / sqrt(z) - 2 - 2 * z / 3) / z**2,
        lambda z: z**2 / 2 * (745 if double else 104),  # a power magnifies it by the logarithm of the result
        *(0, ratio, 8 if double else 4),
    )
    yield "ATAN", lambda z: (mp.atan(sqrt(z)) / sqrt(z) - 1) / z, lambda z: z, 0, 1, 20 if double else 9
    yield "ERF", lambda z: mp.erf(sqrt(z)) / sqrt(z) - 1, lambda z: 1, 0, 1, 12 if double else 7
    yield (
        "LOG_ERFC",
        lambda u: mp.log(mp.erfc(u + 1)),
        lambda u: mp.erfc(u + 1),
        *(0, 5 if double else 3, 17 if double else 7),
    )
    yield "ERFC", erfc_shape, lambda t: 1 / erfc_shape(t), -0.72, 0.81 if double else 0.56, 22 if double else 11


def constants(double: bool, bits: int) -> dict[str, list[Any]]:
    """A short piece times a whole number in the range of the reduction is exact, even without fused arithmetic."""
    return {
        "HALF_PI": pieces(mp.pi / 2, [bits] * 3),
        "HALF_PI_SHORT": pieces(mp.pi / 2, [33, 33, 33, 53] if double else [12, 12, 12, 12, 24]),
        "LN2_SHORT": pieces(mp.ln2, [41, 53] if double else [15, 24]),
        "LOG2_E": pieces(1 / mp.ln2, [bits] * 2),
        "LOG10_E": pieces(1 / mp.ln10, [bits] * 2),
        "TWO_THIRDS": pieces(mp.mpf(2) / 3, [bits] * 2),
    }


def array(real: str, name: str, values: list[Any]) -> str:
    words = [f"{float(value)!r}," if real == "double" else f"{float(value):.8e}f," for value in values]
    rows = "".join(f"\n      {' '.join(words[i : i + 4])}" for i in range(0, len(words), 4))
    return f"  static constexpr {real} {name}[] = {{{rows}\n  }};\n"


def main() -> None:
    text = HEADER
    for real, bits in (("float", 24), ("double", 53)):
        text += f"\ntemplate <>\nstruct Coefficients<{real}> {{\n"
        text += "".join(array(real, *item) for item in constants(real == "double", bits).items())
        for name, *problem in polynomials(real == "double"):
            values, error = fit(*problem, bits)
            text += f"  // Errs by {float(error * 2**bits):.2f} roundings.\n{array(real, name, values)}"
        text += "};\n"
    (Path(__file__).parents[1] / "torchrough/native/coefficients.h").write_text(text + "\n}  // namespace math\n")


if __name__ == "__main__":
    main()
