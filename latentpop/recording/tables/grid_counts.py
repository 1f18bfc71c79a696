"""Counts in a grid or an array, whose axes are the bins, the units and maybe the trials."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from latentpop.errors import InputError
from latentpop.recording import binned, ids
from latentpop.recording.options import Options, flag
from latentpop.recording.record import Record
from latentpop.recording.tables.columns import places_of
from latentpop.recording.tables.grid import Grid, counts_up


def counts_of(grid: Grid, options: Options, first: int, notes: list[str]) -> Record:
    """Read a grid as counts. A first row or column that only numbers the others gives ids."""
    counts, names = grid.dense(), [grid.row_names, grid.column_names]
    for axis in (0, 1):
        own = counts[:, 0] if axis == 0 else counts[0]
        lead = own[1:] if np.isnan(own[0]) else own
        is_asked = options.layout == "named-rows" and axis == 0 and names[0] is None
        if is_asked or counts_up(lead):
            counts, names[axis] = np.delete(counts, 0, 1 - axis), own.tolist()
            names[1 - axis] = (other := names[1 - axis]) and other[1:]
            notes.append(f"Took the first {('column', 'row')[axis]} as ids, and not as counts.")
    if header := grid.column_names and names[1]:
        ignored = places_of(header, options.ignore_column)
        kept = [place for place in range(len(header)) if place not in ignored]
        counts, names[1] = counts[:, kept], [header[place] for place in kept]
    return read_counts(counts, options, first, notes, names)


def read_counts(
    counts: NDArray[Any],
    options: Options,
    first: int,
    notes: list[str],
    names: Sequence[Sequence[Any] | None] = (None, None, None),
) -> Record:
    """Read counts of up to three axes. `names` has the ids along each, where there are any."""
    axes = options.axes or {"rows": ["unit", "bin"], "columns": ["bin", "unit"]}.get(
        str(options.layout).removeprefix("named-"), []
    )
    shape = " by ".join(map(str, counts.shape))
    if not axes and counts.ndim <= 2:
        counts = np.atleast_2d(counts)
        if max(counts.shape) >= 4 * min(counts.shape):
            axes = ["bin", "unit"] if len(counts) > counts.shape[1] else ["unit", "bin"]
            notes.append(f"Took the longer side of the {shape} counts as the bins.")
    axes = ["bin" if axis == "time" else axis for axis in axes]
    are_known = {"bin"} <= set(axes) <= {"bin", "unit", "trial"}
    if not are_known or not len(set(axes)) == len(axes) == counts.ndim:
        example = "unit,bin" if counts.ndim < 3 else "unit,trial,bin"
        fix = "The layout must list" if options.layout else f"As {flag('layout')}, list"
        raise InputError(f"The counts are {shape}. {fix} what each axis is, as in {example}.")
    found = {}
    for axis, size, own in zip(axes, counts.shape, names, strict=False):
        if axis != "bin":
            found[axis] = ids.id_list(own or range(first, first + size), axis, "The file")
    order = [axes.index(axis) for axis in ("trial", "bin", "unit") if axis in axes]
    lacking = [place for place, axis in enumerate(("trial", "bin", "unit")) if axis not in axes]
    counts = np.expand_dims(counts.transpose(order), lacking)
    return binned.from_counts(
        counts, options, found.get("unit", [first]), found.get("trial"), {}, notes
    )
