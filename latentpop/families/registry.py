"""Find a family by its name, or read one from a file. Nothing loads before it is asked for."""

import inspect
from importlib import import_module
from importlib.metadata import entry_points
from os import PathLike
from typing import Any

from latentpop.errors import InputError, suggest
from latentpop.families.family import Family
from latentpop.model.files import read_tables

#: Each is the `name` of a class in the module of that name, with "_" for "-".
BUILT_IN = (
    "izhikevich",
    "stochastic-2d",
    "pulse-coupled",
    "leaky-memory",
    "disordered",
    "binary",
    "prescribed",
)
#: Other packages list their families under this group of entry points.
ENTRY_POINTS = "latentpop.families"


def names() -> tuple[str, ...]:
    """The built-in families, and then those of other installed packages."""
    return (*BUILT_IN, *sorted(entry_points(group=ENTRY_POINTS).names - set(BUILT_IN)))


def get(name: str, /, preset: str | None = None, **changes: Any) -> Family:
    """The named family with its defaults or a `preset`, and any further `changes`."""
    kind = _find(name)
    return kind(**changes) if preset is None else kind.preset(preset, **changes)


def read(path: str | PathLike[str], preset: str | None = None) -> Family:
    """Read a file with `family = "name"`, perhaps a `preset`, and any parameters.

    The argument `preset` stands in for the file's. The file's parameters are applied on top.
    """
    return from_tables(read_tables(path), path, preset)


def from_tables(tables: dict[str, Any], path: str | PathLike[str], preset: str | None) -> Family:
    """As `read`, for the `tables` that were read from `path`."""
    values = tables | ({} if preset is None else {"preset": preset})
    try:
        if "family" not in values:
            raise InputError(f'No family is named. Add a line such as family = "{BUILT_IN[0]}".')
        return get(values.pop("family"), **values)
    except InputError as error:  # not `naming`, since a family's own ValueError is no fault of TOML
        raise InputError(f"{path}: {error}") from None


def _find(name: str) -> type[Family]:
    if name in BUILT_IN:
        module = import_module(f"latentpop.families.{name.replace('-', '_')}")
        found = [value for value in vars(module).values() if _is_family(value, name)]
    elif name in names():
        try:
            found = [entry_points(group=ENTRY_POINTS)[name].load()]
        except (ImportError, AttributeError) as error:
            raise InputError(
                f"The family {name!r} does not load: {error}. Reinstall its package."
            ) from error
    else:
        raise InputError(f"There is no family {name!r}. {suggest(str(name), names())}")
    if not found or not _is_family(found[0], name):
        raise InputError(f"The entry {name!r} must lead to a subclass of Family with that name.")
    return found[0]


def _is_family(value: Any, name: str) -> bool:
    return (
        inspect.isclass(value) and issubclass(value, Family) and getattr(value, "name", "") == name
    )
