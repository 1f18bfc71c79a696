"""Imports point one way: a layer may use itself and the layers listed before it.

Within a layer too, no module leads back to itself.
"""

import ast
from graphlib import CycleError, TopologicalSorter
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
    {"results"},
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


def imported_names(source, package):
    """The names that a module imports anywhere, also inside functions or for type checking."""
    names = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            names += [f"{module}.{alias.name}" for alias in node.names]
    return names


def imported_layers(source, package):
    paths = [f"{name}.".split(".") for name in imported_names(source, package)]
    inside = {path[1] for path in paths if path[0] == "latentpop"}
    return {name if name in RANKS else "__init__" for name in inside}


def find_circle(root):
    """Modules of the package in the folder `root` that import each other in a circle, if any."""
    files = {}
    for path in root.rglob("*.py"):
        parts = path.relative_to(root.parent).with_suffix("").parts
        files[parts[:-1] if path.stem == "__init__" else parts] = path
    graph = TopologicalSorter()
    for module, path in files.items():
        package = path.parent.relative_to(root.parent).parts
        for name in imported_names(path.read_text(encoding="utf-8"), ".".join(package)):
            parts = tuple(name.split("."))
            chain = [parts[:end] for end in range(1, len(parts) + 1) if parts[:end] in files]
            # The packages on the way run too, but a module's own have begun before it.
            passed = [outer for outer in chain[:-1] if outer != package[: len(outer)]]
            graph.add(module, *passed, *chain[-1:])
    try:
        graph.prepare()
    except CycleError as error:
        return [".".join(module) for module in reversed(error.args[1])]
    return []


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


def test_no_modules_import_each_other_in_a_circle():
    assert find_circle(PACKAGE) == []


@pytest.mark.parametrize(
    ("last", "circle"),
    [
        ("import numpy", set()),
        ("import toy.first", {"toy.first", "toy.second", "toy.last"}),
        ("def later():\n    from . import second", {"toy.second", "toy.last"}),
        ("if TYPE_CHECKING:\n    from toy.second import Name", {"toy.second", "toy.last"}),
        ("from toy import __version__", {"toy", "toy.first", "toy.second", "toy.last"}),
        ("from toy.inner.leaf import Name", {"toy.inner", "toy.last"}),
    ],
)
def test_a_circle_is_found_however_it_is_closed(tmp_path, last, circle):
    sources = {
        "__init__": "from toy.first import Name",
        "first": "from toy import second",
        "second": "from .last import Name",
        "last": last,
        "inner/__init__": "from toy import last",
        "inner/leaf": "",
    }
    (tmp_path / "toy" / "inner").mkdir(parents=True)
    for name, source in sources.items():
        (tmp_path / "toy" / f"{name}.py").write_text(source)
    assert set(find_circle(tmp_path / "toy")) == circle
