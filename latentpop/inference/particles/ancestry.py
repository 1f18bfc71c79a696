"""The compiled reverse pass along the particles' ancestry. `score` gives its recursion.

The forward pass saves the particles every so many windows. The reverse pass runs from each such
checkpoint again onto a tape and goes back through it, so memory grows with the root of the time.
"""

from typing import NamedTuple

import numpy as np

from latentpop.inference.particles.kernels import Course, Particles, Record, filter_windows
from latentpop.simulation.compiled.compiler import inline, kernel
from latentpop.simulation.compiled.drive import copy_rows
from latentpop.simulation.compiled.lanes import LANES, add, full, load, store, total
from latentpop.simulation.compiled.layout import Model, Tape
from latentpop.simulation.compiled.reverse.layout import Sweep
from latentpop.simulation.compiled.reverse.populations import reverse_populations
from latentpop.simulation.compiled.reverse.units import reverse_units


class Checkpoints(NamedTuple):
    """These are the particles as the forward pass saved them."""

    parts: tuple[np.ndarray, ...]  # views (rows, LANES) of all that the particles carry
    saved: np.ndarray  # (checkpoints, rows, LANES) those end to end
    cursors: np.ndarray  # (checkpoints, units) as in `Histories`
    every: int  # windows
    no_tape: Tape


class Terms(NamedTuple):
    """These are the terms of the score. Term t, counted from the last, has channel t mod C."""

    of_window: np.ndarray  # (windows,) each one's term, or -1 before the segment's core
    memory: float  # the share of a particle's past that still counts a window later
    adjoint: tuple[np.ndarray, ...]  # a and p of the `Sweep`, viewed as (vectors, rows, LANES)
    slopes: tuple[np.ndarray, ...]  # G of the `Sweep`, viewed as (channels, rows, LANES)
    finished: np.ndarray  # (terms, constants) each one's G, read out when its channel passes on


@inline
def _checkpoint(checkpoints: Checkpoints, place: int, cursor: np.ndarray, is_saving: bool) -> None:
    saved = checkpoints.saved[place]
    for part in checkpoints.parts:
        if is_saving:
            copy_rows(saved, part)
        else:
            copy_rows(part, saved[: len(part)])
        saved = saved[len(part) :]
    for u in range(len(cursor)):
        if is_saving:
            checkpoints.cursors[place, u] = cursor[u]
        else:
            cursor[u] = checkpoints.cursors[place, u]


@inline
def _return_to_parents(parts: tuple[np.ndarray, ...], parents: np.ndarray) -> None:
    """Undo a resampling: each copy hands its slopes to its parent."""
    for child in range(len(parents)):
        parent = parents[child]
        if parent != child:
            source, target = child % LANES, parent % LANES
            for part in parts:
                giver, taker = part[child // LANES], part[parent // LANES]
                for row in range(len(giver)):
                    taker[row, target] += giver[row, source]
                    giver[row, source] = 0


@inline
def _finish(slopes: tuple[np.ndarray, ...], channel: int, finished: np.ndarray) -> None:
    column = 0
    for part in slopes:
        for row in range(part.shape[1]):
            finished[column] = total(load(part[channel, row]))
            store(part[channel, row], 0)
            column += 1


@kernel
def differentiate(
    model: Model,
    particles: Particles,
    course: Course,
    record: Record,
    checkpoints: Checkpoints,
    tape: Tape,
    sweep: Sweep,
    terms: Terms,
) -> None:
    """Filter a segment, go back to its first step, and fill `terms.finished`."""
    scheme, cohorts, units = model.scheme, model.cohorts, model.units
    edges, every, cursor = course.schedule.edges, checkpoints.every, particles.histories.cursor
    windows, vectors, channels = len(edges) - 1, len(particles.before), len(sweep.weights)
    for first in range(0, windows, every):
        _checkpoint(checkpoints, first // every, cursor, True)
        last = min(first + every, windows)
        filter_windows(model, particles, course, first, last, record, checkpoints.no_tape)

    # In the recursion, `past` is p, `before` is U, `record.weights` is W and `is_new` is e.
    latest, past = -1, sweep.adjoint.past
    for first in range((windows - 1) // every * every, -1, -every):
        _checkpoint(checkpoints, first // every, cursor, False)
        last, tape.origin[0] = min(first + every, windows), edges[first]
        filter_windows(model, particles, course, first, last, record, tape)
        for window in range(last - 1, first - 1, -1):
            start, stop, term = edges[window], edges[window + 1], terms.of_window[window]
            _return_to_parents(terms.adjoint, record.parents[window])
            if term > latest and term >= channels:
                _finish(terms.slopes, term % channels, terms.finished[term - channels])
            latest = max(latest, term)
            live, mass = min(latest + 1, channels), full(0)
            for vector in range(vectors):
                mass += load(tape.weights[vector, start - edges[first]])
            for vector in range(vectors):
                before = load(tape.weights[vector, start - edges[first]]) * (1 / total(mass))
                for channel in range(live):
                    is_new = term >= 0 and channel == term % channels
                    store(past[vector, channel, 0], load(past[vector, channel, 0]) * terms.memory)
                    if is_new:
                        add(past[vector, channel, 0], load(record.weights[window, vector]) - before)
                    weight = load(past[vector, channel, 0]) + before * is_new
                    store(sweep.weights[channel], weight * (start >= 0))
                    for row in range(stop - start):
                        for part in range(sweep.felt.shape[2]):
                            for k in range(len(scheme.size)):
                                store(sweep.felt[channel, row, part, k], 0)
                stimulus = course.stimulus[start - edges[0] :]
                given = course.given[int(start >= 0), vector]
                reverse_units(scheme, units, tape, vector, start, stop, live, sweep)
                reverse_populations(
                    scheme, cohorts, tape, vector, start, stop, stimulus, given, live, sweep
                )
    for term in range(max(latest + 1 - channels, 0), latest + 1):
        _finish(terms.slopes, term % channels, terms.finished[term])
