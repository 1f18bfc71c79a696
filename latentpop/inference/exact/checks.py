"""What a default fit predicts of its units' spikes: rescaled intervals, and replicas."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from latentpop.inference.exact.fitted import Fitted, Smoother
from latentpop.inference.exact.layout import from_lanes
from latentpop.inference.exact.likelihood import Passes
from latentpop.inference.exact.pieces import (
    Batch,
    Span,
    Trains,
    group_spans,
    spike_trains,
    spikes_before,
    steps_of,
)
from latentpop.model.network import Network
from latentpop.recording import Recording
from latentpop.recording.record import revise
from latentpop.simulation.compiled.functions import scramble
from latentpop.simulation.compiled.lanes import inline, kernel
from latentpop.simulation.renewal import AGES


class Replica(NamedTuple):
    """A free run of a fitted model."""

    spikes: Recording  # of the recorded units
    activity: list[np.ndarray]  # each trial's (steps, populations), in Hz
    step: float  # s


def _whole_trials(trains: Trains) -> list[Batch]:
    steps = steps_of(trains.recording, trains.step).tolist()
    spans = [Span(trial, 0, last) for trial, last in enumerate(steps)]
    return [trains.batch(group) for group in group_spans(spans)]


def rescaled_intervals(model: Network, fitted: Smoother, recording: Recording) -> list[np.ndarray]:
    """Each unit's hazard given all earlier steps, integrated from spike to spike, across trials."""
    hmm, clock = fitted.hmms[0], fitted.clock
    passes, elapsed = Passes(hmm, clock), np.zeros(recording.num_units)
    clocks: list[list[np.ndarray]] = [[np.zeros(1)] for _ in elapsed]
    for batch in _whole_trials(fitted.trains(model, recording)):
        work, steps, pieces = passes.forward(batch), int(batch.rows[-1]), len(batch.lengths)
        weights = from_lanes(work.predicted[:steps, None] * work.factor[:steps], passes.states)
        (owner, piece), before = spike_trains(batch), spikes_before(batch)
        for unit, home in enumerate(clock.population):
            own, bounds = owner == unit, batch.bounds[unit * pieces : (unit + 1) * pieces + 1]
            # The stretches that end in a spike, and then those that end with their trial.
            final = np.where(
                np.diff(bounds), np.append(batch.times, 0)[bounds[1:] - 1], batch.previous[unit]
            )
            starts, stops = (
                np.append(before[own], final),
                np.append(batch.times[own], batch.lengths),
            )
            where = np.append(piece[own], np.arange(pieces))
            edges = np.clip(starts[:, None] + AGES / clock.step, 0, stops[:, None])
            summed = np.cumsum(np.append(0, weights[:, home] @ np.exp(hmm.log_rate[unit])))
            reached = np.interp(edges + batch.rows[where, None], np.arange(steps + 1), summed)
            hazards = clock.step * np.diff(reached) @ np.exp(hmm.recovery[unit])
            order = np.argsort(where, kind="stable")
            running = elapsed[unit] + np.cumsum(hazards[order])
            clocks[unit].append(running[order < own.sum()])
            elapsed[unit] = running[-1]
    return [np.diff(np.concatenate(parts)) for parts in clocks]


@inline
def _uniform(key: int, counter: int) -> float:
    return ((scramble(key, counter) >> 11 & 2**53 - 1) + 0.5) / 2**53


@kernel
def _draw_path(
    chances: np.ndarray,
    steady: np.ndarray,
    coupling: np.ndarray,
    release: np.ndarray,
    key: int,
    synapse: np.ndarray,
    path: np.ndarray,
    inputs: np.ndarray,
) -> None:
    """Fill `path` (steps,), and add the recurrent input to `inputs` (steps, populations).

    `chances` are the transitions, and in their last row those of the first state.
    """
    state = len(chances) - 1
    for row in range(len(path)):
        left, previous, state = _uniform(key, row), state, 0
        while state < chances.shape[1] - 1 and left >= chances[previous, state]:
            left, state = left - chances[previous, state], state + 1
        path[row] = state
        for k in range(len(synapse)):
            recurrent = 0.0
            for source in range(len(synapse) if row else 0):
                recurrent += coupling[k, source] * (synapse[source] - steady[source, state])
            # To first order, as in the likelihood. An exponential of its own past would run away.
            inputs[row, k] += math.log(max(1 + recurrent, 1e-9))
        for k in range(len(synapse)):
            last = synapse[k] if row else steady[k, state]
            synapse[k] = last + release[k] * (
                steady[k, state] * math.exp(min(inputs[row, k], 10)) - last
            )


@kernel
def draw_train(
    rates: np.ndarray,
    ages: np.ndarray,
    recovery: np.ndarray,
    last: float,
    key: int,
    times: np.ndarray,
) -> int:
    """Fill `times` (in steps) by inverting the integrated hazard, and return how many there are."""
    now, count, age, left = 0.0, 0, 0, -math.log(_uniform(key, 0))
    while now < len(rates) and count < len(times):
        while last + ages[age + 1] <= now:
            age += 1
        until, hazard = min(int(now) + 1, last + ages[age + 1]), rates[int(now)] * recovery[age]
        if hazard * (until - now) <= left:
            now, left = until, left - hazard * (until - now)
        else:
            now = last = times[count] = now + left / hazard
            count, age, left = count + 1, 0, -math.log(_uniform(key, count + 1))
    return count


def replicate(
    model: Network, fitted: Fitted, recording: Recording, count: int, random: np.random.Generator
) -> Iterator[Replica]:
    """Recordings of the same units and trials, drawn from the model that the likelihood scores."""
    hmm, (step, population) = fitted.hmms[0], fitted.clock
    chances, recovery = np.vstack([hmm.transition, hmm.start[1]]), np.exp(hmm.recovery)
    circuit = [np.ascontiguousarray(part) for part in (hmm.steady, hmm.coupling, hmm.release)]
    stimulation, steps = fitted.trains(model, recording).stimulation, steps_of(recording, step)
    drives = [
        stimulation.sample(trial, 0, last, step) @ hmm.stimulus_gain.T
        for trial, last in zip(recording.trial_ids, steps.tolist(), strict=True)
    ]
    # Room for a thousand spikes a second.
    room, synapse = np.zeros(int(1000 * step * steps.max()) + 1), np.zeros(len(hmm.steady))
    for _ in range(count):
        trains, activity = [], []
        for drive, duration in zip(drives, recording.durations, strict=True):
            *keys, key = random.integers(2**63, size=len(population) + 1).tolist()
            path, inputs = np.zeros(len(drive), np.int64), drive.copy()
            _draw_path(chances, *circuit, key, synapse, path, inputs)
            activity.append(hmm.steady.T[path] * np.exp(inputs))
            rates = np.ascontiguousarray(
                step * np.exp(hmm.log_rate[:, path] + inputs.T[population])
            )
            for unit, last in enumerate(-fitted.first_age / step):
                fired = draw_train(rates[unit], AGES / step, recovery[unit], last, keys[unit], room)
                times = step * room[:fired]
                trains.append(times[times < duration])
        trial_index, unit_index = np.divmod(
            np.repeat(np.arange(len(trains)), list(map(len, trains))), len(population)
        )
        spikes = revise(
            recording, times=np.concatenate(trains), unit_index=unit_index, trial_index=trial_index
        )
        yield Replica(spikes, activity, step)
