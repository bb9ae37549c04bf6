"""The compiled loop never runs code that has been replaced, as it is in a notebook."""

import pytest
import torch
from compiler_helpers import EULER, both
from equations import assert_close, fbm, ones, start


def test_each_way_to_change_a_field_is_seen(in_kernel):
    class Base(torch.nn.Module):
        def scale(self):
            return self.factor()

        @classmethod
        def factor(cls):
            return 1.0

    class Helper:
        def __init__(self):
            self.value = 1.0

        def __call__(self):
            return self.value

    class Field(Base):
        def g(self, t, y):
            return y * (self.scale() * Helper()())

    field, bm, seen = Field(), fbm((3, 2), 0.7, dt=0.25), []
    # Each changes the factor between 1 and 2, so that two builds serve all.
    for change in (
        lambda: None,
        lambda: setattr(Base, "factor", classmethod(lambda cls: 2.0)),
        lambda: setattr(Base, "scale", lambda self: 1.0),
        lambda: setattr(Field, "scale", lambda self: 2.0),
        lambda: setattr(Field.scale, "__code__", (lambda self: 1.0).__code__),
        lambda: setattr(Helper, "__init__", lambda self: setattr(self, "value", 2.0)),
        lambda: setattr(Helper, "__call__", lambda self: 1.0),
        lambda: setattr(field, "scale", lambda: 2.0),
    ):
        change()
        compiled, eager = both(field.g, start(), [0, 1], bm, EULER)
        assert_close(compiled, eager)
        assert not seen or not torch.equal(seen[-1], eager)
        seen.append(eager)


def test_default_arguments_in_a_sweep(in_kernel):
    with torch._dynamo.config.patch(skip_guards_on_constant_func_defaults=True):
        for scale in (1.0, 2.0):
            assert_close(*both(lambda t, y, s=scale: y * s, start(), [0, 1], fbm((3, 2), 0.7, dt=0.25), EULER))


@pytest.mark.parametrize("name", ["<script>", __name__])
def test_a_script_that_is_no_module_reads_its_own_globals(name, in_kernel, monkeypatch):
    monkeypatch.setitem(globals(), "RATE", 7 * ones(1))
    script = {"__name__": name}
    exec("def g(t, y): return RATE * y", script)
    for rate in (1, 2):
        script["RATE"] = rate * ones(1)
        assert_close(*both(script["g"], ones(2, 1), [0, 1], fbm((2, 1), 0.7, dt=0.25), EULER))
