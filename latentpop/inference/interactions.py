"""How the activities of two populations vary together, measured on the spikes.

Inferred activities would mislead, since those of all populations lean on the same states. Here each
population's units are dealt into a few groups, and each group's count loses its mean over like
trials and its response to the known stimuli. With what is left, the correlation is

    r = cov(x, y) / sqrt(V(x) V(y))

for the populations' counts x and y in 50 ms. V is a population's variance as the covariances
between its different groups give it. So it lacks the noise of counting, which would shrink r.
"""

from collections.abc import Sequence
from itertools import combinations, pairwise

import numpy as np
import pandas as pd

from latentpop.inference.bursts import bin_of_spikes, bins_of
from latentpop.inference.resampling import block_weights, resampled_summary
from latentpop.inference.stimuli.times import StimulusTimes
from latentpop.model.stimuli import Signal
from latentpop.recording import Recording

COLUMNS = ("source", "target", "correlation", "lower", "upper", "lag", "lag_lower", "lag_upper")
_BIN, _WINDOW, _LONGEST_LAG = 0.01, 5, 25  # s, and then bins
_GROUPS, _BLOCKS, _RESAMPLINGS = 4, 20, 1000
_NOTHING = 1e-30  # the variance of units that share none, whose interval then reaches ±1
#: Trials are sorted by a label only while a kind keeps so many of them, on average.
_REPEATS = 5


