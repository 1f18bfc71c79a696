"""Find the spike times among the variables of a file."""

import re
from collections import defaultdict
from collections.abc import Iterator
from fnmatch import fnmatchcase
from typing import NamedTuple

import numpy as np

from latentpop.errors import InputError, suggest
from latentpop.recording.formats.variables.numpy_files import PICKLED
from latentpop.recording.formats.variables.values import Fields, Value
from latentpop.recording.options import Options, flag
from latentpop.recording.tables.names import MARKER, NAMING, Role, recognise
from latentpop.support import limits
from latentpop.support.wording import listed

_DEEPEST = 8  # levels of nesting, which also ends a cycle of references
_PATH = re.compile(r"(\w+(?:\.\w+|\{[0-9]{1,9}\})*)(?:\(([a-z_,]+)\))?")
#: NeuroExplorer saves these beside a neuron's times, under its name.
_WAVEFORMS = re.compile(r".*_(wf|template)(_.*)?")


class Found(NamedTuple):
    """A value that may hold spikes, and the structs around it, the innermost first."""

    path: str
    value: Value
    around: tuple[Fields, ...]
    notes: tuple[str, ...] = ()

    @property
    def name(self) -> str:
        return self.path.rpartition(".")[2]


class Leaf(NamedTuple):
    """One train: its subscripts at every level, from 1, and its struct if it has one."""

    subscripts: tuple[int, ...]
    times: Value
    fields: Fields


def role_of(name: str) -> Role:
    """Return the role that a column of this name would have, except that "spikes" are times."""
    is_times = name.casefold().replace("_", "") in ("spikes", "spiketrains", "spks")
    return "time" if is_times else recognise(name).role


def time_field(fields: Fields) -> str | None:
    """The field with spike times.

    CellExplorer has `ts`, in samples, beside `times`. Once FieldTrip has cut trials, it has `time`
    beside `timestamp`.
    """
    names = [name for name in fields if role_of(name) == "time"]
    names = [name for name in names if fields[name].kind in ("numbers", "cell")]
    if {"time", "timestamp", "trial"} <= fields.keys():
        return "time"
    for pattern in ("sp(ike|k).*t", "time", ""):
        best = [name for name in names if re.match(pattern, name, re.IGNORECASE)]
        if best:
            return best[0] if len(best) == 1 else None
    return None


def locate(variables: Fields, options: Options) -> tuple[Found, list[str]]:
    """The value that holds the spikes, and the roles that the user gave its axes."""
    wanted = options.variable or options.time_column
    if wanted is None:
        return _only("", variables, (), options), options.axes
    if "*" in wanted or ("," in wanted and "(" not in wanted):
        patterns = [pattern.strip() for pattern in wanted.split(",")]
        for pattern in patterns:
            if not any(fnmatchcase(name, pattern) for name in variables):
                raise InputError(f"No variable matches {pattern!r}. {suggest(pattern, variables)}")
        names = [n for n in variables if any(fnmatchcase(n, pattern) for pattern in patterns)]
        return _gathered("", variables, names), []
    match = _PATH.fullmatch(wanted.replace(" ", ""))
    if not match:
        raise InputError(
            f"The variable {wanted!r} is not of a form such as spikes, data.times, spikes{{2}}, "
            "spikes(unit,trial) or sig*."
        )
    found = Found(match[1], Value("struct", (1, 1), lambda: [variables]), ())
    for step in re.findall(r"\{[0-9]+\}|\w+", match[1]):
        value, around = found.value, found.around
        if step.startswith("{"):
            if value.kind != "cell" or not 1 <= int(step[1:-1]) <= value.size:
                raise InputError(f"{match[1]} has no cell {step}.")
            found = Found(match[1], value.load()[int(step[1:-1]) - 1], ({}, *around))
            continue
        fields = value.load()[0] if value.kind == "struct" and value.size == 1 else {}
        if step not in fields:
            raise InputError(f"There is no variable or field {step!r}. {suggest(step, fields)}")
        found = Found(match[1], fields[step], (fields, *around))
    if found.value.kind == "struct" and found.value.size == 1:
        found = _only(f"{found.path}.", found.value.load()[0], found.around, options)
    return found, match[2].split(",") if match[2] else options.axes


def _search(prefix: str, fields: Fields, outer: tuple[Fields, ...]) -> Iterator[Found]:
    around = (fields, *outer)
    # wave_clus calls its waveforms "spikes".
    best = "cluster_class" if "cluster_class" in fields else time_field(fields)
    for name, value in fields.items():
        if value.kind == "struct" and value.size == 1:
            if len(around) < 4:
                yield from _search(f"{prefix}{name}.", value.load()[0], around)
        elif value.size and (name == best or (best is None and role_of(name) == "time")):
            yield Found(prefix + name, value, around)
        elif value.kind in ("cell", "struct") and (not outer or value.kind == "struct"):
            is_beside = best is not None and role_of(name) != "unfamiliar"
            if not is_beside and any(leaf.times.size > 1 for leaf in leaves(value) or ()):
                yield Found(prefix + name, value, around)
        elif len(fields) == 1 and not outer and value.kind == "numbers":
            yield Found(prefix + name, value, around)


