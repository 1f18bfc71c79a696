"""The compiled loops of the particle `filter` and of its smoother, with a particle in each lane."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from latentpop.inference.particles.proposal import LookAhead, aim, log_ratio
from latentpop.simulation.compiled.compiler import inline, kernel
from latentpop.simulation.compiled.drive import copy_rows
from latentpop.simulation.compiled.functions import exp, log, scramble, uniform
from latentpop.simulation.compiled.lanes import (
    LANES,
    Lanes,
    add,
    below,
    full,
    load,
    maximum,
    minimum,
    pick,
    store,
    total,
    where,
)
from latentpop.simulation.compiled.layout import Histories, Model, State, Tape, Trace
from latentpop.simulation.compiled.populations import advance
from latentpop.simulation.compiled.units import score_units

#: Bounds a log weight, so that single precision holds the weight.
_FARTHEST = 30.0


class Particles(NamedTuple):
    """This is what the filter carries through a segment, and its room to work in."""

    state: State
    rows: tuple[np.ndarray, ...]  # each part of the state, viewed as (vectors, rows, LANES)
    histories: Histories
    log_weights: np.ndarray  # (vectors, LANES)
    before: np.ndarray  # (vectors, LANES) the observed units' log-likelihood when the window began
    tilted: np.ndarray  # (vectors, LANES) the weights by which particles are resampled
    offspring: np.ndarray  # (particles,)
    inputs: np.ndarray  # (inputs, LANES) of one vector, when the window began
    trace: Trace


class Schedule(NamedTuple):
    """These are the windows of a segment, at the end of which particles are weighed."""

    edges: np.ndarray  # (windows + 1,) in steps; before 0, no spike is seen
    bins: np.ndarray  # (windows,) the bin of the activity that ends with each, or -1
    terms: np.ndarray  # (windows,) the row of `Record.rises` that ends with each, or -1
    memory: float  # the share of a log-likelihood that outlasts a term


class Course(NamedTuple):
    """This is what a run through a segment reads, beside the model and its spikes."""

    schedule: Schedule
    stimulus: np.ndarray  # (steps, stimuli) from the first edge
    given: np.ndarray  # (2, vectors, 1, groups, LANES) the counts before step 0, and from there
    look_ahead: LookAhead
    key: int  # from which all random numbers of the run follow


class Record(NamedTuple):
    """This is what a run through a segment leaves behind."""

    log_likelihoods: np.ndarray  # (windows,) log p(the window's spikes | earlier spikes)
    weights: np.ndarray  # (windows, vectors, LANES) before resampling, summing to 1
    parents: np.ndarray  # (windows, particles) whom each particle copied at the window's end
    counts: np.ndarray  # (bins, populations, vectors, LANES)
    sample_size: np.ndarray  # (windows,) the effective number of particles
    rises: np.ndarray  # (terms, units) the rise in each log-likelihood's posterior mean


def as_rows(parts: Sequence[np.ndarray]) -> tuple[np.ndarray, ...]:
    """View each as (first axis, rows, LANES). A kernel can loop only over arrays of one type."""
    return tuple(p.reshape(len(p), np.prod(p.shape[1:-1], dtype=int), LANES) for p in parts)


def schedule_of(
    edges: np.ndarray, bins: ArrayLike = (), terms: ArrayLike = (), memory: float = 0.0
) -> Schedule:
    """Return the windows between `edges`, with `bins` and `terms` that end at the given steps."""

    def closed(ends: ArrayLike) -> np.ndarray:
        return np.where(np.isin(edges[1:], ends), np.searchsorted(ends, edges[1:]), -1)

    return Schedule(edges, closed(bins), closed(terms), float(memory))


@inline
def _summed(rows: np.ndarray, count: int) -> Lanes:
    result = full(0)
    for row in range(min(count, len(rows))):
        result += load(rows[row])
    return result


@inline
def _reweigh(particles: Particles, observed: int, weights: np.ndarray) -> float:
    """Weigh by the first `observed` units, and return the log of the evidence."""
    log_weights, log_likelihoods = particles.log_weights, particles.state.log_likelihoods
    highest = -math.inf
    for vector in range(len(weights)):
        gained = _summed(log_likelihoods[vector], observed) - load(particles.before[vector])
        add(log_weights[vector], gained)
        for lane in range(LANES):
            highest = max(highest, log_weights[vector, lane])
    mass = full(0)
    for vector in range(len(weights)):
        store(weights[vector], exp(maximum(load(log_weights[vector]) - highest, -_FARTHEST)))
        mass += load(weights[vector])
    evidence = highest + math.log(total(mass))
    for vector in range(len(weights)):
        store(weights[vector], load(weights[vector]) * (1 / total(mass)))
        store(log_weights[vector], load(log_weights[vector]) - evidence)
    return evidence


@inline
def _collect_rises(state: State, weights: np.ndarray, memory: float, rises: np.ndarray) -> None:
    """Take the posterior mean out of each log-likelihood, and shrink what is left by `memory`.

    Without the shrinking, the few ancestors that survive would add ever more noise to the means.
    """
    for u in range(len(rises)):
        weighted = full(0)
        for vector in range(len(weights)):
            weighted += load(weights[vector]) * load(state.log_likelihoods[vector, u])
        rises[u] = total(weighted)
        for vector in range(len(weights)):
            rest = load(state.log_likelihoods[vector, u]) - rises[u]
            store(state.log_likelihoods[vector, u], rest * memory)


@inline
def _choose_parents(
    weights: np.ndarray, offset: float, offspring: np.ndarray, parents: np.ndarray
) -> None:
    """Resample systematically, such that survivors stay and their copies replace the dead."""
    count = len(offspring)
    reached, placed = 0.0, 0
    for i in range(count):
        reached += weights[i // LANES, i % LANES]
        upto = count if i == count - 1 else min(count, int(reached * count + offset))
        offspring[i], placed = upto - placed, upto
    source = 0
    for i in range(count):
        if offspring[i] == 0:
            while offspring[source] < 2:
                source += 1
            offspring[source] -= 1
            parents[i] = source


@inline
def _copy_parents(rows: tuple[np.ndarray, ...], parents: np.ndarray, scratch: np.ndarray) -> None:
    """Give each particle its parent's state. The dead of one vector have parents in few others."""
    for target in range(len(parents) // LANES):
        lowest, highest = len(parents), -1
        for lane in range(LANES):
            parent = parents[target * LANES + lane]
            scratch[lane] = -1
            if parent != target * LANES + lane:
                scratch[lane], lowest, highest = parent, min(lowest, parent), max(highest, parent)
        for source in range(lowest // LANES, highest // LANES + 1):
            lanes = load(scratch) - source * LANES
            taken = below(-1, lanes) * below(lanes, LANES)
            for part in rows:
                child, origin = part[target], part[source]
                for row in range(len(child)):
                    copied = pick(load(origin[row]), lanes)
                    store(child[row], where(taken, copied, load(child[row])))


@inline
def _resample(particles: Particles, weights: np.ndarray, luck: float, parents: np.ndarray) -> float:
    """Resample if the effective sample size, which is returned, is below half.

    A guided particle pays for its move before its membrane shows the move. As in an auxiliary
    particle filter, what it `owed` lately is left out here, and stays in its weight.
    """
    owed, tilted, count = particles.state.owed, particles.tilted, len(parents)
    mass = squares = full(0)
    for vector in range(len(weights)):
        weight = load(weights[vector]) * exp(load(owed[vector, 0]))
        store(tilted[vector], weight)
        mass += weight
        squares += weight * weight
    size = total(mass) ** 2 / total(squares)
    if size < count / 2:
        for vector in range(len(weights)):
            store(tilted[vector], load(tilted[vector]) * (1 / total(mass)))
        _choose_parents(tilted, luck, particles.offspring, parents)
        _copy_parents(particles.rows, parents, particles.trace.hazards[0])
        for vector in range(len(weights)):
            each = log(full(total(mass) / count))
            store(particles.log_weights[vector], each - load(owed[vector, 0]))
    return size


@inline
def _tape_window(tape: Tape, particles: Particles, vector: int, start: int, stop: int) -> None:
    trace, first = particles.trace, start - tape.origin[0]
    for row in range(stop - start):
        inputs, counts = tape.inputs[vector, first + row], tape.counts[vector, first + row]
        copy_rows(inputs[0], trace.inputs[row - 1] if row else particles.inputs)
        copy_rows(inputs[1], trace.inputs[row])
        copy_rows(inputs[2], trace.nudge)
        copy_rows(counts[0], trace.counts[row])
        copy_rows(counts[1], trace.expected[row])
        for part in range(trace.felt.shape[2]):
            copy_rows(tape.felt[vector, first + row, part], trace.felt[vector, row, part])


@kernel
def filter_windows(
    model: Model,
    particles: Particles,
    course: Course,
    first: int,
    last: int,
    record: Record,
    tape: Tape,
) -> None:
    """Advance, weigh and resample in the windows from `first` to `last` (excluded)."""
    scheme, cohorts, units = model.scheme, model.cohorts, model.units
    state, trace, vectors = particles.state, particles.trace, len(particles.log_weights)
    edges, bins, terms = course.schedule.edges, course.schedule.bins, course.schedule.terms
    for window in range(first, last):
        start, stop = edges[window], edges[window + 1]
        stimulus, given = course.stimulus[start - edges[0] :], course.given[int(start >= 0)]
        for vector in range(vectors):
            if len(tape.ages):
                weight = exp(maximum(load(particles.log_weights[vector]), -_FARTHEST))
                store(tape.weights[vector, start - tape.origin[0]], weight)
            store(particles.before[vector], _summed(state.log_likelihoods[vector], units.observed))
            copy_rows(particles.inputs, state.inputs[vector])
            aim(scheme, course.look_ahead, window, state, vector, trace)
            where_and_when = (vector, start, stop, stimulus, given[vector])
            advance(scheme, cohorts, state, *where_and_when, course.key, trace, None, tape)
            ratio = log_ratio(scheme, particles.inputs, trace, stop - start)
            add(particles.log_weights[vector], ratio)
            owed = load(state.owed[vector, 0]) * course.look_ahead.patience - ratio
            store(state.owed[vector, 0], minimum(maximum(owed, -_FARTHEST), _FARTHEST))
            if len(tape.ages):
                _tape_window(tape, particles, vector, start, stop)
        score_units(scheme, units, particles.histories, start, stop, trace.felt, state, tape)

        weights = record.weights[window]
        record.log_likelihoods[window] = _reweigh(particles, units.observed, weights)
        if terms[window] >= 0:
            _collect_rises(state, weights, course.schedule.memory, record.rises[terms[window]])
        for vector in range(0 if len(record.rises) else vectors):
            store(state.log_likelihoods[vector, 0], 0)  # left to grow, it would lose precision
        for vector in range(vectors if bins[window] >= 0 else 0):
            for k in range(len(scheme.size)):
                store(record.counts[bins[window], k, vector], load(state.binned[vector, k]))
                store(state.binned[vector, k], 0)
        # A sum of uniform numbers is uniform once wrapped.
        luck = total(uniform(scramble(course.key, -1), start)) % 1.0
        record.sample_size[window] = _resample(particles, weights, luck, record.parents[window])


@kernel
def trace_back(
    record: Record,
    closes: np.ndarray,
    hop: int,
    offsets: np.ndarray,
    lines: np.ndarray,
    mean: np.ndarray,
    draws: np.ndarray,
) -> None:
    """Smooth with a fixed lag: describe each bin by the particles one to two `hop` windows later.

    This fills `mean` (bins, populations) and `draws` (bins, populations, draws). `closes` is
    `Schedule.bins`, `offsets` (windows,) are uniform numbers, and `lines` (particles,) is scratch.
    """
    windows, count = record.parents.shape
    wanted = draws.shape[2]
    for first in range(0, windows, hop):
        last = min(first + 2 * hop, windows) - 1
        weights = record.weights[last]
        for i in range(count):
            lines[i] = i
        for window in range(last, first - 1, -1):
            if window < last:
                for i in range(count):
                    lines[i] = record.parents[window, lines[i]]
            if window >= first + hop or closes[window] < 0:
                continue
            for k in range(mean.shape[1]):
                counts = record.counts[closes[window], k]
                average, reached, drawn = 0.0, offsets[window], 0
                for i in range(count):
                    value = counts[lines[i] // LANES, lines[i] % LANES]
                    average += weights[i // LANES, i % LANES] * value
                    reached += weights[i // LANES, i % LANES] * wanted
                    while drawn < wanted and (drawn + 1 <= reached or i == count - 1):
                        draws[closes[window], k, drawn] = value
                        drawn += 1
                mean[closes[window], k] = average
