"""Free runs of a fitted switching model: a path of states, and then each unit's spikes along it."""

import math
from collections.abc import Iterator

import numpy as np

from latentpop.inference.fitted import Replica
from latentpop.inference.markov.checks import draw_train, uniform_at
from latentpop.inference.markov.segments import steps_of
from latentpop.inference.markov.smoother import Smoother
from latentpop.recording import Recording
from latentpop.recording.record import revise
from latentpop.simulation.compiled.compiler import kernel
from latentpop.simulation.renewal import AGES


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
        left, previous, state = uniform_at(key, row), state, 0
        while state < chances.shape[1] - 1 and left >= chances[previous, state]:
            left, state = left - chances[previous, state], state + 1
        path[row] = state
        for k in range(len(synapse)):
            recurrent = 0.0
            for source in range(len(synapse) if row else 0):
                recurrent += coupling[k, source] * (synapse[source] - steady[source, state])
            # This is the likelihood's exp(recurrent) to first order, since that could run away.
            inputs[row, k] += math.log(max(1 + recurrent, 1e-9))
        for k in range(len(synapse)):
            last = synapse[k] if row else steady[k, state]
            activity = steady[k, state] * math.exp(min(inputs[row, k], 10.0))
            synapse[k] = last + release[k] * (activity - last)


def replicate(
    fitted: Smoother, recording: Recording, count: int, random: np.random.Generator
) -> Iterator[Replica]:
    """Draw recordings of the same units and trials from the model that the likelihood scores."""
    hmm, (step, population) = fitted.hmms[0], fitted.clock
    chances, recovery = np.vstack([hmm.transition, hmm.start[1]]), np.exp(hmm.recovery)
    circuit = [np.ascontiguousarray(part) for part in (hmm.steady, hmm.coupling, hmm.release)]
    stimulation, steps = fitted.trains(recording).stimulation, steps_of(recording, step)
    drives = [
        stimulation.sample(trial, 0, last, step) @ hmm.stimulus_gain.T
        for trial, last in zip(recording.trial_ids, steps.tolist(), strict=True)
    ]
    # A train has room for a thousand spikes a second.
    room, synapse = np.zeros(int(1000 * step * steps.max()) + 1), np.zeros(len(hmm.steady))
    for _ in range(count):
        trains, activity = [], []
        for drive, duration in zip(drives, recording.durations, strict=True):
            *keys, key = random.integers(2**63, size=len(population) + 1).tolist()
            path, inputs = np.zeros(len(drive), np.int64), drive.copy()
            _draw_path(chances, *circuit, key, synapse, path, inputs)
            activity.append(hmm.steady.T[path] * np.exp(inputs))
            log_rates = hmm.log_rate[:, path] + inputs.T[population]
            rates = np.ascontiguousarray(step * np.exp(log_rates))
            for unit, last in enumerate(-fitted.first_age / step):
                fired = draw_train(rates[unit], AGES / step, recovery[unit], last, keys[unit], room)
                times = step * room[:fired]
                trains.append(times[times < duration])
        train = np.arange(len(trains)).repeat([*map(len, trains)])
        trial, own = np.divmod(train, len(population))
        spikes = revise(recording, times=np.concatenate(trains), unit_index=own, trial_index=trial)
        yield Replica(spikes, activity, step)
