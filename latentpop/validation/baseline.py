"""The baseline beside every accuracy figure: Gaussian smoothing of the observed spikes.

Smoothing knows nothing of the circuit, so a fit's lead over it is what the model adds. Its width
is chosen against the truth, which favours the baseline.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

from latentpop.errors import InputError
from latentpop.recording import Recording
from latentpop.recording.timing import count_steps
from latentpop.simulation.tables import activity_table
from latentpop.support.arguments import positive

#: Seconds: the Gaussians' standard deviations that `best_smoothing` tries by default.
WIDTHS = tuple(
    step / scale for scale in (10_000, 1000, 100) for step in (10, 15, 20, 30, 40, 50, 70)
)
_KERNEL_REACH = 4  # standard deviations


class Smoothing(NamedTuple):
    """The Gaussian's standard deviation in seconds, and the correlation that it reaches."""

    width: float
    correlation: float


def smooth(
    recording: Recording, bin: float, width: float, membership: Sequence[str] | None = None
) -> pd.DataFrame:
    """Smooth each population's pooled spikes within each trial, in Hz per observed unit.

    Args:
        recording: the observed spikes.
        bin: seconds per bin.
        width: the Gaussian's standard deviation in seconds; 0 only bins the spikes.
        membership: (units,) population names; by default the recording's labels.

    Returns:
        `trial,time,population,rate`, for the populations that have an observed unit.

    >>> spikes = Recording([0.1, 0.2, 0.7], [1, 2, 2], duration=1)
    >>> smooth(spikes, 0.5, 0, ["E", "E"])["rate"].tolist()
    [2.0, 1.0]
    """
    bin = positive(bin, "bin")
    width = 0.0 if width == 0 else positive(width, "width")
    labels = list(recording.populations if membership is None else membership)
    if len(labels) != recording.num_units or None in labels:
        raise InputError(
            f"Smoothing needs a population for each of the {recording.num_units} units. "
            "Give one name per unit in membership."
        )
    groups, populations = pd.factorize(np.array(labels, dtype=object))
    bounds = np.searchsorted(recording.trial_index, np.arange(recording.num_trials + 1))
    rates = []
    for duration, first, last in zip(recording.durations, bounds[:-1], bounds[1:], strict=True):
        bins = count_steps(duration, bin)
        # A spike on an edge opens the next bin, even if rounding has put it just before.
        index = np.minimum((recording.times[first:last] / bin + 1e-6).astype(int), bins - 1)
        counts = np.zeros((bins, len(populations)))
        np.add.at(counts, (index, groups[recording.unit_index[first:last]]), 1)
        # Smoothing the observed time as well keeps the rate unbiased at the trial's ends.
        seconds = np.minimum(duration - bin * np.arange(bins), bin)[:, None]
        rates.append(_blur(counts, width / bin) / _blur(seconds, width / bin) / np.bincount(groups))
    return activity_table(recording.trial_ids, list(populations), bin, {"rate": rates})


def correlation(
    estimate: pd.DataFrame, truth: pd.DataFrame, populations: Iterable[str] | None = None
) -> float:
    """Return Pearson's r between two activity tables, over all trials and populations.

    Args:
        estimate: `trial,time,population,rate`. One that never varies scores 0.
        truth: likewise, in the same bins.
        populations: those to score; by default all of `truth`.
    """
    names = list(truth["population"].unique() if populations is None else populations)
    estimated, true = (_rates(table, names) for table in (estimate, truth))
    if len(estimated) != len(true) or not estimated.index.isin(true.index).all():
        raise InputError(
            f"The estimate and the truth must cover the same trials and bins of {names}, but "
            f"their {len(estimated)} and {len(true)} rows do not match. Use the same bin for both."
        )
    if true.nunique() < 2:
        raise InputError(f"The true activity of {names} never varies, so it has no correlation.")
    if np.ptp(estimated.to_numpy()) <= 1e-9 * estimated.abs().max():
        return 0.0
    return float(np.corrcoef(estimated.reindex(true.index), true)[0, 1])


def best_smoothing(
    recording: Recording,
    truth: pd.DataFrame,
    bin: float,
    membership: Sequence[str] | None = None,
    *,
    populations: Iterable[str] | None = None,
    widths: Iterable[float] = WIDTHS,
) -> Smoothing:
    """Find the width (s) at which `smooth` has the highest `correlation` with `truth`."""
    names = None if populations is None else list(populations)
    tried = [
        Smoothing(width, correlation(smooth(recording, bin, width, membership), truth, names))
        for width in widths
    ]
    if not tried:
        raise InputError("widths is empty. Give at least one width, in seconds.")
    return max(tried, key=lambda smoothing: smoothing.correlation)


def _blur(values: np.ndarray, width: float) -> np.ndarray:
    """Convolve (bins, columns) with a Gaussian whose sd is `width` bins, with zeros outside."""
    if width == 0:
        return values
    reach = min(math.ceil(_KERNEL_REACH * width), len(values) - 1)
    kernel = np.exp(-0.5 * (np.arange(-reach, reach + 1) / width) ** 2)
    if reach < 256:
        return scipy.ndimage.convolve1d(values, kernel, 0, float, "constant")
    # A long kernel is applied by FFT, whose rounding can dip below zero.
    return np.maximum(scipy.signal.fftconvolve(values, kernel[:, None], mode="same"), 0)


def _rates(table: pd.DataFrame, populations: list[str]) -> pd.Series:
    """Return the rates of these populations, indexed by trial, time (to 1 ns) and population."""
    rows = table[table["population"].isin(populations)]
    if missing := [name for name in populations if name not in set(rows["population"].unique())]:
        raise InputError(f"An activity table lacks the population {missing[0]!r}.")
    if not np.isfinite(rows["rate"]).all():
        raise InputError("An activity table has rates that are not finite numbers.")
    return rows.round({"time": 9}).set_index(["trial", "time", "population"])["rate"]
