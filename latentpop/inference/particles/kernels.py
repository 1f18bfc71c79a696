"""The compiled loops of the particle filter and of its smoother."""

import math
from typing import NamedTuple

import numpy as np

from latentpop.inference.particles.proposal import LookAhead, aim, log_ratio
from latentpop.simulation.compiled.drive import add, copy_rows
from latentpop.simulation.compiled.functions import exp, log, scramble, uniform
from latentpop.simulation.compiled.lanes import (
    LANES,
    Lanes,
    below,
    full,
    inline,
    kernel,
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
    """What the filter carries through a segment, and its room to work in."""

    state: State
    rows: tuple[np.ndarray, ...]  # each part of the state, viewed as (blocks, rows, LANES)
    histories: Histories
    log_weights: np.ndarray  # (blocks, LANES)
    before: np.ndarray  # (blocks, LANES) the observed units' log-likelihood when the window began
    tilted: np.ndarray  # (blocks, LANES) the weights by which particles are resampled
    offspring: np.ndarray  # (particles,)
    inputs: np.ndarray  # (inputs, LANES) of one block, when the window began
    trace: Trace
    felt: np.ndarray  # (blocks, steps, 3, populations, LANES) in the latest window


class Schedule(NamedTuple):
    """The windows of a segment, at the end of which particles are weighed."""

    edges: np.ndarray  # (windows + 1,) in steps; before 0, no spike is seen
    bins: np.ndarray  # (windows,) the bin of the activity that ends with each, or -1
    terms: np.ndarray  # (windows,) likewise for the rows of `rises`
    memory: float  # the share of a log-likelihood that outlasts a term


class Course(NamedTuple):
    """What a run through a segment reads, beside the model and its spikes."""

    schedule: Schedule
    stimulus: np.ndarray  # (steps, stimuli) from the first edge
    given: np.ndarray  # (2, blocks, 1, groups, LANES) the counts before step 0, and from there
    look_ahead: LookAhead
    key: int


class Record(NamedTuple):
    """What the filter leaves."""

    likelihood: np.ndarray  # (windows,) log p(the window's spikes | earlier spikes)
    weights: np.ndarray  # (windows, blocks, LANES) before resampling, summing to 1
    parents: np.ndarray  # (windows, particles) whom each particle copied at the window's end
    counts: np.ndarray  # (bins, populations, blocks, LANES)
    sample_size: np.ndarray  # (windows,) the effective number of particles
    rises: np.ndarray  # (terms, units) the rise in each log-likelihood's posterior mean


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
    for block in range(len(weights)):
        add(
            log_weights[block],
            _summed(log_likelihoods[block], observed) - load(particles.before[block]),
        )
        for lane in range(LANES):
            highest = max(highest, log_weights[block, lane])
    mass = full(0)
    for block in range(len(weights)):
        store(weights[block], exp(maximum(load(log_weights[block]) - highest, -_FARTHEST)))
        mass += load(weights[block])
    evidence = highest + math.log(total(mass))
    for block in range(len(weights)):
        store(weights[block], load(weights[block]) * (1 / total(mass)))
        store(log_weights[block], load(log_weights[block]) - evidence)
    return evidence


@inline
def _collect_likelihoods(
    state: State, weights: np.ndarray, memory: float, rises: np.ndarray
) -> None:
    """Take the posterior mean out of each log-likelihood, and shrink what is left by `memory`.

    Without the shrinking, the few ancestors that survive would add ever more noise to the means.
    """
    for u in range(len(rises)):
        weighted = full(0)
        for block in range(len(weights)):
            weighted += load(weights[block]) * load(state.log_likelihoods[block, u])
        rises[u] = total(weighted)
        for block in range(len(weights)):
            store(
                state.log_likelihoods[block, u],
                (load(state.log_likelihoods[block, u]) - rises[u]) * memory,
            )


@inline
def _choose_parents(
    weights: np.ndarray, offset: float, offspring: np.ndarray, parents: np.ndarray
) -> None:
    """Systematic resampling, arranged so that survivors stay and their copies replace the dead."""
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
    """Give each particle its parent's state. The dead of one block have parents in few others."""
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
                    store(
                        child[row], where(taken, pick(load(origin[row]), lanes), load(child[row]))
                    )


@inline
def _resample(particles: Particles, weights: np.ndarray, luck: float, parents: np.ndarray) -> float:
    """Resample if the effective sample size, which is returned, is below half.

    A guided particle pays for its move before its membrane shows the move. As in an auxiliary
    particle filter, what it `owed` lately is left out here, and stays in its weight.
    """
    owed, tilted, count = particles.state.owed, particles.tilted, len(parents)
    mass = squares = full(0)
    for block in range(len(weights)):
        weight = load(weights[block]) * exp(load(owed[block, 0]))
        store(tilted[block], weight)
        mass += weight
        squares += weight * weight
    size = total(mass) ** 2 / total(squares)
    if size < count / 2:
        for block in range(len(weights)):
            store(tilted[block], load(tilted[block]) * (1 / total(mass)))
        _choose_parents(tilted, luck, particles.offspring, parents)
        _copy_parents(particles.rows, parents, particles.trace.hazards[0])
        for block in range(len(weights)):
            each = log(full(total(mass) / count))
            store(particles.log_weights[block], each - load(owed[block, 0]))
    return size


@inline
def _record_window(
    tape: Tape, particles: Particles, trace: Trace, block: int, start: int, stop: int
) -> None:
    first = start - tape.origin[0]
    for row in range(stop - start):
        inputs, counts = tape.inputs[block, first + row], tape.counts[block, first + row]
        copy_rows(inputs[0], trace.inputs[row - 1] if row else particles.inputs)
        copy_rows(inputs[1], trace.inputs[row])
        copy_rows(inputs[2], trace.nudge)
        copy_rows(counts[0], trace.counts[row])
        copy_rows(counts[1], trace.expected[row])
        for part in range(trace.felt.shape[1]):
            copy_rows(tape.felt[block, first + row, part], trace.felt[row, part])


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
    """Run the windows from `first` to `last` (excluded)."""
    scheme, cohorts, units = model
    state, own, blocks = particles.state, particles.trace, len(particles.felt)
    edges, bins, terms, memory = course.schedule
    for window in range(first, last):
        start, stop = edges[window], edges[window + 1]
        stimulus, given = course.stimulus[start - edges[0] :], course.given[int(start >= 0)]
        for block in range(blocks):
            if len(tape.ages):
                weight = exp(maximum(load(particles.log_weights[block]), -_FARTHEST))
                store(tape.weights[block, start - tape.origin[0]], weight)
            trace = Trace(
                own.counts,
                own.expected,
                own.inputs,
                own.spent,
                particles.felt[block],
                own.charge,
                own.current,
                own.chance,
                own.hazards,
                own.odds,
                own.nudge,
            )
            store(particles.before[block], _summed(state.log_likelihoods[block], units.observed))
            copy_rows(particles.inputs, state.inputs[block])
            aim(scheme, course.look_ahead, window, state, block, trace)
            span = (block, start, stop, stimulus, given[block])
            advance(scheme, cohorts, state, *span, course.key, trace, None, tape)
            ratio = log_ratio(scheme, particles.inputs, trace, stop - start)
            add(particles.log_weights[block], ratio)
            owed = load(state.owed[block, 0]) * course.look_ahead.patience - ratio
            store(state.owed[block, 0], minimum(maximum(owed, -_FARTHEST), _FARTHEST))
            if len(tape.ages):
                _record_window(tape, particles, trace, block, start, stop)
        score_units(scheme, units, particles.histories, start, stop, particles.felt, state, tape)

        weights = record.weights[window]
        record.likelihood[window] = _reweigh(particles, units.observed, weights)
        if terms[window] >= 0:
            _collect_likelihoods(state, weights, memory, record.rises[terms[window]])
        for block in range(0 if len(record.rises) else blocks):
            store(state.log_likelihoods[block, 0], 0)  # left to grow, it would lose precision
        for block in range(blocks if bins[window] >= 0 else 0):
            for k in range(len(scheme.size)):
                store(record.counts[bins[window], k, block], load(state.binned[block, k]))
                store(state.binned[block, k], 0)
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
    """Fixed-lag smoothing: describe each bin by the particles of one to two `hop` windows later.

    Fills `mean` (bins, populations) and `draws` (bins, populations, draws). `offsets` (windows,)
    are uniform numbers and `lines` (particles,) is room to work in.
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
