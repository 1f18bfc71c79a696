"""Imports point one way: a layer may use itself and the layers listed before it."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import pytest

import latentpop

LAYERS = (
    {"errors"},
    {"support"},
    {"model", "recording"},
    {"datasets"},
    {"simulation"},
    {"families"},
    {"inference"},
    {"validation"},
    {"report"},
    {"plots", "api"},
    {"__init__"},  # the public names, which lead to all of the above
    {"cli"},
    {"__main__"},
)
RANKS = {name: rank for rank, names in enumerate(LAYERS) for name in names}
PACKAGE = Path(latentpop.__file__).parent
SOURCES = sorted(path.relative_to(PACKAGE) for path in PACKAGE.rglob("*.py"))


def imported_layers(source, package):
    """The layers that a module imports anywhere, also inside functions or for type checking."""
    names = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            names += [f"{module}.{alias.name}" for alias in node.names]
    paths = [f"{name}.".split(".") for name in names]
    inside = {path[1] for path in paths if path[0] == "latentpop"} - {"__version__"}
    return {name if name in RANKS else "__init__" for name in inside}


def test_every_form_of_import_is_seen():
    source = (
        "import numpy, latentpop.model.network\n"
        "from latentpop import support, Network\n"
        "def later():\n"
        "    from ..api import fit\n"
    )
    assert imported_layers(source, "latentpop.report") == {"model", "support", "__init__", "api"}


def test_every_module_belongs_to_a_layer():
    assert {path.parts[0].removesuffix(".py") for path in SOURCES} <= set(RANKS)


@pytest.mark.parametrize("layer", sorted(RANKS, key=lambda name: (RANKS[name], name)))
def test_a_layer_imports_only_lower_ones(layer):
    upward = [
        f"{path} imports {other}"
        for path in SOURCES
        if path.parts[0].removesuffix(".py") == layer
        for other in imported_layers(
            (PACKAGE / path).read_text(encoding="utf-8"), ".".join(("latentpop", *path.parts[:-1]))
        )
        if other != layer and RANKS[other] >= RANKS[layer]
    ]
    assert upward == []
