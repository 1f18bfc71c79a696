"""What no electrode sees: the synaptic resources and the adaptation, in single trials.

Both follow from the past rate A of each group of like neurons:

    dx/dt = (1 - x) / depression_tau - depression_use x A
    da/dt = -a / adaptation_tau + adaptation_jump A

Each of a few dozen draws pairs a circuit from the posterior with a path of states from the
smoother, and carries x and a along it. A is constant within a state, so each step is linear.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from latentpop.inference.markov.activity import bin_edges, bin_means
from latentpop.inference.markov.likelihood import Passes
from latentpop.inference.markov.segments import Segment, cut_trials, group_segments
from latentpop.inference.markov.smoother import MARGIN, Smoother
from latentpop.inference.tables import interval
from latentpop.model.circuit import Circuit
from latentpop.recording import Recording
from latentpop.simulation.compiled.compiler import kernel
from latentpop.simulation.tables import activity_table
from latentpop.support.threads import map_threads

KINDS = ("resources", "adaptation")


class SlowVariables(NamedTuple):
    """These are the resources and the adaptation. In a step, each v becomes `kept` v + `added`."""

    kept: np.ndarray  # (draws, states, variables)
    added: np.ndarray  # (draws, states, variables)
    weights: np.ndarray  # (variables, KINDS, populations) what each adds to a population's mean
    start: np.ndarray  # (draws, variables) at a random moment of a free run


@kernel
def _carry(
    kept: np.ndarray, added: np.ndarray, paths: np.ndarray, now: np.ndarray, course: np.ndarray
) -> None:
    """Take `now` (draws, variables) along `paths` (draws, steps), and fill in their `course`."""
    for draw in range(len(paths)):
        for step in range(paths.shape[1]):
            state = paths[draw, step]
            for v in range(now.shape[1]):
                now[draw, v] = kept[draw, state, v] * now[draw, v] + added[draw, state, v]
                course[draw, step, v] = now[draw, v]


def follow(slow: SlowVariables, paths: np.ndarray, now: np.ndarray) -> np.ndarray:
    """Move `now` along `paths`, and return the means (draws, steps, KINDS, populations)."""
    course = np.empty((*paths.shape, now.shape[1]))
    _carry(slow.kept, slow.added, np.ascontiguousarray(paths, np.int64), now, course)
    return np.tensordot(course, slow.weights, 1)


def slow_variables(
    circuits: Circuit,
    rates: np.ndarray,
    population: np.ndarray,
    shares: np.ndarray,
    free_paths: np.ndarray,
    step: float,
) -> SlowVariables:
    """Make the variables of `circuits` whose groups fire at `rates` (draws, states, groups) Hz.

    Each group has a `population` and a share of it. `free_paths` (draws, steps) lead to the start.
    """
    use = circuits.depression_use.numpy()[:, None, population]
    tau = circuits.depression_tau.numpy()[:, None, population]
    paces, steady = [1 / tau + use * rates], [1 / (1 + use * tau * rates)]
    for trace in range(circuits.adaptation_jump.shape[2]):
        jump = circuits.adaptation_jump[:, :, trace].numpy()[:, None, population]
        tau = circuits.adaptation_tau[:, :, trace].numpy()[:, None, population]
        paces.append(np.broadcast_to(1 / tau, rates.shape))
        steady.append(jump * tau * rates)
    kept = np.exp(-step * np.concatenate(paces, 2))
    added = (1 - kept) * np.concatenate(steady, 2)
    members = np.eye(circuits.size.shape[1])[population] * shares[:, None]
    kinds = np.eye(len(KINDS))[[0] + [1] * (len(paces) - 1)]
    weights = np.einsum("jc,gk->jgck", kinds, members).reshape(kept.shape[2], len(KINDS), -1)
    visited = np.take_along_axis(added / (1 - kept), free_paths[..., None], 1)
    slow = SlowVariables(kept, added, weights, visited.mean(1))
    follow(slow, free_paths, slow.start)
    return slow


def infer_hidden(
    smoother: Smoother,
    slow: SlowVariables,
    recording: Recording,
    bin: float,
    random: np.random.Generator,
) -> pd.DataFrame:
    """Tabulate the resources and adaptation by trial, time and population, with 90% bounds."""
    trains, step = smoother.trains(recording), smoother.clock.step
    passes = Passes(smoother.hmms[0], smoother.clock)
    batches = group_segments(cut_trials(recording, step))

    def draw(task: tuple[list[Segment], np.random.Generator]) -> list[np.ndarray]:
        segments, stream = task
        passes.forward(batch := trains.batch(segments, MARGIN))
        paths = np.array([passes.sample_path(batch, stream)[batch.owned] for _ in slow.start])
        return np.hsplit(paths, np.cumsum([each.last - each.first for each in segments])[:-1])

    by_trial: list[list[np.ndarray]] = []
    drawn = map_threads(draw, zip(batches, random.spawn(len(batches)), strict=True), len(batches))
    for segments, found in zip(batches, drawn, strict=True):
        for segment, paths in zip(segments, found, strict=True):
            if segment.first == 0:
                now = slow.start.copy()
                by_trial.append([])
            course = follow(slow, paths, now)
            by_trial[-1].append(np.stack([course.mean(0), *interval(course)], 2))
    trials = [
        bin_means(np.concatenate(parts), bin_edges(duration, bin) / step)
        for parts, duration in zip(by_trial, recording.durations, strict=True)
    ]
    columns = {
        # Single precision is ample, and halves what a saved fit keeps of them.
        kind + end: [trial[:, row, column].astype(np.float32) for trial in trials]
        for row, kind in enumerate(KINDS)
        for column, end in enumerate(("", "_lower", "_upper"))
    }
    return activity_table(recording.trial_ids, smoother.model.populations, bin, columns)