def _search_counts(prefix: str, fields: Fields, outer: tuple[Fields, ...]) -> Iterator[Found]:
    for name, value in fields.items():
        if value.kind == "struct" and value.size == 1 and len(outer) < 3:
            yield from _search_counts(f"{prefix}{name}.", value.load()[0], (fields, *outer))
        elif value.size > 1 and value.kind in ("cell", "struct"):
            if any(not leaf.times.is_vector for leaf in leaves(value, are_counts=True) or ()):
                yield Found(prefix + name, value, (fields, *outer))
        elif value.kind == "numbers" and not value.is_vector:
            yield Found(prefix + name, value, (fields, *outer))


def _only(prefix: str, fields: Fields, outer: tuple[Fields, ...], options: Options) -> Found:
    candidates = list(_search_counts(prefix, fields, outer)) if options.bin_width else []
    candidates = candidates or list(_search(prefix, fields, outer))
    named = [found for found in candidates if re.search("spik|spk", found.path, re.IGNORECASE)]
    if len(named or candidates) == 1:
        found = (named or candidates)[0]
        # A lone vector called time is more often the axis of a signal than a spike train.
        alone = found.value.kind == "numbers" and found.value.is_vector and len(found.around[0]) > 1
        has_units = options.unit_column or set(NAMING) & set(map(role_of, found.around[0]))
        if named or not alone or has_units:
            others = [each.path for each in candidates if each is not found]
            return found._replace(notes=(f"Did not use {listed(others)}.",) * bool(others))
    if len(candidates) > 1:
        raise InputError(
            f"The spikes could be in {listed(found.path for found in named or candidates)}. "
            f"Name one as {flag('variable')}. If each is a neuron, list them with commas."
        )
    if len(families := _families(fields)) == 1:
        return _gathered(prefix, fields, families[0])
    for name, value in fields.items():
        if value.kind == "struct" and value.size == 1 and len(fields) == 1 and len(outer) < 3:
            return _only(f"{prefix}{name}.", value.load()[0], (fields, *outer), options)
    shown = (f"{name} ({'x'.join(map(str, v.shape))} {v.kind})" for name, v in fields.items())
    raise InputError(
        f"Found no spike times among {listed(shown) or 'no variables'}. Name them as "
        f"{flag('variable')}, where a pattern such as 'sig*' takes a unit from each variable that "
        f"it matches. For counts, give {flag('bin_width')}."
    )


def _families(fields: Fields) -> list[list[str]]:
    """Vectors that are numbered alike, as sig001a and sig002b are, and each rise unevenly."""

    def is_train(value: Value) -> bool:
        steps = np.diff(value.load().astype(float)) if value.size else np.empty(0)
        return bool((steps >= 0).all() and (steps.size < 10 or np.ptp(steps) > 1e-6 * steps.max()))

    stems = defaultdict(list)
    for name, value in fields.items():
        is_other = MARKER.fullmatch(name) or _WAVEFORMS.fullmatch(name)
        is_numbered = not is_other and re.search("[0-9]", name)
        if is_numbered and value.kind == "numbers" and value.is_vector:
            stems[re.sub("[0-9]+[a-zA-Z]?(?![a-zA-Z])", "#", name)].append(name)
    return [
        names
        for names in stems.values()
        if len(names) > 1
        and max(fields[name].size for name in names) > 1
        and all(is_train(fields[name]) for name in names)
    ]


def _gathered(prefix: str, fields: Fields, names: list[str]) -> Found:
    """Variables with a train each, as if they were the entries of one cell array."""
    is_beside = [name for name in names if _WAVEFORMS.fullmatch(name)]
    names = [name for name in names if name not in is_beside] or names
    trains = Value("cell", (1, len(names)), lambda: [fields[name] for name in names])
    ids = Value("words", trains.shape, lambda: np.array(names))
    others = [name for name in fields if name not in names]
    notes = (f"Did not use {listed(others, 30)}.",) * bool(others)
    return Found(listed((prefix + name for name in names), 3), trains, ({"UID": ids},), notes)


def leaves(value: Value, *, are_counts: bool = False) -> list[Leaf] | None:
    """The trains in nested cells or structs, or None if anything else is there."""
    found: list[Leaf] = []
    pending = [Leaf((), value, {})]
    visited = 0
    while pending:
        index, value, fields = leaf = pending.pop()
        if not value.size or (value.kind == "numbers" and (value.is_vector or are_counts)):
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


def not_trains(found: Found, first: int) -> InputError:
    if found.value.kind == "other" and not first:
        return InputError(f"{found.path} is {PICKLED}.")
    return InputError(
        f"{found.path} holds something other than vectors of spike times. Save one vector per unit "
        "in a cell array, or choose another variable."
    )
