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


class Stretch(NamedTuple):
    """Seconds `start` to `stop` of the trial at the position `trial`."""

    trial: int
    start: float
    stop: float


class Fold(NamedTuple):
    training: list[Stretch]
    test: list[Stretch]


def is_time_locked(model: object) -> bool:
    """Whether the time since a trial's start matters to the model."""
    if not isinstance(model, Network):
        return False
    tables = model.to_dict()
    has_start = "initial" in tables.get("switching", {})
    return (
        has_start
        or "stimuli" in tables
        or any("initial_rate" in v for v in tables["populations"].values())
    )


def whole_trials(recording: Recording) -> list[Stretch]:
    return [Stretch(trial, 0.0, float(stop)) for trial, stop in enumerate(recording.durations)]


def cut(recording: Recording, stretches: Sequence[Stretch]) -> Recording:
    """A recording with one trial for each stretch, whose times count from the stretch's start.

    Trials keep their ids if each stretch is the opening of its own trial. Otherwise they are
    numbered from 0.

    >>> cut(Recording([0.5, 1.0, 1.75], [1, 1, 1], duration=2), [Stretch(0, 1, 2)]).times
    array([0.  , 0.75])
    """
    trials, spans = [one.trial for one in stretches], np.array([one[1:] for one in stretches])
    is_opening = not spans[:, 0].any() and len(set(trials)) == len(trials)
    ids = [recording.trial_ids[trial] for trial in trials] if is_opening else range(len(trials))
    return revise(excerpt(recording, trials, spans, ids), has_trials=True, duration_stated=True)


def split_time(recording: Recording, folds: int, random: np.random.Generator) -> list[Fold]:
    """Folds whose test parts cover the recording once: whole trials or, of too few, blocks.

    Every run of `folds` neighbours gives one to each fold, so that a drift reaches all alike. The
    order within a run is random, so that a cycle of conditions does too.
    """
    folds, pieces = whole(folds, "folds", 2), whole_trials(recording)
    if len(pieces) < folds:
        seconds = recording.durations.sum()
        if seconds < folds * _SHORTEST_BLOCK:
            raise InputError(
                f"The recording lasts {seconds:g} s, too short for {folds} folds of at least "
                f"{_SHORTEST_BLOCK:g} s. Use fewer folds or more data."
            )
        rounds = int(np.clip(seconds / (folds * _BLOCK), 1, _MOST_ROUNDS))
        pieces = _blocks(pieces, seconds / (folds * rounds))
    runs = math.ceil(len(pieces) / folds)
    homes = np.concatenate([random.permutation(folds) for _ in range(runs)])[: len(pieces)]
    return [
        Fold(*([pieces[k] for k in np.flatnonzero(side)] for side in (homes != n, homes == n)))
        for n in range(folds)
    ]


def split_units(
    groups: Sequence[object], folds: int, random: np.random.Generator
) -> list[np.ndarray]:
    """The positions of each fold's held-out units. Every group is spread over the folds."""
    order = random.permutation(len(groups))
    codes = pd.factorize(np.array(groups, dtype=object))[0]
    order = order[np.argsort(codes[order], kind="stable")]
    return [np.sort(order[fold::folds]) for fold in range(min(folds, len(order)))]


def sample_units(groups: Sequence[object], most: int, random: np.random.Generator) -> np.ndarray:
    """The positions of up to `most` random units, taken from the groups in turn."""
    order = random.permutation(len(groups))
    codes = pd.Series(pd.factorize(np.array(groups, dtype=object))[0][order])
    turns = codes.groupby(codes).cumcount().to_numpy()
    return np.sort(order[np.argsort(turns, kind="stable")[:most]])


def sample_time(
    recording: Recording, seconds: float, random: np.random.Generator, *, openings: bool
) -> list[Stretch]:
    """Stretches from all over the recording that last about `seconds` together, or all of it.

    With `openings`, every stretch starts where its trial does, as a stimulus needs.
    """
    pieces = whole_trials(recording)
    if recording.durations.sum() <= seconds:
        return pieces
    length = min(max(seconds / 4, _BLOCK), seconds)
    if openings:
        length = max(length, seconds / len(pieces))
        pieces = [piece._replace(stop=min(piece.stop, length)) for piece in pieces]
    else:
        pieces = _blocks(pieces, length)
    total = sum(piece.stop - piece.start for piece in pieces)
    count = int(np.clip(len(pieces) * seconds / total + 0.5, 1, len(pieces)))
    parts = np.array_split(np.arange(len(pieces)), count)
    return [pieces[random.choice(part)] for part in parts]


def _blocks(pieces: Sequence[Stretch], longest: float) -> list[Stretch]:
    blocks = []
    for trial, start, stop in pieces:
        count = max(math.ceil((stop - start) / longest - 1e-9), 1)
        edges = np.linspace(start, stop, count + 1).tolist()
        blocks += [Stretch(trial, edges[k], edges[k + 1]) for k in range(count)]
    return blocks
