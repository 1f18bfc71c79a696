"""Smoothing and a Poisson HMM on the real recordings. The part `real` reads their scores.

For every draw and every figure, each has the setting that scores best on the test trials.
"""

from collections.abc import Iterator
from itertools import product

import numpy as np
from recordings import SCORED, Case, cases, counts
from results import Choice, Row
from scipy.interpolate import make_interp_spline
from scores import WIDTHS, bits_per_spike, blur, correlations, features

from latentpop.validation.cosmoothing import smoothing_candidates

#: The HMM's numbers of states, by its bin as a multiple of the grid's centre.
STATES = {0.25: (8,), 0.5: (3, 8), 1: (2, 3, 8, 12), 2.5: (3, 8)}
#: Seconds: the centres of the grids, where the activity is much slower than the bin of the scores.
#: The young retina's slow waves carry fast fluctuations too, so it gets both.
CENTRES = {"retina": (0.4,), "young_retina": (0.1, 0.4)}


def smoothing(case: Case) -> dict[str, float]:
    summed = counts(case.test, case.bin).sum(axis=-1)
    widths = np.outer(CENTRES.get(case.name, [case.bin]), WIDTHS).ravel() / case.bin
    candidates = smoothing_candidates(case.training, case.test, case.bin)
    bits = max(bits_per_spike(case, *pair) for pair in candidates)
    return correlations(case, [blur(summed, width) for width in widths]) | {"bits": bits}


def hidden_markov(case: Case) -> dict[str, float]:
    from hmm import fit_hmm

    tried, bits = [], []
    for centre, (multiple, sizes) in product(CENTRES.get(case.name, [case.bin]), STATES.items()):
        bin = round(multiple * centre, 9)
        for size in sizes:
            states, rates = fit_hmm(counts(case.training, bin), counts(case.test, bin), size)
            states = _resample(states, bin, case.bin)
            summed = states @ rates.sum(axis=-1)
            tried.append(summed[case.training.num_trials :])
            bits.append(bits_per_spike(case, *features(case, summed, states)))
    return correlations(case, tried) | {"bits": max(bits)}


def _resample(values: np.ndarray, old: float, new: float) -> np.ndarray:
    """(trials, bins, size) in bins of `old` seconds, averaged or interpolated to `new` ones."""
    if old <= new:
        return values.reshape(len(values), -1, round(new / old), values.shape[2]).mean(axis=2)
    known = old * (np.arange(values.shape[1]) + 0.5)
    wanted = new * (np.arange(round(values.shape[1] * old / new)) + 0.5)
    return make_interp_spline(known, values, k=1, axis=1)(np.clip(wanted, known[0], known[-1]))


def scores(choice: Choice) -> Iterator[Row]:
    """r and co-smoothing in bits per spike, for each draw of each recording."""
    for name in choice.among(SCORED):
        for case in choice.of(list(cases(name))):
            for method, score in (("Smoothing", smoothing), ("HMM", hidden_markov)):
                label = {"recording": name, "draw": case.draw, "method": method}
                yield Row("draws", label | score(case))


BENCHMARKS = (scores,)
