"""The populations' activity that one or several fitted models infer from a batch."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from latentpop.inference.markov.likelihood import Passes
from latentpop.inference.markov.pieces import Batch


class Moments(NamedTuple):
    """Of the activity (Hz) without its counting noise."""

    means: np.ndarray  # (steps, populations, kinds) over the models of each kind
    variance: np.ndarray  # (steps, populations) over the states and all models


def activity_moments(models: Sequence[Passes], kinds: np.ndarray, batch: Batch) -> Moments:
    """`kinds` (models,) numbers the groups of models that are averaged."""
    sizes = np.bincount(kinds)
    first = np.zeros((len(sizes), batch.rows[-1], len(models[0].hmm.steady)), np.float32)
    second = np.zeros(first.shape[1:])
    for passes, kind in zip(models, kinds, strict=True):
        chances, factors = passes.smooth(batch)
        rates = factors * passes.reported.astype(np.float32)
        first[kind] += np.einsum("ts,tks->tk", chances, rates) / sizes[kind]
        second += np.einsum("ts,tks,tks->tk", chances, rates, rates) / sizes[kind] / len(sizes)
    return Moments(np.moveaxis(first, 0, -1), (second - first.mean(0) ** 2).clip(0))


def sampled_activity(passes: Passes, batch: Batch, random: np.random.Generator) -> np.ndarray:
    """(steps, populations) Hz along one path of states from the posterior."""
    factors = passes.smooth(batch)[1]
    path = passes.sample_path(batch, random)
    return factors[np.arange(len(path)), :, path] * passes.reported.T[path]
