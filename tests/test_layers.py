"""Imports point one way: a layer may use itself and the layers listed before it.

Within a layer too, no module leads back to itself. Each method of inference keeps to its folder,
and the numerical code says what it does.
"""

import ast
from graphlib import CycleError, TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

import latentpop
from latentpop.inference.choice import FITTED
from latentpop.inference.fitted import Fitted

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
CORE = {"errors", "support", "model", "recording", "simulation", "inference", "results"}
METHODS = {"switching", "particles", "moments", "cell_types", "baum_viterbi"}
#: The modules that ask for Baum-Viterbi by name.
ASK_BY_NAME = {Path("api/fit_activity.py"), Path("validation/papers/bench.py")}


def source_of(path):
    """The text of a module of latentpop, and the name of the package that holds it."""
    return (PACKAGE / path).read_text(encoding="utf-8"), ".".join(("latentpop", *path.parts[:-1]))


def layer_of(path):
    return path.parts[0].removesuffix(".py")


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
    assert set(map(layer_of, SOURCES)) <= set(RANKS)


@pytest.mark.parametrize("layer", sorted(RANKS, key=lambda name: (RANKS[name], name)))
def test_a_layer_imports_only_lower_ones(layer):
    upward = [
        f"{path} imports {other}"
        for path in SOURCES
        if layer_of(path) == layer
        for other in imported_layers(*source_of(path))
        if other != layer and RANKS[other] >= RANKS[layer]
    ]
    assert upward == []


def test_the_core_imports_neither_families_nor_datasets():
    leaves = {"families", "datasets"}
    core = [path for path in SOURCES if layer_of(path) in CORE]
    assert [str(path) for path in core if imported_layers(*source_of(path)) & leaves] == []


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


def method_of(parts):
    """The method in whose folder a path or a dotted name below latentpop lies, or None."""
    is_inside = len(parts) > 1 and parts[0] == "inference" and parts[1] in METHODS
    return parts[1] if is_inside else None


def may_import(path, name):
    """Whether the module at `path` may import `name`, as far as the methods' folders go."""
    package, *parts = name.split(".")
    method = method_of(parts) if package == "latentpop" else None
    if method in (None, method_of(path.parts)):
        return True
    module = parts[2] if len(parts) > 2 else None
    if method_of(path.parts):
        return module in ("fit", "fitted", "settings", "rivals")
    if path == Path("inference/choice.py"):
        return module in ("fit", "fitted")
    return path in ASK_BY_NAME and method == "baum_viterbi"


def forbidden_imports(paths):
    return [
        f"{path} imports {name}"
        for path in paths
        for name in imported_names(*source_of(path))
        if not may_import(path, name)
    ]


@pytest.mark.parametrize(
    ("path", "name", "is_allowed"),
    [
        ("inference/moments/fit.py", "moments.search.run", True),
        ("inference/moments/fit.py", "markov.chain.run", True),
        ("inference/moments/fit.py", "switching.rivals.run", True),
        ("inference/moments/fit.py", "switching.search.run", False),
        ("inference/moments/fit.py", "switching", False),
        ("inference/choice.py", "moments.fitted.Name", True),
        ("inference/choice.py", "moments.settings.Settings", False),
        ("inference/notes.py", "moments.fit.run", False),
        ("inference/markov/chain.py", "switching.fitted.Name", False),
        ("api/fit_activity.py", "baum_viterbi.observed.run", True),
        ("api/fit_activity.py", "particles.fit.run", False),
        ("report/page.py", "baum_viterbi.fit.run", False),
    ],
)
def test_the_rule_for_importing_a_method(path, name, is_allowed):
    assert may_import(Path(path), f"latentpop.inference.{name}") == is_allowed


def test_every_folder_of_inference_is_a_method_or_shared():
    folders = {path.parts[1] for path in SOURCES if path.parts[0] == "inference" and path.parts[2:]}
    assert folders == METHODS | {"markov", "stimuli"}
    assert {kind.__module__ for kind in FITTED.values()} == {
        f"latentpop.inference.{method}.fitted" for method in METHODS
    }


@pytest.mark.parametrize("method", sorted(METHODS))
def test_a_method_imports_no_other_methods_insides(method):
    assert forbidden_imports(path for path in SOURCES if method_of(path.parts) == method) == []


def test_of_the_shared_modules_only_the_choice_imports_a_method():
    shared = [p for p in SOURCES if layer_of(p) == "inference" and not method_of(p.parts)]
    assert forbidden_imports(shared) == []


def test_the_other_layers_know_the_methods_only_by_their_protocol():
    assert forbidden_imports(path for path in SOURCES if layer_of(path) != "inference") == []


def undocumented(node, name, exempt=()):
    """The dotted names, from `name` on, of the public definitions that have no docstring."""
    if not ast.get_docstring(node) and name not in exempt:
        yield name
    for child in node.body if not isinstance(node, ast.FunctionDef) else ():
        if isinstance(child, ast.FunctionDef | ast.ClassDef) and not child.name.startswith("_"):
            yield from undocumented(child, f"{name}.{child.name}", exempt)


def test_a_missing_docstring_is_found():
    source = (
        "def bare():\n    def inner(): ...\n"
        "def _private(): ...\n"
        "class Told:\n    'Text.'\n    def method(self): ...\n    def excused(self): ...\n"
    )
    found = undocumented(ast.parse(source), "toy", exempt={"toy.Told.excused"})
    assert list(found) == ["toy", "toy.bare", "toy.Told.method"]


@pytest.mark.parametrize("layer", ["inference", "simulation"])
def test_every_public_definition_has_a_docstring(layer):
    """The protocol's docstrings serve for the methods that implement it."""
    classes = {base for kind in FITTED.values() for base in kind.__mro__} - {Fitted}
    exempt = {f"{c.__module__}.{c.__name__}.{member}" for c in classes for member in vars(Fitted)}
    missing = []
    for path in (path for path in SOURCES if layer_of(path) == layer):
        source, package = source_of(path)
        missing += undocumented(ast.parse(source), f"{package}.{path.stem}", exempt)
    assert missing == []
