"""The spikes and the activity, packed for the page's canvas (see assets/viewer.js)."""

import base64
import math
import zlib
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from latentpop.report.estimates import has_intervals, membership_of
from latentpop.report.wording import colors_of, number
from latentpop.results.record import Result
from latentpop.support.wording import counted

#: With these, the page stays under about 10 MB however long the recording is.
MOST_SPIKES, MOST_BINS = 2_000_000, 400_000
_TICK = 1e-4  # s, to which spike times are rounded
_LEVELS = 10_000  # between zero and a population's largest rate


class Viewer(NamedTuple):
    """What the script reads, and a sentence for each way in which it is less than the fit."""

    content: dict[str, Any]
    omissions: list[str]


def pack_viewer(fit: Result) -> Viewer:
    """Pack the raster and the activity of every trial, thinned if they pass the limits."""
    colors, recording = colors_of(fit.model.populations), fit.recording
    spikes, about_spikes = _pack_spikes(fit)
    activity, about_activity = _pack_activity(fit)
    content = {
        "populations": list(colors),
        "colors": list(colors.values()),
        "durations": recording.durations.tolist(),
        "spikes": spikes,
        "activity": activity,
    }
    return Viewer(content, about_spikes + about_activity)


def _pack(values: np.ndarray) -> str:
    """Encode whole numbers below 2**32. Grouping the bytes by rank lets zlib drop the zeros."""
    planes = np.ascontiguousarray(values, "<u4").view(np.uint8).reshape(-1, 4).T
    return base64.b64encode(zlib.compress(planes.tobytes(), 3)).decode()


def _choose_units(groups: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Choose all units, or an evenly spaced share of each population whose spikes fit."""
    members = [np.flatnonzero(groups == group) for group in np.unique(groups)]
    share = min(1.0, MOST_SPIKES / max(counts.sum(), 1))
    while True:
        sizes = [math.ceil(share * len(own)) for own in members]
        pairs = zip(members, sizes, strict=True)
        units = np.concatenate([own[np.arange(size) * len(own) // size] for own, size in pairs])
        if counts[units].sum() <= MOST_SPIKES or max(sizes) == 1:
            return units
        share *= 0.95


def _pack_spikes(fit: Result) -> tuple[dict[str, Any], list[str]]:
    recording, omissions = fit.recording, []
    groups = pd.Index(fit.model.populations).get_indexer(membership_of(fit, recording))
    # Whole units go first, because dropping single spikes would change the look of a train.
    units = _choose_units(groups, np.bincount(recording.unit_index, minlength=len(groups)))
    row_of_unit = np.full(len(groups), -1)
    row_of_unit[units] = np.arange(len(units))
    kept = np.flatnonzero(row_of_unit[recording.unit_index] >= 0)
    if len(units) < len(groups):
        omissions.append(
            f"To keep this page small, the raster shows {len(units):,} of the "
            f"{counted(len(groups), 'unit')}, evenly spaced within each population. "
            "The fit used them all."
        )
    if len(kept) > MOST_SPIKES:
        share = MOST_SPIKES / len(kept)
        omissions.append(f"The raster shows a random {share:.0%} of its units' spikes.")
        kept = np.sort(np.random.default_rng(0).choice(kept, MOST_SPIKES, replace=False))

    tick = max(_TICK, float(recording.durations.max()) / 2**31)
    ticks, trials = np.rint(recording.times[kept] / tick), recording.trial_index[kept]
    is_first = np.diff(trials, prepend=-1) > 0
    return {
        "units": [str(recording.unit_ids[unit]) for unit in units],
        "groups": groups[units].tolist(),
        "tick": tick,
        "counts": np.bincount(trials, minlength=recording.num_trials).tolist(),
        "gaps": _pack(np.where(is_first, ticks, np.diff(ticks, prepend=0))),
        "rows": _pack(row_of_unit[recording.unit_index[kept]]),
    }, omissions


def _pack_activity(fit: Result) -> tuple[dict[str, Any], list[str]]:
    table, count = fit.activity, len(fit.model.populations)
    columns = ["rate", "lower", "upper"] if has_intervals(table) else ["rate"]
    # The rows run by trial, then time, then population.
    values = table[columns].to_numpy(float).reshape(-1, count, len(columns))
    trials = pd.Index(fit.recording.trial_ids).get_indexer(table["trial"].iloc[::count])
    bins = np.bincount(trials, minlength=fit.recording.num_trials)
    merged, omissions = min(math.ceil(len(table) / MOST_BINS), int(bins.max())), []
    if merged > 1:
        within = np.arange(len(values)) - np.repeat(bins.cumsum() - bins, bins)
        firsts = np.flatnonzero(within % merged == 0)
        sizes = np.diff(firsts, append=len(values))
        values = np.add.reduceat(values, firsts) / sizes[:, None, None]
        bins = -(-bins // merged)
        omissions.append(
            f"The activity{' and its bounds are' if len(columns) > 1 else ' is'} averaged into "
            f"bins of {number(1000 * merged * fit.bin)} ms; activity.csv has every "
            f"{number(1000 * fit.bin)} ms."
        )
    is_known = np.isfinite(values)
    steps = values.max(axis=(0, 2), where=is_known, initial=1e-9) / _LEVELS
    # Level 0 marks a missing value, which the canvas leaves as a gap.
    levels = np.where(is_known, 1 + np.rint(values.clip(0) / steps[:, None]), 0)
    return {
        "bin": merged * fit.bin,
        "counts": bins.tolist(),
        "steps": steps.tolist(),
        "curves": [[_pack(curve) for curve in own] for own in levels.transpose(1, 2, 0)],
    }, omissions
