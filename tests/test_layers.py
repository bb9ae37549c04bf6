"""Imports run one way, and only `drivers/` knows what kinds of driver there are."""

import ast
import importlib.util
from pathlib import Path

import pytest

import torchrough

PACKAGE = Path(torchrough.__file__).parent
# Each may import from earlier lines alone.
LAYERS = """
    torch_compat
    checks limits untraced precision random_state native
    derivatives
    data hosting
    times trees
    signatures
    drivers
    lifts equation
    schemes
    loops
    stiff
    gradients compiler
    engine
    torchsde_plugin rdeint nn
    convergence means estimation
    pickling
    __init__
"""
LEVEL = {name: level for level, line in enumerate(LAYERS.splitlines()) for name in line.split()}
FILES = sorted(path.relative_to(PACKAGE) for path in PACKAGE.rglob("*.py"))
BELOW_THE_ENTRY_POINTS = [
    file for file in FILES if 0 < LEVEL[file.parts[0].removesuffix(".py")] - LEVEL["drivers"] <= 6
]


def nodes_of(file):
    return ast.walk(ast.parse((PACKAGE / file).read_text()))


def imports_of(file):
    """The dotted names, within the package, of all that it imports from the package."""
    for node in nodes_of(file):
        if isinstance(node, ast.ImportFrom):
            module = "." * node.level + (node.module or "")
            module = importlib.util.resolve_name(module, ".".join(("torchrough", *file.parts[:-1])))
            names = [f"{module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        yield from (name.removeprefix("torchrough.") for name in names if name.startswith("torchrough."))


@pytest.mark.parametrize("file", FILES, ids=str)
def test_imports_run_one_way(file):
    own = file.parts[0].removesuffix(".py")
    others = {name.split(".")[0] for name in imports_of(file)} - {own}
    assert not {other for other in others if LEVEL[other] >= LEVEL[own]}


@pytest.mark.parametrize("file", BELOW_THE_ENTRY_POINTS, ids=str)
def test_only_the_plugin_knows_torchsdes_insides(file):
    modules = (node.module or "" for node in nodes_of(file) if isinstance(node, ast.ImportFrom))
    assert not [module for module in modules if module.startswith("torchsde.")]


@pytest.mark.parametrize("file", BELOW_THE_ENTRY_POINTS, ids=str)
def test_drivers_are_used_through_their_interface(file):
    for node in nodes_of(file):
        if isinstance(node, ast.Attribute) and node.attr.startswith("_"):
            assert not ast.unparse(node.value).endswith(("driver", "bm")), ast.unparse(node)
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "isinstance":
            assert not ast.unparse(node.args[0]).endswith(("driver", "bm")), ast.unparse(node)
        if isinstance(node, ast.arg) and node.arg == "driver":
            assert ast.unparse(node.annotation).endswith("Driver")
        if isinstance(node, ast.arg) and file.parts[0] != "lifts":  # whose functions are entry points too
            assert node.arg != "bm"
