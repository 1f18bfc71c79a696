"""Find the spike times among the variables of a MATLAB file, which follow no standard."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from latentpop.errors import InputError, suggest
from latentpop.recording.columns import recognise
from latentpop.recording.formats.matlab_values import Value
from latentpop.recording.options import flag, listed
from latentpop.support import limits

Fields = dict[str, Value]

_DEEPEST = 8  # levels of nesting, which also ends a cycle of references
_PATH = re.compile(r"(\w+(?:\.\w+|\{[0-9]{1,9}\})*)(?:\(([a-z_,]+)\))?")
_SHORT_NAMES = {"st": "time", "clu": "unit", "spikes": "time", "spiketrains": "time"}


class Found(NamedTuple):
    """A value that may hold spikes, and the structs around it, the innermost first."""

    path: str
    value: Value
    around: tuple[Fields, ...]


class Leaf(NamedTuple):
    """One train: its subscripts at every level, from 1, and its struct if it has one."""

    subscripts: tuple[int, ...]
    times: Value
    fields: Fields


def role_of(name: str) -> str | None:
    """The role of a variable or field of this name, as of a table's column."""
    found = recognise(name)
    return found[0] if found else _SHORT_NAMES.get(name.casefold().replace("_", ""))


def time_field(fields: Fields) -> str | None:
    """The field with spike times. CellExplorer has `ts`, in samples, beside `times`."""
    names = [name for name in fields if role_of(name) == "time"]
    names = [name for name in names if fields[name].kind in ("numbers", "cell")]
    for pattern in ("sp(ike|k).*t", "time", ""):
        best = [name for name in names if re.match(pattern, name, re.IGNORECASE)]
        if best:
            return best[0] if len(best) == 1 else None
    return None


def locate(variables: Fields, wanted: str | None) -> tuple[Found, list[str]]:
    """The value that holds the spikes, and the roles that the user gave its axes."""
    if wanted is None:
        return _only(list(_search("", variables, ())), variables), []
    match = _PATH.fullmatch(wanted.replace(" ", ""))
    if not match:
        raise InputError(
            f"The variable {wanted!r} is not of a form such as spikes, data.times, "
            "spikes{2} or spikes(unit,trial)."
        )
    found = Found(match[1], Value("struct", (1, 1), lambda: [variables]), ())
    for step in re.findall(r"\{[0-9]+\}|\w+", match[1]):
        value, around = found.value, found.around
        if step.startswith("{"):
            if value.kind != "cell" or not 1 <= int(step[1:-1]) <= value.size:
                raise InputError(f"{match[1]} has no cell {step}.")
            found = Found(match[1], value.load()[int(step[1:-1]) - 1], around)
            continue
        fields = value.load()[0] if value.kind == "struct" and value.size == 1 else {}
        if step not in fields:
            raise InputError(f"There is no variable or field {step!r}. {suggest(step, fields)}")
        found = Found(match[1], fields[step], (fields, *around))
    if found.value.kind == "struct" and found.value.size == 1:
        fields = found.value.load()[0]
        found = _only(list(_search(f"{found.path}.", fields, found.around)), fields)
    return found, match[2].split(",") if match[2] else []


def _search(prefix: str, fields: Fields, outer: tuple[Fields, ...]) -> Iterator[Found]:
    around = (fields, *outer)
    best = time_field(fields)
    for name, value in fields.items():
        if value.kind == "struct" and value.size == 1:
            if len(around) < 4:
                yield from _search(f"{prefix}{name}.", value.load()[0], around)
        elif value.size and (name == best or (best is None and role_of(name) == "time")):
            yield Found(prefix + name, value, around)
        elif value.kind in ("cell", "struct") and (not outer or value.kind == "struct"):
            if any(leaf.times.size > 1 for leaf in leaves(value) or ()):
                yield Found(prefix + name, value, around)
        elif len(fields) == 1 and not outer and value.kind == "numbers":
            yield Found(prefix + name, value, around)


def _only(candidates: list[Found], fields: Fields) -> Found:
    named = [found for found in candidates if re.search("spik|spk", found.path, re.IGNORECASE)]
    if len(named or candidates) == 1:
        found = (named or candidates)[0]
        # A lone vector called time is more often the axis of a signal than a spike train.
        alone = found.value.kind == "numbers" and found.value.is_vector and len(found.around[0]) > 1
        if named or not alone or "unit" in map(role_of, found.around[0]):
            return found
    if len(candidates) > 1:
        raise InputError(
            f"The spikes could be in {listed(found.path for found in named or candidates)}. "
            f"Name one as {flag('variable')}."
        )
    shown = (
        f"{name} ({'x'.join(map(str, value.shape))} {value.kind})" for name, value in fields.items()
    )
    raise InputError(
        f"Found no spike times among {listed(shown) or 'no variables'}. Name them as "
        f"{flag('variable')}, or save a cell array with one vector of times per unit."
    )


def leaves(value: Value) -> list[Leaf] | None:
    """The trains in nested cells or structs, or None if anything else is there."""
    found: list[Leaf] = []
    pending = [Leaf((), value, {})]
    visited = 0
    while pending:
        index, value, fields = leaf = pending.pop()
        if not value.size or (value.kind == "numbers" and value.is_vector):
            found.append(leaf)
            continue
        if value.kind not in ("cell", "struct") or len(index) > 2 * _DEEPEST:
            return None
        visited += value.size
        limits.check_count(visited, 2 * limits.UNITS, "nested entries or more")
        shape = (value.size, 1) if value.is_vector else value.shape
        places = np.column_stack(np.unravel_index(np.arange(value.size), shape, order="F")) + 1
        for place, entry in zip(places.tolist(), value.load(), strict=True):
            if value.kind == "struct":
                if (name := time_field(entry)) is None:
                    return None
                fields, entry = entry, entry[name]
            pending.append(Leaf((*index, *place), entry, fields))
    return sorted(found, key=lambda leaf: leaf.subscripts)
