"""Fused loops, and a state that is read in place, must not let one value overwrite another."""

import pytest
from compiler_helpers import EULER, assert_same_with_gradients, both, leaf
from equations import fbm

pytestmark = pytest.mark.slow


def drift(t, y):
    """Its values are read at their own index, at another, and after other loops."""
    a = y.sin()
    b = a * a + y
    return (b.roll(1, 1) * a + b) / (1 + b.square().sum(1, keepdim=True)) - y.flip(1) * a


@pytest.mark.parametrize("moves_entries", [False, True])
def test_a_wide_state(moves_entries, in_kernel):
    y0 = leaf(11, 40)
    # Stopped paths pass their state on unchanged, and the projection moves every entry of the others.
    options = (
        {"stop": lambda t, y: (t > 0.6).expand(len(y)), "project": lambda t, y: y.roll(3, 1)} if moves_entries else {}
    )
    solutions = both(lambda t, y: y.cos(), y0, [0, 1], fbm((11, 40), 0.7, 1 / 4), EULER, drift=drift, **options)
    assert_same_with_gradients(solutions, [y0])
