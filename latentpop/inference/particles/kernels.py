"""The compiled loops of a fit: the particle filter, its smoother, and a replay of given counts."""

import math
from typing import NamedTuple

import numpy as np

from latentpop.simulation.compiled.drive import add
from latentpop.simulation.compiled.functions import exp, scramble, uniform
from latentpop.simulation.compiled.lanes import (
    LANES,
    Lanes,
    below,
    full,
    inline,
    kernel,
    load,
    maximum,
    pick,
    store,
    total,
    where,
)
from latentpop.simulation.compiled.layout import DRAWN, Histories, Model, State, Trace
from latentpop.simulation.compiled.populations import advance
from latentpop.simulation.compiled.units import score_units


class Particles(NamedTuple):
    """The filter's working arrays, which its twins read too."""

    log_weights: np.ndarray  # (blocks, LANES)
    before: np.ndarray  # (blocks, LANES) the observed tallies when the window began
    offspring: np.ndarray  # (particles,)
    counts: np.ndarray  # (blocks, steps, groups, LANES) in the latest call
    expected: np.ndarray  # (blocks, steps, groups, LANES)


class Record(NamedTuple):
    """What the filter leaves."""

    likelihood: np.ndarray  # (windows,) log p(the window's spikes | earlier spikes)
    weights: np.ndarray  # (windows, blocks, LANES) before resampling, summing to 1
    parents: np.ndarray  # (windows, particles) whom each particle copied at the window's end
    counts: np.ndarray  # (bins, populations, blocks, LANES)
    survivors: np.ndarray  # (windows,) the effective number of particles


class Schedule(NamedTuple):
    """The windows of a segment, at the end of which particles are weighed."""

    edges: np.ndarray  # (windows + 1,) in steps
    bins: np.ndarray  # (windows,) the bin of the activity that ends with each, or -1
    terms: np.ndarray  # (windows,) likewise for the rows of `rises`
    memory: float  # the share of a tally that outlasts a term


class Run(NamedTuple):
    """One set of values on its way through a segment."""

    state: State
    rows: tuple[np.ndarray, ...]  # each part of the state, viewed as (blocks, rows, LANES)
    histories: Histories
    trace: Trace
    felt: np.ndarray  # (blocks, steps, 3, populations, LANES) in the latest window
    rises: np.ndarray  # (terms, tallies) the rise in each tally's posterior mean


@inline
def _summed(rows: np.ndarray, count: int) -> Lanes:
    result = full(0)
    for row in range(min(count, len(rows))):
        result += load(rows[row])
    return result


@inline
def _reweigh(
    state: State, particles: Particles, observed: int, weights: np.ndarray
) -> tuple[float, float]:
    """Weigh by the first `observed` tallies. Return the evidence and the effective sample size."""
    log_weights, before = particles.log_weights, particles.before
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


@kernel
def filter_windows(
    model: Model,
    run: Run,
    leads: bool,
    observed: int,
    schedule: Schedule,
    first: int,
    last: int,
    stimulus: np.ndarray,
    key: int,
    particles: Particles,
    record: Record,
) -> None:
    """A bootstrap filter over windows `first` to `last` (excluded).

    The run that `leads` draws the counts, and is weighed by its first `observed` tallies at the end
    of each window. A twin, called after it, replays its noise, its weights and its resampling.
    """
    scheme, cohorts, units = model
    state, blocks, edges, own = run.state, len(run.felt), schedule.edges, run.trace
    free = own.counts[:1]
    for window in range(first, last):
        start, stop = edges[window], edges[window + 1]
        for block in range(blocks):
            counts = particles.counts[block, start - edges[first] :]
            expected = particles.expected[block, start - edges[first] :]
            given, reference = (free, expected[:0]) if leads else (counts, expected)
            if leads:
                store(particles.before[block], _summed(state.tallies[block], observed))
                for group in range(free.shape[1]):
                    store(free[0, group], DRAWN)
            else:
                counts, expected = own.counts, own.expected
            felt, drive = run.felt[block], stimulus[start:]
            trace = Trace(
                counts, expected, own.inputs, felt, own.charge, own.current, own.chance, own.hazards
            )
            advance(scheme, cohorts, state, block, start, stop, drive, given, reference, key, trace)
        score_units(
            scheme, units, run.histories, start, stop, run.felt, state.voltages, state.tallies
        )

        weights, parents = record.weights[window], record.parents[window]
        if leads:
            evidence, survivors = _reweigh(state, particles, observed, weights)
            record.likelihood[window], record.survivors[window] = evidence, survivors
        if schedule.terms[window] >= 0:
            _collect_tallies(state, weights, schedule.memory, run.rises[schedule.terms[window]])
        if leads and schedule.bins[window] >= 0:
            binned = record.counts[schedule.bins[window]]
            for block in range(blocks):
                for k in range(len(scheme.size)):
                    store(binned[k, block], load(state.binned[block, k]))
                    store(state.binned[block, k], 0)
        if record.survivors[window] < len(parents) / 2:
            if leads:
                # A sum of uniform numbers is uniform once wrapped.
                offset = total(uniform(scramble(key, -1), window)) % 1.0
                _choose_parents(weights, offset, particles.offspring, parents)
                for block in range(blocks):
                    store(particles.log_weights[block], -math.log(len(parents)))
            _copy_parents(run.rows, parents, own.hazards[0])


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


@kernel
def replay_windows(
    model: Model,
    histories: Histories,
    state: State,
    edges: np.ndarray,
    stimulus: np.ndarray,
    given: np.ndarray,
    trace: Trace,
    felt: np.ndarray,
    likelihood: np.ndarray,
    expected: np.ndarray,
) -> None:
    """Run one block, whose lanes are parameter sets, through `given` counts.

    Fills the units' log-`likelihood` (windows, LANES) and `expected` (windows, groups, LANES).
    `felt` is `trace.felt` with an axis for the one block.
    """
    scheme, cohorts, units = model
    for window in range(len(edges) - 1):
        start, stop = edges[window], edges[window + 1]
        drive, counts = stimulus[start:], given[start:]
        advance(scheme, cohorts, state, 0, start, stop, drive, counts, given[:0], 0, trace)
        score_units(scheme, units, histories, start, stop, felt, state.voltages, state.tallies)
        store(likelihood[window], _summed(state.tallies[0], state.tallies.shape[1]))
        for u in range(state.tallies.shape[1]):
            store(state.tallies[0, u], 0)
        for row in range(stop - start):
            for group in range(len(cohorts.population)):
                add(expected[window, group], load(trace.expected[row, group]))
