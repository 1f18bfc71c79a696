"""Cut a recording into training and test parts, and its units into held-in and held-out ones.

A split depends on the trials' lengths, the units' groups and a seed, and never on the spikes.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from latentpop.errors import InputError
from latentpop.model.network import Network
from latentpop.recording import Recording
from latentpop.recording.cropping import excerpt
from latentpop.recording.record import revise
from latentpop.support.arguments import whole

#: Seconds. A filter must find the state anew in each block, so blocks should be no shorter.
_BLOCK = 5.0
_SHORTEST_BLOCK, _MOST_ROUNDS = 0.5, 5


class Segment(NamedTuple):
    """A segment is the seconds `start` to `stop` of the trial at the position `trial`."""

    trial: int
    start: float
    stop: float


class Fold(NamedTuple):
    training: list[Segment]
    test: list[Segment]


def is_time_locked(model: object) -> bool:
    """Tell whether the time since a trial's start matters to the model."""
    if not isinstance(model, Network):
        return False
    tables = model.to_dict()
    has_start = "initial" in tables.get("switching", {})
    has_initial_rate = any("initial_rate" in keys for keys in tables["populations"].values())
    return has_start or has_initial_rate or "stimuli" in tables


def whole_trials(recording: Recording) -> list[Segment]:
    return [Segment(trial, 0.0, float(stop)) for trial, stop in enumerate(recording.durations)]


def cut(recording: Recording, segments: Sequence[Segment]) -> Recording:
    """Make a recording with one trial for each segment, whose times count from its start.

    Trials keep their ids if each segment is the opening of its own trial. Otherwise they are
    numbered from 0.

    >>> cut(Recording([0.5, 1.0, 1.75], [1, 1, 1], duration=2), [Segment(0, 1, 2)]).times
    array([0.  , 0.75])
    """
    trials, spans = [one.trial for one in segments], np.array([one[1:] for one in segments])
    is_opening = not spans[:, 0].any() and len(set(trials)) == len(trials)
    ids = [recording.trial_ids[trial] for trial in trials] if is_opening else range(len(trials))
    return revise(excerpt(recording, trials, spans, ids), has_trials=True, duration_stated=True)


def split_time(recording: Recording, folds: int, random: np.random.Generator) -> list[Fold]:
    """Make folds whose test parts cover the recording once, in trials or, if too few, blocks.

    Every run of `folds` neighbours gives one to each fold, so that a drift reaches all alike. The
    order within a run is random, so that a cycle of conditions does too.
    """
    folds, segments = whole(folds, "folds", 2), whole_trials(recording)
    if len(segments) < folds:
        seconds = recording.durations.sum()
        if seconds < folds * _SHORTEST_BLOCK:
            raise InputError(
                f"The recording lasts {seconds:g} s, too short for {folds} folds of at least "
                f"{_SHORTEST_BLOCK:g} s. Use fewer folds or more data."
            )
        rounds = int(np.clip(seconds / (folds * _BLOCK), 1, _MOST_ROUNDS))
        segments = _blocks(segments, seconds / (folds * rounds))
    runs = math.ceil(len(segments) / folds)
    homes = np.concatenate([random.permutation(folds) for _ in range(runs)])[: len(segments)]
    return [
        Fold(*([segments[k] for k in np.flatnonzero(side)] for side in (homes != n, homes == n)))
        for n in range(folds)
    ]


def split_units(
    groups: Sequence[object], folds: int, random: np.random.Generator
) -> list[np.ndarray]:
    """Return the positions of each fold's held-out units. Every group is spread over the folds."""
    order = random.permutation(len(groups))
    codes = pd.factorize(np.array(groups, dtype=object))[0]
    order = order[np.argsort(codes[order], kind="stable")]
    return [np.sort(order[fold::folds]) for fold in range(min(folds, len(order)))]


def sample_units(groups: Sequence[object], most: int, random: np.random.Generator) -> np.ndarray:
    """Return the positions of up to `most` random units, taken from the groups in turn."""
    order = random.permutation(len(groups))
    codes = pd.Series(pd.factorize(np.array(groups, dtype=object))[0][order])
    ranks = codes.groupby(codes).cumcount().to_numpy()
    return np.sort(order[np.argsort(ranks, kind="stable")[:most]])


def sample_time(
    recording: Recording, seconds: float, random: np.random.Generator, *, openings: bool
) -> list[Segment]:
    """Choose segments from all over the recording that last about `seconds`, or all of it.

    With `openings`, every segment starts where its trial does, as a stimulus needs.
    """
    segments = whole_trials(recording)
    if recording.durations.sum() <= seconds:
        return segments
    length = min(max(seconds / 4, _BLOCK), seconds)
    if openings:
        length = max(length, seconds / len(segments))
        segments = [segment._replace(stop=min(segment.stop, length)) for segment in segments]
    else:
        segments = _blocks(segments, length)
    total = sum(segment.stop - segment.start for segment in segments)
    count = int(np.clip(len(segments) * seconds / total + 0.5, 1, len(segments)))
    parts = np.array_split(np.arange(len(segments)), count)
    return [segments[random.choice(part)] for part in parts]


def _blocks(segments: Sequence[Segment], longest: float) -> list[Segment]:
    blocks = []
    for trial, start, stop in segments:
        count = max(math.ceil((stop - start) / longest - 1e-9), 1)
        edges = np.linspace(start, stop, count + 1).tolist()
        blocks += [Segment(trial, edges[k], edges[k + 1]) for k in range(count)]
    return blocks
