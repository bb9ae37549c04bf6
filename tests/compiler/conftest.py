import logging

import pytest


@pytest.fixture(autouse=True)
def _warn_again(monkeypatch):
    monkeypatch.setattr("torchrough.compiler.loop._reported", set())


@pytest.fixture
def loops(caplog):
    """A function that gives the log's lines on which loop each solve took."""
    caplog.set_level(logging.INFO, "torchrough")
    return lambda: [record.getMessage() for record in caplog.get_records("call") if record.name == "torchrough"]


@pytest.fixture
def in_kernel(loops):
    """Fails the test unless each compiled solve ran in the kernel."""
    yield
    assert set(loops()) == {"The solve runs in the kernel."}
