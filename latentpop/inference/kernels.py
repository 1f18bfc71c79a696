"""The compiled loops of a fit: the particle filter, its smoother, and a replay of given counts."""

import math
from typing import NamedTuple

import numpy as np

from latentpop.simulation.compiled.drive import add
from latentpop.simulation.compiled.functions import exp, scramble, uniform
from latentpop.simulation.compiled.lanes import LANES, full, inline, kernel, load, maximum, store, total
from latentpop.simulation.compiled.layout import Cohorts, State, Trace, Units
from latentpop.simulation.compiled.populations import advance
from latentpop.simulation.scheme import Scheme


class Particles(NamedTuple):
    """The filter's working arrays."""

    rows: tuple[np.ndarray, ...]  # each part of the State, viewed as (blocks, rows, LANES)
    log_weights: np.ndarray  # (blocks, LANES)
    weights: np.ndarray  # (blocks, LANES), summing to 1
    offspring: np.ndarray  # (particles,)
    cursors: np.ndarray  # (blocks, units)


class Record(NamedTuple):
    """What the filter leaves. The last three have no rows unless the activity is wanted."""

    likelihood: np.ndarray  # (windows,) log p(the window's spikes | earlier spikes)
    tallies: np.ndarray  # (windows, units) the rise in each unit's expected log-likelihood
    counts: np.ndarray  # (bins, populations, blocks, LANES)
    weights: np.ndarray  # (windows, particles) before resampling
    parents: np.ndarray  # (windows, particles) whom each particle copied at the window's end


@inline
def _reweigh(state: State, particles: Particles, observed: int, before: np.ndarray) -> tuple[float, float]:
    """Weigh by the first `observed` tallies. Return the evidence and the effective sample size."""
    log_weights, weights = particles.log_weights, particles.weights
    highest = -math.inf
    for block in range(len(weights)):
        add(log_weights[block], _summed(state.tallies[block], observed) - load(before[block]))
        for lane in range(LANES):
            highest = max(highest, log_weights[block, lane])
    mass = squares = full(0)
    for block in range(len(weights)):
        weight = exp(maximum(load(log_weights[block]) - highest, -40))
        store(weights[block], weight)
        mass += weight
        squares += weight * weight
    evidence = highest + math.log(total(mass))
    for block in range(len(weights)):
        store(weights[block], load(weights[block]) * (1 / total(mass)))
        store(log_weights[block], load(log_weights[block]) - evidence)
    return evidence, total(mass) ** 2 / total(squares)


@inline
def _summed(rows: np.ndarray, count: int):  # type: ignore[no-untyped-def]
    result = full(0)
    for row in range(count):
        result += load(rows[row])
    return result


@inline
def _collect_tallies(state: State, weights: np.ndarray, memory: float, rises: np.ndarray) -> None:
    """Take the posterior mean out of each tally, and shrink what is left by `memory`.

    Without the shrinking, the few ancestors that survive would add ever more noise to the means.
    """
    for u in range(len(rises)):
        weighted = full(0)
        for block in range(len(weights)):
            weighted += load(weights[block]) * load(state.tallies[block, u])
        rises[u] = total(weighted)
        for block in range(len(weights)):
            store(state.tallies[block, u], (load(state.tallies[block, u]) - rises[u]) * memory)