def interaction_table(
    recording: Recording,
    names: Sequence[str],
    population: np.ndarray,
    signals: Sequence[Signal],
    times: StimulusTimes,
) -> pd.DataFrame:
    """Tabulate `Fit.interactions`, for units whose `population` (units,) is a place in `names`.

    `times` are those of the stimuli in the trials of the `recording`, which has no gaps.
    """
    group, lengths = _deal(population, recording.rates), bins_of(recording, _BIN)
    place, width = bin_of_spikes(recording, _BIN), _GROUPS * len(names)
    cells = (place * width + group[recording.unit_index])[place >= 0]
    counts = np.bincount(cells, minlength=lengths.sum() * width).reshape(-1, width)
    typical = np.average(recording.durations, weights=recording.durations) / _BIN
    most = int(np.clip(typical / 3, 1, _LONGEST_LAG))
    products = _products(_residuals(recording, counts, signals, times), lengths, most)

    weights, lags = block_weights(_BLOCKS, _RESAMPLINGS), np.arange(-most, most + 1)
    overlap, pairs = (_WINDOW - abs(lags)).clip(0), weights @ products[..., -1, -1]

    def correlogram(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Sum the covariances (resamplings, lags) of these columns, the `second` ones later."""
        sums = products[..., second, first].sum(2)[:, :0:-1], products[..., first, second].sum(2)
        return weights @ np.hstack(sums) / np.hstack([pairs[:, :0:-1], pairs]).clip(1)

    one, other = np.divmod(np.arange(_GROUPS**2), _GROUPS)
    variances = []
    for first in range(0, width, _GROUPS):
        spikes = counts[:, first : first + _GROUPS].sum(0, dtype=float)
        distinct = (spikes[one] * spikes[other])[one != other].sum() / max(spikes.sum() ** 2, 1)
        within = correlogram(first + one[one != other], first + other[one != other]) @ overlap
        variances.append((within / (distinct or np.nan)).clip(_NOTHING))
    rows = []
    for a, b in combinations(range(len(names)), 2):
        between = correlogram(_GROUPS * a + one, _GROUPS * b + other)
        correlation = (between @ overlap / np.sqrt(variances[a] * variances[b])).clip(-1, 1)
        # If its own units share nothing, a population has nothing that could vary with another.
        correlation[0] *= min(variances[a][0], variances[b][0]) > _NOTHING
        found = (resampled_summary(x, _BLOCKS) for x in (correlation, _peak(between, lags)))
        rows.append((names[a], names[b], *np.concatenate([*found])))
    return pd.DataFrame(rows, columns=COLUMNS)


def _deal(population: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """Give each unit a group (units,). From the fastest down, each joins its emptiest one."""
    group, filled = np.zeros_like(population), np.zeros((population.max() + 1, _GROUPS))
    for unit in np.argsort(-rates, kind="stable"):
        group[unit] = filled[population[unit]].argmin()
        filled[population[unit], group[unit]] += rates[unit]
    return _GROUPS * population + group


def like_trials(recording: Recording, times: StimulusTimes) -> tuple[np.ndarray, list[str]]:
    """Return each trial's kind (trials,), by its stimuli and labels, and the labels used."""
    stimuli, used = np.zeros(recording.num_trials, np.int64), list[str]()
    for kind, trials in enumerate(times.alike(recording.trial_ids)):
        stimuli[trials] = kind
    labels = sorted(recording.trial_labels.items(), key=lambda label: len(set(label[1])))
    kinds = np.zeros_like(stimuli)
    for name, values in [("", stimuli), *labels]:
        finer = pd.factorize(pd.Series([*zip(kinds.tolist(), values, strict=True)]))[0]
        if kinds.max() < finer.max() < recording.num_trials // _REPEATS:
            kinds, used = finer, [*used, name]
    return kinds, [*filter(None, used)]


def _residuals(
    recording: Recording, counts: np.ndarray, signals: Sequence[Signal], times: StimulusTimes
) -> np.ndarray:
    """Take the mean over like trials from `counts` (bins, groups), and then the stimuli's part.

    A bin that no like trial reaches loses the mean over all time instead.
    """
    lengths = bins_of(recording, _BIN)
    design = times.lagged(signals, dict(zip(recording.trial_ids, lengths, strict=True)), _BIN)
    trial = np.arange(len(lengths)).repeat(lengths)
    offsets = np.round((recording.starts - recording._zeros) / _BIN) - np.cumsum(lengths) + lengths
    keys = [like_trials(recording, times)[0][trial], np.arange(len(trial)) + offsets[trial]]
    table = pd.DataFrame(np.hstack([counts, design.T], dtype=np.float32))
    like = table.groupby(keys, sort=False)
    is_repeated = like[0].transform("size").to_numpy()[:, None] > 1
    left = table.to_numpy() - np.where(is_repeated, like.transform("mean"), table.mean())
    counts, design = np.hsplit(left, [counts.shape[1]])
    return counts - design @ np.linalg.lstsq(design.T @ design, design.T @ counts, 1e-6)[0]


def _products(residuals: np.ndarray, lengths: np.ndarray, most: int) -> np.ndarray:
    """Sum x_i(t) x_j(t + lag) within trials, as (blocks, lags, i, j). The last column x is 1."""
    rows = np.arange(len(residuals)) + most * np.arange(len(lengths)).repeat(lengths)
    padded = np.zeros((len(residuals) + most * len(lengths), residuals.shape[1] + 1))
    padded[rows, :-1], padded[rows, -1] = residuals, 1
    edges = np.linspace(0, len(padded) - most, _BLOCKS + 1).astype(int)
    return np.array(
        [
            [padded[start:stop].T @ padded[start + lag : stop + lag] for lag in range(most + 1)]
            for start, stop in pairwise(edges)
        ]
    )


def _peak(correlogram: np.ndarray, lags: np.ndarray, blur: float = 2.0) -> np.ndarray:
    """Return the lag (s) of each row's peak, under a Gaussian `blur` in bins.

    It is a trough if the first row's deepest trough is larger than its highest peak.
    """
    fine = np.arange(10 * lags[0], 10 * lags[-1] + 1) / 10
    kernel = np.exp(-0.5 * ((lags[:, None] - fine) / blur) ** 2)
    smoothed = correlogram @ (kernel / kernel.sum(0))
    sign = np.sign(smoothed[0, abs(smoothed[0]).argmax()]) or np.nan
    return (_BIN * fine[np.nan_to_num(sign * smoothed).argmax(1)]).round(6) * abs(sign)
