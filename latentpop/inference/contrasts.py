"""What differs between two conditions in the spikes themselves, whatever circuit made them."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from latentpop.inference import bursts
from latentpop.inference.bursts import BIN
from latentpop.inference.conditions import Split
from latentpop.inference.request import stated_names
from latentpop.inference.resampling import block_weights, resampled_summary
from latentpop.inference.tables import TOO_SHORT
from latentpop.recording import Recording

COLUMNS = (
    *("condition", "name", "estimate", "lower", "upper", "reference"),
    *("ratio", "ratio_lower", "ratio_upper", "probability", "kind", "flag"),
)
STATISTIC, UNDEFINED = "statistic", "not defined"
_BLOCKS = 16
#: The lags (bins) at which the coincidences of distinct units are counted.
_LAGS = np.array([0, 1, 2, 3, 4, 6, 8, 12, 17, 25, 35, 50, 70, 100, 150, 250])


def statistic_contrasts(split: Split, comparable: Sequence[Recording]) -> pd.DataFrame:
    """Tabulate each later condition's statistics less the reference's, with 90% intervals."""
    weights, rows, shortest = block_weights(_BLOCKS), [], 10.0  # s
    for condition, part in zip(split.names[1:], comparable[1:], strict=True):
        pair, edges = (comparable[0], part), _block_edges(split, condition)
        typical = min(np.average(each.durations, weights=each.durations) for each in pair)
        lags = _LAGS[: max(np.searchsorted(_LAGS, typical / BIN / 2, "right"), 2)]
        before, after = (
            _statistics(each, own, lags, weights) for each, own in zip(pair, edges, strict=True)
        )
        blocks = 1 / (np.diff(edges, prepend=0, append=1) ** 2).sum(1).max()
        flag = TOO_SHORT * bool(min(each.durations.sum() for each in pair) < shortest)
        for name in before:
            difference = resampled_summary(after[name] - before[name], blocks)
            ratio = np.full(3, np.nan)
            is_positive = np.fmin(before[name], after[name]) > 0
            if is_positive[0] and is_positive.mean() > 0.99:
                ratios = after[name] / np.where(is_positive, before[name], np.nan)
                ratio = resampled_summary(ratios, blocks)
            said = UNDEFINED if np.isnan(difference[0]) else flag
            figures = *difference, before[name][0], *ratio, np.nan
            rows.append((condition, name, *figures, STATISTIC, said))
    return pd.DataFrame(rows, columns=COLUMNS)


def _block_edges(split: Split, condition: str) -> np.ndarray:
    """Return the shares (2, blocks - 1) of the reference's and the condition's time between blocks.

    The two shares add up to the same in each block. So interleaved trials have their blocks in
    common, and any drift cancels. Conditions that follow each other get half of the blocks each.
    """
    seconds = [split.recording.durations * split.is_in(n) for n in (split.names[0], condition)]
    shares = np.array([np.append(0, np.cumsum(own)) / own.sum() for own in seconds])
    marks = np.linspace(0, 2, _BLOCKS + 1)[1:-1]
    return np.array([np.interp(marks, shares.sum(0), own) for own in shares]).round(9)


def _statistics(
    recording: Recording, edges: np.ndarray, lags: np.ndarray, weights: np.ndarray
) -> dict[str, np.ndarray]:
    """Compute each statistic (resamplings,) of all units, and the first four of each population."""

    def block_of(shares: np.ndarray) -> np.ndarray:
        return np.searchsorted(edges, shares.clip(max=1 - 1e-9), "right")

    figures = bursts.figures_from(weights @ bursts.block_sums(recording, block_of, _BLOCKS))
    found = _of_units(recording, block_of, lags, weights)
    found |= dict(zip(bursts.FIGURES, figures.T, strict=True))
    for name in stated_names(recording) if len(set(recording.populations)) > 1 else ():
        homes = zip(recording.unit_ids, recording.populations, strict=True)
        members = recording.select([unit for unit, home in homes if home == name])
        found |= {f"{name}.{k}": v for k, v in _of_units(members, block_of, lags, weights).items()}
    return found


def _of_units(
    recording: Recording,
    block_of: Callable[[np.ndarray], np.ndarray],
    lags: np.ndarray,
    weights: np.ndarray,
) -> dict[str, np.ndarray]:
    """Compute the units' rate (Hz) and its spread, and their shared fluctuations and time scale.

    The spread is the coefficient of variation of the rates, less what counting adds to it. For
    counts n, the correlogram of distinct units is

        c(lag) = sum_{i != j} mean(n_i(t) n_j(t + lag)) / sum_{i != j} mean(n_i) mean(n_j) - 1

    The fluctuations are the relative variance that this gives to the shared rate in 100 ms, and the
    time scale (s) is the lag at which it has fallen to half.
    """
    lengths, place = bursts.bins_of(recording), bursts.bin_of_spikes(recording)
    bins, is_counted, window = int(lengths.sum()), place >= 0, 5
    spikes = place[is_counted], recording.unit_index[is_counted]
    counts = csr_array((np.ones(len(spikes[0])), spikes), (bins, recording.num_units))
    block, trial = block_of(np.arange(bins) / bins), np.arange(len(lengths)).repeat(lengths)
    in_block = csr_array((np.ones(bins), (block, np.arange(bins))), (_BLOCKS, bins))
    pooled, coincidences, pairs = counts.sum(1), [], []
    for lag in lags.clip(max=bins):
        early, late = slice(bins - lag), slice(lag, None)
        distinct = pooled[early] * pooled[late] - (counts[early] * counts[late]).sum(1)
        is_within = trial[early] == trial[late]
        coincidences.append(np.bincount(block[early], distinct * is_within, _BLOCKS))
        pairs.append(np.bincount(block[early], is_within, _BLOCKS))
    totals, lasting = weights @ (in_block @ counts).toarray(), weights @ pairs[0]
    with np.errstate(divide="ignore", invalid="ignore"):
        mean = totals.mean(1)
        excess = ((totals - mean[:, None]) ** 2).sum(1) / (recording.num_units - 1) - mean
        chance = (totals.sum(1) ** 2 - (totals**2).sum(1)) / lasting**2
        correlogram = (coincidences @ weights.T) / (pairs @ weights.T) / chance - 1
        overlap = (window - lags).clip(0) * (1 + (lags > 0))
        return {
            "rate": mean / (BIN * lasting),
            "rate_spread": np.sqrt(excess.clip(0)) / mean,
            "shared_fluctuations": overlap @ correlogram / overlap.sum(),
            "time_scale": BIN * _half_width(correlogram, lags),
        }


def _half_width(correlogram: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """Return the first lag at which `correlogram` (lags, sets) falls to half, or else the last."""
    above = correlogram / correlogram[0] - 0.5
    # Each step between two lags counts as far as the line through it stays above half.
    shares = np.where(above[1:] > 0, 1, above[:-1] / (above[:-1] - above[1:]))
    widths = np.diff(lags) @ np.where(np.cumprod(above[:-1] > 0, 0), shares, 0)
    return np.where(correlogram[0] > 0, widths, np.nan)