@inline
def _resample(particles: Particles, offset: float, parents: np.ndarray) -> None:
    """Systematic resampling in place: survivors stay, and their copies replace the dead."""
    offspring = particles.offspring
    count = len(offspring)
    reached, placed = 0.0, 0
    for i in range(count):
        reached += particles.weights[i // LANES, i % LANES]
        upto = count if i == count - 1 else min(count, int(reached * count + offset))
        offspring[i], placed = upto - placed, upto
    source = 0
    for i in range(count):
        if offspring[i] == 0:
            while offspring[source] < 2:
                source += 1
            offspring[source] -= 1
            if len(parents):
                parents[i] = source
            for part in particles.rows:
                for row in range(part.shape[1]):
                    part[i // LANES, row, i % LANES] = part[source // LANES, row, source % LANES]
    for block in range(len(particles.weights)):
        store(particles.log_weights[block], -math.log(count))


@kernel
def filter_windows(
    scheme: Scheme,
    cohorts: Cohorts,
    units: Units,
    observed: int,
    state: State,
    edges: np.ndarray,
    closes: np.ndarray,
    stimulus: np.ndarray,
    free: np.ndarray,
    memory: float,
    key: int,
    trace: Trace,
    particles: Particles,
    before: np.ndarray,
    record: Record,
) -> None:
    """A bootstrap filter over the windows between `edges` (steps), weighing at the end of each.

    The first `observed` units weigh the particles; the others only keep their tallies.
    `closes` (windows,) is the bin that ends with each window, or -1.
    """
    blocks = len(particles.weights)
    keeps_history = len(record.parents) > 0
    for window in range(len(edges) - 1):
        start, stop = edges[window], edges[window + 1]
        for block in range(blocks):
            store(before[block], _summed(state.tallies[block], observed))
            cursor, drive = particles.cursors[block], stimulus[start:]
            advance(scheme, cohorts, units, cursor, state, block, start, stop, drive, free, key, trace)
        record.likelihood[window], effective = _reweigh(state, particles, observed, before)
        _collect_tallies(state, particles.weights, memory, record.tallies[window])

        parents = particles.offspring[:0]
        if keeps_history:
            parents = record.parents[window]
            for i in range(blocks * LANES):
                record.weights[window, i] = particles.weights[i // LANES, i % LANES]
                parents[i] = i
            if closes[window] >= 0:
                for block in range(blocks):
                    for k in range(len(scheme.size)):
                        store(record.counts[closes[window], k, block], load(state.binned[block, k]))
                        store(state.binned[block, k], 0)
        if effective < blocks * LANES / 2:
            # The sum of uniform numbers is uniform once wrapped, and gives a scalar.
            _resample(particles, total(uniform(scramble(key, -1), window)) % 1.0, parents)


@kernel
def trace_back(
    record: Record, closes: np.ndarray, hop: int, offsets: np.ndarray, lines: np.ndarray, mean: np.ndarray, draws: np.ndarray
) -> None:
    """Fixed-lag smoothing: describe each bin by the particles of one to two `hop` windows later.

    Fills `mean` (bins, populations) and `draws` (bins, populations, draws). `offsets` (windows,)
    are uniform numbers and `lines` (particles,) is room to work in.
    """
    windows, count = record.weights.shape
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
                    average += weights[i] * value
                    reached += weights[i] * wanted
                    while drawn < wanted and (drawn + 1 <= reached or i == count - 1):
                        draws[closes[window], k, drawn] = value
                        drawn += 1
                mean[closes[window], k] = average


@kernel
def replay_windows(
    scheme: Scheme,
    cohorts: Cohorts,
    units: Units,
    cursor: np.ndarray,
    state: State,
    edges: np.ndarray,
    stimulus: np.ndarray,
    given: np.ndarray,
    trace: Trace,
    likelihood: np.ndarray,
    expected: np.ndarray,
) -> None:
    """Run one block, whose lanes are parameter sets, through `given` counts.

    Fills the units' log-`likelihood` (windows, LANES) and `expected` (windows, groups, LANES).
    """
    for window in range(len(edges) - 1):
        start, stop = edges[window], edges[window + 1]
        advance(scheme, cohorts, units, cursor, state, 0, start, stop, stimulus[start:], given[start:], 0, trace)
        store(likelihood[window], _summed(state.tallies[0], len(cursor)))
        for u in range(len(cursor)):
            store(state.tallies[0, u], 0)
        for row in range(stop - start):
            for group in range(len(cohorts.population)):
                add(expected[window, group], load(trace.expected[row, group]))
