"""Each unit's spikes in the states that the other units imply.

One population with preferences can describe any grouping of the units. Once it is fitted, units of
one true population fire in the same of its states, and a unit cannot vouch for itself.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from latentpop.inference.markov.layout import from_lanes
from latentpop.inference.markov.likelihood import HMM, Clock, Passes
from latentpop.inference.markov.segments import Batch
from latentpop.support.threads import in_threads


class Profiles(NamedTuple):
    """Both (..., units, states), with the states of several fits side by side and averaged."""

    spikes: np.ndarray
    exposure: np.ndarray  # weighted by the unit's recovery and by the stimuli

    def total(self) -> "Profiles":
        """Summed over the first axis."""
        return Profiles(self.spikes.sum(0), self.exposure.sum(0))


def profiles_of(
    hmms: Sequence[HMM[np.ndarray]], clock: Clock, batches: Sequence[Batch], folds: np.ndarray
) -> Profiles:
    """With a first axis over the `batches`. Units of one fold of `folds` are left out together."""
    left_out = [np.flatnonzero(folds == fold) for fold in np.unique(folds)]
    models = [
        [Passes(hmm, clock, np.flatnonzero(folds != folds[out[0]])) for out in left_out]
        for hmm in hmms
    ]

    def run(batch: Batch) -> np.ndarray:
        parts = []
        for passes in models:
            slopes = [
                one.slopes(batch, False, out)[1:3]
                for one, out in zip(passes, left_out, strict=True)
            ]
            parts.append(from_lanes(np.sum(slopes, 0, dtype=float), passes[0].states))
        return abs(np.concatenate(parts, -1)) / len(hmms)

    return Profiles(*np.swapaxes(in_threads(run, batches), 0, 1))
