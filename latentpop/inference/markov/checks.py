"""Time rescaling: the hazard's integral between spikes is Exp(1), which tests and draws trains."""

import math

import numpy as np

from latentpop.inference.markov.layout import from_lanes
from latentpop.inference.markov.likelihood import Passes
from latentpop.inference.markov.segments import Segment, spike_trains, spikes_before, steps_of
from latentpop.inference.markov.smoother import Smoother
from latentpop.recording import Recording
from latentpop.simulation.compiled.compiler import inline, kernel
from latentpop.simulation.compiled.functions import scramble
from latentpop.simulation.renewal import AGES


def rescaled_intervals(fitted: Smoother, recording: Recording) -> list[np.ndarray]:
    """Integrate each unit's hazard given all earlier steps from spike to spike, across trials."""
    hmm, clock, trains = fitted.hmms[0], fitted.clock, fitted.trains(recording)
    trials = [Segment(trial, 0, last) for trial, last in enumerate(steps_of(recording, clock.step))]
    passes, elapsed = Passes(hmm, clock), np.zeros(recording.num_units)
    clocks: list[list[np.ndarray]] = [[np.zeros(1)] for _ in elapsed]
    for batch in trains.batches(trials):
        work, steps, count = passes.forward(batch), int(batch.rows[-1]), len(batch.lengths)
        weights = from_lanes(work.predicted[:steps, None] * work.factor[:steps], passes.states)
        (owner, segment), before = spike_trains(batch), spikes_before(batch)
        for unit, home in enumerate(clock.population):
            is_its, bounds = owner == unit, batch.bounds[unit * count : (unit + 1) * count + 1]
            last = np.append(batch.times, 0)[bounds[1:] - 1]
            # The intervals that end in a spike, and then those that end with their trial.
            final = np.where(np.diff(bounds), last, batch.previous[unit])
            starts = np.append(before[is_its], final)
            stops = np.append(batch.times[is_its], batch.lengths)
            where = np.append(segment[is_its], np.arange(count))
            edges = np.clip(starts[:, None] + AGES / clock.step, 0, stops[:, None])
            summed = np.cumsum(np.append(0, weights[:, home] @ np.exp(hmm.log_rate[unit])))
            reached = np.interp(edges + batch.rows[where, None], np.arange(steps + 1), summed)
            hazards = clock.step * np.diff(reached) @ np.exp(hmm.recovery[unit])
            order = np.argsort(where, kind="stable")
            running = elapsed[unit] + np.cumsum(hazards[order])
            clocks[unit].append(running[order < is_its.sum()])
            elapsed[unit] = running[-1]
    return [np.diff(np.concatenate(parts)) for parts in clocks]


@inline
def uniform_at(key: int, counter: int) -> float:
    """Return the uniform number in (0, 1) at the place `counter` of the stream `key`."""
    return ((scramble(key, counter) >> 11 & 2**53 - 1) + 0.5) / 2**53


@kernel
def draw_train(
    rates: np.ndarray,
    ages: np.ndarray,
    recovery: np.ndarray,
    last: float,
    key: int,
    times: np.ndarray,
) -> int:
    """Fill `times` by inverting the integrated hazard, and return how many spikes there are.

    The hazard is `rates` (steps,) times the `recovery` between `ages`. All times are in steps.
    """
    now, count, age, left = 0.0, 0, 0, -math.log(uniform_at(key, 0))
    while now < len(rates) and count < len(times):
        while last + ages[age + 1] <= now:
            age += 1
        row = np.int64(now)
        until, hazard = min(row + 1.0, last + ages[age + 1]), rates[row] * recovery[age]
        if hazard * (until - now) <= left:
            now, left = until, left - hazard * (until - now)
        else:
            now = last = times[count] = now + left / hazard
            count, age, left = count + 1, 0, -math.log(uniform_at(key, count + 1))
    return count
