import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")

if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)


def pytest_addoption(parser):
    parser.addoption("--device", help='run tests/devices, and no others, on this device: "simulated", "cuda", ...')


def pytest_ignore_collect(collection_path, config):
    """A simulated device changes the whole process, so its tests run apart from the others."""
    folder = Path(__file__).with_name("devices")
    if collection_path.is_file() and collection_path.is_relative_to(folder) != bool(config.getoption("device")):
        return True
    return None


def pytest_itemcollected(item):
    """Marks the tests that run our C++, and the cases that build with Inductor. Others can ask for a mark."""
    if item.name.endswith("[inductor]"):
        item.add_marker("slow")
    name = f"{item.path.parent.name}/{item.path.name}"
    if "native" in name or "kernel" in name:
        item.add_marker("native")


@pytest.fixture(autouse=True)
def seed():
    torch.manual_seed(0)


@pytest.fixture(autouse=True, scope="session")
def own_native_cache(tmp_path_factory):
    """Every run builds afresh, and leaves the user's cache alone."""
    os.environ["TORCHROUGH_CACHE_DIR"] = str(tmp_path_factory.mktemp("native"))
