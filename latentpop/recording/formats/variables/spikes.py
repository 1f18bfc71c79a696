"""Spikes among named arrays: vectors with an entry per spike, a matrix, or counts."""

from dataclasses import replace
from typing import Any

import numpy as np

from latentpop.errors import InputError
from latentpop.recording import binned
from latentpop.recording.formats.variables import search, trains
from latentpop.recording.formats.variables.search import Found, leaves, not_trains, role_of
from latentpop.recording.formats.variables.values import Fields
from latentpop.recording.options import Options, flag
from latentpop.recording.record import Record
from latentpop.recording.tables.grid import Grid
from latentpop.recording.tables.grid_counts import read_counts
from latentpop.recording.tables.grid_trains import read_trains
from latentpop.recording.tables.names import recognise
from latentpop.recording.tables.spikes import read_table
from latentpop.recording.tables.table import Arrays
from latentpop.recording.timeline import Timeline
from latentpop.support import limits
from latentpop.support.wording import listed


def read(variables: Fields, options: Options, first: int) -> tuple[Record | Timeline, bool]:
    """The spikes, and whether their time unit is known. Subscripts start at `first`."""
    found, axes = search.locate(variables, options)
    value = found.value
    has_times = {"count", "time"} & set(axes) or (value.kind == "numbers" and value.is_vector)
    if "bin" in axes or (options.bin_width and not has_times):
        options = replace(options, layout=",".join(axes) or options.layout)
        return _from_counts(found, options, first), True
    is_wave_clus = found.name == "cluster_class" and not axes and value.shape[1:] == (2,)
    options = options.with_unit(recognise(found.name).time_unit, found.name)
    options = options.or_unit("ms") if is_wave_clus else options
    ending = "." if options.states_unit else ", and took its times as seconds."
    notes = [f"Read the variable {found.path}{ending}", *found.notes]
    if value.kind != "numbers":
        if not (own := leaves(value)):
            raise not_trains(found, first)
        return trains.read(found, own, axes, options, notes), options.states_unit
    limits.check_spikes(value.size)
    if value.is_vector and not axes:
        columns = _vectors(found, notes)
    elif axes := ["unit", "time"] if is_wave_clus else axes or _two_columns(found, notes):
        columns = _matrix_columns(found, axes)
    else:
        return _from_matrix(found, options, first, notes), options.states_unit
    roles: Any = {0: "time"} if value.is_vector and not axes else {}
    table, options = Arrays(columns, roles=roles), replace(options, time_column=None)
    source = read_table(table, options, notes, has_clock=True)
    if is_wave_clus and isinstance(source, Timeline):
        grades = ["unassigned" if unit == 0 else None for unit in source.unit_ids]
        source = replace(source, labels={"quality": grades}, unwanted=("unassigned",))
    return source, options.states_unit


def _vectors(found: Found, notes: list[str]) -> list[tuple[str, Any]]:
    """The times, and whatever else beside them has an entry for each."""
    size, columns, others = found.value.size, [(found.name, found.value.array().ravel())], []
    beside = {name: value for name, value in found.around[0].items() if name != found.name}
    for name, value in beside.items():
        if role_of(name) not in ("time", "harmless") and size in value.shape and size > 1:
            columns += (own := trains.columns_of(name, value, size))
            others += [name] * (not own)
        elif size == 1 == value.size and role_of(name) in ("unit", "trial"):
            columns += trains.columns_of(name, value, size)
    roles = {role_of(name) for name, _ in columns}
    for role, rivals in (("unit", {"unit", "id"}), ("trial", {"trial"})):
        names = [name for name, v in beside.items() if role_of(name) == role and v.size > 1]
        if names and not roles & rivals:
            raise InputError(
                f"Cannot tell the {role} of each time in {found.path} from {' and '.join(names)}. "
                "Save one such vector, of the same length."
            )
    if others:
        notes.append(f"Did not use {listed(others)}.")
    return columns


def _two_columns(found: Found, notes: list[str]) -> list[str]:
    """The roles of two columns or rows, if just one of them has whole numbers."""
    if len(found.value.shape) > 2 or 2 not in found.value.shape:
        return []
    matrix = found.value.array()
    matrix = matrix.T if matrix.shape[1] == 2 else matrix
    is_whole = (matrix == np.floor(matrix)).all(axis=1)
    if is_whole.sum() != 1:
        return []
    axes = ["unit", "time"] if is_whole[0] else ["time", "unit"]
    notes.append(f"Took its columns as {' and '.join(axes)}.")
    return axes


def _described(found: Found) -> str:
    return f"{found.path} is a {' by '.join(map(str, found.value.shape))} matrix"


def _matrix_columns(found: Found, axes: list[str]) -> list[tuple[str, Any]]:
    matrix = found.value.array()
    matrix = matrix.T if matrix.shape[-1] == len(axes) else matrix
    if matrix.ndim > 2 or len(matrix) != len(axes) or axes.count("time") != 1:
        raise InputError(
            f"{_described(found)}. Name all of its columns, as in '{found.path}(unit,time,trial)', "
            "with _ for one to skip."
        )
    return [(axis, column) for axis, column in zip(axes, matrix, strict=True) if axis != "_"]


def _from_matrix(found: Found, options: Options, first: int, notes: list[str]) -> Timeline:
    try:
        if len(found.value.shape) > 2:
            raise InputError(f"If it holds counts, give their seconds as {flag('bin_width')}.")
        matrix = Grid.of(found.value.array().astype(float), options)
        return read_trains(matrix, options, first, notes)
    except InputError as error:
        raise InputError(f"{_described(found)}. {error}") from None


def _from_counts(found: Found, options: Options, first: int) -> Record:
    notes = [f"Read the variable {found.path}.", *found.notes]
    if found.value.kind == "numbers":
        return read_counts(found.value.array(), options, first, notes)
    if not (own := leaves(found.value, are_counts=True)):
        raise not_trains(found, first)
    # A matrix for each trial. Trials may differ in length, but not in their units.
    matrices = [leaf.times.array() for leaf in own if leaf.times.size]
    are_alike = len({leaf.times.size for leaf in own}) == 1 and not options.axes
    if are_alike and all(leaf.times.is_vector for leaf in own):
        notes.append("Took each of its vectors as the counts of one unit.")
        rows = np.array([matrix.ravel() for matrix in matrices])
        return read_counts(rows, replace(options, layout="unit,bin"), first, notes)
    sizes = [{matrix.shape[axis] for matrix in matrices} for axis in (0, -1)]
    if options.axes in (["unit", "bin"], ["bin", "unit"]):
        is_turned = options.axes[0] == "unit"
    elif len(sizes[0]) != len(sizes[1]) and not options.axes:
        is_turned = len(sizes[0]) == 1
    else:
        raise InputError(
            f"{found.path} has a matrix of counts for each trial. Say what its rows and columns "
            f"are, as {flag('layout', 'unit,bin')} or bin,unit."
        )
    matrices = [matrix.T if is_turned else matrix for matrix in matrices]
    widths = {matrix.shape[1:] for matrix in matrices}
    if len(matrices) < len(own) or len(widths) != 1 or matrices[0].ndim > 2:
        raise InputError(f"The trials of {found.path} must each have a matrix of the same units.")
    units, trials = (range(first, first + n) for n in (matrices[0].shape[1], len(matrices)))
    lengths = np.array([len(matrix) for matrix in matrices])
    return binned.from_counts(np.vstack(matrices), options, units, trials, {}, notes, lengths)
