"""A gain on all of a population's neurons, by which the activity leaves the fitted states' range.

The states describe what the fitted spikes did again and again. A drug, a seizure or a new stimulus
may do more. So each population's rate is that of its state times a gain g, which is 1 unless the
spikes insist. Where the states lead one to expect e spikes, the count is Poisson with the mean g e.

The gain follows a Markov chain of its own over a fixed set of levels. It rests at 1, and seldom
moves to another level, either to stay or in a brief surge. The states and the gain are smoothed
alternately, each given the other's mean (structured mean field: Ghahramani and Jordan 1997).

A surge too brief to show in one trial shows in many, if it comes at the same time in each. At such
a time the prior of the gain is learnt from all trials, by maximum likelihood.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from latentpop.inference.markov.chain import RAREST
from latentpop.inference.markov.likelihood import Passes, smooth_chain
from latentpop.inference.markov.segments import Batch

#: The levels at which the gain may stay, and those of a surge, half an octave apart.
_LASTING, _SURGES = 2 ** (np.arange(-8, 13) / 2), 2 ** (np.arange(2, 13) / 2)
LEVELS = np.concatenate([_LASTING, _SURGES])
_IS_REST = LEVELS == 1
#: Away from 1, the gain has a gamma distribution of this shape about its level, which fills the
#: space between the levels.
_SHAPES = np.where(_IS_REST, 1e4, 40.0)


class Gain(NamedTuple):
    """A gain is given by its posterior mean and variance, which have one shape."""

    mean: np.ndarray
    variance: np.ndarray


@cache
def _chain(step: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the chances (levels, levels) of one step, and those (levels,) of the first."""
    jump, drift, back = 0.005, 0.1, 0.02  # Hz: to any lasting level, to a neighbour, and to rest
    surge, fade, reshape = 0.02, 15.0, 10.0  # Hz: a surge starts, ends, or changes its height
    at_rest = 0.98  # the chance that a batch opens there
    lasting, surges = slice(len(_LASTING)), slice(len(_LASTING), None)
    rates, (rest,) = np.zeros((len(LEVELS), len(LEVELS))), np.flatnonzero(_IS_REST)
    rates[lasting, lasting] = jump / len(_LASTING)
    rates[lasting, lasting] += drift * (abs(np.log2(_LASTING[:, None] / _LASTING)).round(6) == 0.5)
    rates[lasting, rest] += back
    rates[rest, lasting], rates[rest, surges] = jump / len(_LASTING), surge / len(_SURGES)
    rates[surges, surges], rates[surges, rest] = reshape / len(_SURGES), fade
    np.fill_diagonal(rates, 0)
    leaving = rates.sum(1)
    moves = rates * (-np.expm1(-step * leaving) / leaving)[:, None]
    np.fill_diagonal(moves, np.exp(-step * leaving))
    start = np.append(np.full(len(_LASTING), (1 - at_rest) / len(_LASTING)), 0 * _SURGES)
    return moves.clip(RAREST), np.where(_IS_REST, at_rest, start).clip(RAREST)


