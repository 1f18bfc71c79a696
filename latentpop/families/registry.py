"""Find a family by its name, or read one from a file. Nothing loads before it is asked for."""

from importlib.metadata import entry_points
from os import PathLike
from pkgutil import resolve_name
from typing import Any

from latentpop.errors import InputError, suggest
from latentpop.families.family import Family
from latentpop.model.files import read_tables

#: Where each built-in family is, below this package.
BUILT_IN = {
    "izhikevich": "izhikevich:Izhikevich",
    "stochastic-2d": "stochastic_2d:Stochastic2D",
    "pulse-coupled": "pulse_coupled:PulseCoupled",
    "leaky-memory": "leaky_memory:LeakyMemory",
    "disordered": "disordered:Disordered",
    "binary": "binary:Binary",
    "prescribed": "prescribed:Prescribed",
}
#: Other packages list their families under this group of entry points.
ENTRY_POINTS = "latentpop.families"


def names() -> tuple[str, ...]:
    """Return the names of the built-in families, and then those of other installed packages."""
    return (*BUILT_IN, *sorted(entry_points(group=ENTRY_POINTS).names - set(BUILT_IN)))


def get(name: str, /, preset: str | None = None, **changes: Any) -> Family:
    """Return the named family with its defaults or a `preset`, and any further `changes`."""
    kind = _find(name)
    return kind(**changes) if preset is None else kind.preset(preset, **changes)


def read(path: str | PathLike[str], preset: str | None = None) -> Family:
    """Read a file with `family = "name"`, perhaps a `preset`, and any parameters.

    The argument `preset` stands in for the file's. The file's parameters are applied on top.
    """
    return from_tables(read_tables(path), path, preset)


def from_tables(tables: dict[str, Any], path: str | PathLike[str], preset: str | None) -> Family:
    """Make the family that the `tables` of the file `path` describe, as `read` does."""
    values = tables | ({} if preset is None else {"preset": preset})
    try:
        if "family" not in values:
            raise InputError('No family is named. Add a line such as family = "izhikevich".')
        return get(values.pop("family"), **values)
    except InputError as error:  # not `naming`, since a family's own ValueError is no fault of TOML
        raise InputError(f"{path}: {error}") from None


def _find(name: str) -> type[Family]:
    if isinstance(name, str) and name in BUILT_IN:
        return resolve_name(f"{__package__}.{BUILT_IN[name]}")
    if name not in names():
        raise InputError(f"There is no family {name!r}. {suggest(str(name), names())}")
    try:
        kind = entry_points(group=ENTRY_POINTS)[name].load()
    except (ImportError, AttributeError) as error:
        raise InputError(
            f"The family {name!r} does not load: {error}. Reinstall its package."
        ) from error
    if not (isinstance(kind, type) and issubclass(kind, Family) and vars(kind).get("name") == name):
        raise InputError(f"The entry {name!r} must lead to a subclass of Family with that name.")
    return kind