def _evidence(counts: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Return the negative binomial log-likelihoods (bins, levels) of `counts`, less a constant."""
    levels, shapes = LEVELS.astype(np.float32), _SHAPES.astype(np.float32)
    n, e = (part.astype(np.float32)[:, None] for part in (counts, expected))
    # log(Gamma(n + a) / (Gamma(a) a^n)) by Stirling's formula.
    mixing = (n + shapes - 0.5) * np.log1p(n / shapes) - n
    return mixing + n * np.log(levels) - (n + shapes) * np.log1p(e * levels / shapes)


def _moments(chances: np.ndarray, counts: np.ndarray, expected: np.ndarray) -> Gain:
    """Return the gain's posterior (bins,), from the `chances` (bins, levels) of its levels."""
    shapes = (_SHAPES + counts[:, None]).astype(np.float32)
    means = shapes / (_SHAPES / LEVELS + expected[:, None]).astype(np.float32)
    mean = (chances * means).sum(1)
    scatter = (means - mean[:, None]) ** 2 + means**2 / shapes * ~_IS_REST
    return Gain(mean, (chances * scatter).sum(1))


def in_windows(values: np.ndarray, width: int) -> np.ndarray:
    """Sum the rows of `values` in windows of `width`, of which the last may be shorter."""
    return np.add.reduceat(values, np.arange(0, len(values), width))


def dispersion(counts: np.ndarray, shares: np.ndarray, window: int = 20) -> float:
    """Return how many times as much `counts` (steps, units) scatter as Poisson counts would.

    Units are compared with each other in each `window` of steps, so whatever they do together does
    not count. Their `shares` (steps, units) are what each is expected to add to the sum.
    """
    counts, shares = (in_windows(part.astype(float), window) for part in (counts, shares))
    total, shares = counts.sum(1, keepdims=True), shares / shares.sum(1, keepdims=True).clip(1e-30)
    # The units' own rates may have changed since the fit.
    shares *= counts.sum(0) / (total * shares).sum(0).clip(1e-30)
    shares /= shares.sum(1, keepdims=True).clip(1e-30)
    found, due = ((counts - total * shares) ** 2).sum(), (total * shares * (1 - shares)).sum()
    return max(float((found + 1) / (due + 1)), 1.0)


def lasting_gain(
    batch: Batch, model: Passes, step: float, counts: np.ndarray, dispersion: float
) -> np.ndarray:
    """Infer the lasting gain (steps,) on all units, to the octave, with the states summed out.

    Smoothing alternately would otherwise take a fall of all rates for a long stay in the lowest
    state. The evidence for a level is the `model`'s likelihood of each step at that level. The
    `counts` (steps,) are those of all units together.
    """
    octaves, shape = slice(0, len(_LASTING), 2), (len(counts), len(model.hmm.steady))
    evidence = [
        model.forward(batch._replace(gain=np.full(shape, level, np.float32))).terms[: len(counts)]
        + counts * np.log(level)
        for level in LEVELS[octaves]
    ]
    moves, start = _chain(step)
    moves = moves[octaves, octaves] / moves[octaves, octaves].sum(1, keepdims=True)
    chances = smooth_chain(batch, np.transpose(evidence) / dispersion, moves, start[octaves])
    return np.exp(chances @ np.log(LEVELS[octaves]))


def smooth_gain(
    batch: Batch, step: float, counts: np.ndarray, expected: np.ndarray, dispersions: np.ndarray
) -> Gain:
    """Infer the gain from the `counts` and the `expected` ones. All are (steps, populations).

    One chain runs through the batch's trials, since a slow change outlasts a trial. A population's
    evidence is divided by its entry of `dispersions`, so that one unit's bursts are no surge.
    """
    found = []
    for n, e in zip((counts / dispersions).T, (expected / dispersions).T, strict=True):
        found.append(_moments(smooth_chain(batch, _evidence(n, e), *_chain(step)), n, e))
    return Gain(*np.stack(found, -1))


def locked_gains(counts: Sequence[np.ndarray], expected: Sequence[np.ndarray]) -> list[Gain]:
    """Infer each trial's gain (bins,) at the times where all trials' `counts` depart together."""
    least_nats, fewest_trials, iterations = 10.0, 3, 100
    lengths = np.array([len(trial) for trial in counts])
    firsts, place = np.cumsum(lengths) - lengths, np.concatenate([*map(np.arange, lengths)])
    n, e = np.concatenate(counts), np.concatenate(expected)
    found, due = np.bincount(place, n), np.bincount(place, e) + 1e-9
    nats = found * np.log(found.clip(1e-9) / due) - found + due
    gain = Gain(np.ones(len(n), np.float32), np.zeros(len(n), np.float32))
    for time in np.flatnonzero((nats > least_nats) & (np.bincount(place) >= fewest_trials)):
        rows = firsts[lengths > time] + time
        chances = likelihoods = softmax(_evidence(n[rows], e[rows]), 1)
        for _ in range(iterations):  # EM for the weights of a mixture
            chances = likelihoods * chances.mean(0)
            chances /= chances.sum(1, keepdims=True).clip(1e-30)
        gain.mean[rows], gain.variance[rows] = _moments(chances, n[rows], e[rows])
    return [*map(Gain, *(np.split(part, firsts[1:]) for part in gain))]
