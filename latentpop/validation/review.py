"""Checks of a fit that are quick enough for every report, since nothing is refitted.

Left-out units are predicted by the fit's rehearsal, if it has one, in spikes that it never saw. The
other checks use a sample of the fitted spikes. `heldout` has all of them on new spikes.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import kolmogorov
from threadpoolctl import threadpool_limits

from latentpop.inference.bursts import bins_of
from latentpop.recording import Recording
from latentpop.recording.cropping import excerpt
from latentpop.recording.presence import complete_part
from latentpop.results.record import Result
from latentpop.support.arguments import check_seed
from latentpop.support.wording import listed
from latentpop.validation import cosmoothing, predictive, splits
from latentpop.validation.predictive import Predictive

BIN, REPLICAS = 0.02, 12
_MOST_UNITS, _UNIT_FOLDS = 24, 3
#: The sample holds about this many spikes, but no fewer and no more seconds than these.
_SPIKES, _SECONDS = 2000, (20.0, 40.0)
_REHEARSED_SECONDS = (20.0, 200.0)  # since a rehearsal's activity is cheap, and it is not simulated
#: The error bar comes from this many blocks of time, and needs this many spikes.
_BLOCKS, _FEWEST_SPIKES = 20, 30
_PENALTY = (1.0,)  # with a feature or two, no choice is needed
#: Seconds. Where the quick activity is noisy, the readout may take it blurred by this much.
_BLURS = (0.0, 0.015, 0.04)
_FEWEST_INTERVALS = 10
#: A unit is a clear misfit if its distance exceeds that of chance (at 1%) by this much.
_DISTANCE_MARGIN = 0.05


class Prediction(NamedTuple):
    """Bits per spike gained on left-out units, with standard errors over blocks of time."""

    model: float
    smoothing: float
    model_error: float
    smoothing_error: float
    difference_error: float  # of model - smoothing, which see the same spikes

    def __str__(self) -> str:
        return (
            f"{self.model:.3f} ± {self.model_error:.3f} bits per spike, against "
            f"{self.smoothing:.3f} ± {self.smoothing_error:.3f} for smoothing"
        )


@dataclass(frozen=True, repr=False, eq=False)
class Review:
    """How well a fit describes spikes.

    Attributes:
        prediction: left-out units predicted from the others; None with one unit or few spikes.
        units: `unit,intervals,distance,p_value,misfit`; each unit's time-rescaling test
            (Kolmogorov-Smirnov against Exp(1); blank below 10 intervals), and whether its
            distance is clearly too large.
        rescaled: the rescaled intervals of each row of `units`.
        predictive: the five posterior predictive checks.
        scope: sentences on which spikes were used, and whether the fit had seen them.
        warnings: a sentence for each clear misfit.
        is_held_out: whether the `prediction` was made without having seen the predicted spikes.
    """

    prediction: Prediction | None
    units: pd.DataFrame
    rescaled: tuple[np.ndarray, ...]
    predictive: Predictive
    scope: str
    warnings: tuple[str, ...]
    is_held_out: bool

    def __repr__(self) -> str:
        prediction = self.prediction or "no prediction"
        return f"{type(self).__name__}({prediction}; {len(self.warnings)} misfits)"


def review(fit: Result, seed: int = 0) -> Review:
    """Check a fit against a sample of the spikes that it was fitted to."""
    random, whole = np.random.default_rng(check_seed(seed)), fit.recording
    fit = replace(fit, _fitted=fit._fitted.of_trials)
    complete, units = complete_part(whole, fit.units["population"])
    homes, rehearsal = fit.units["population"].to_numpy()[units], fit._fitted.rehearsal
    chosen = splits.sample_units(homes, _MOST_UNITS, random)
    groups, ids = homes[chosen], [complete.unit_ids[unit] for unit in chosen]
    recording = _sample(fit, complete.select(ids), _SECONDS, random)
    tested, parts = fit, [recording]
    if rehearsal is not None:
        tested = replace(fit, _fitted=rehearsal.fitted)
        sides = (excerpt(whole.select(ids), spans[:, 0], spans[:, 1:]) for spans in rehearsal[1:])
        parts = [_sample(fit, side, _REHEARSED_SECONDS, random) for side in sides]
    with threadpool_limits(1):
        prediction = _predict(tested, parts, groups, random)
        rescaled = fit._fitted_for(recording, warn=False).rescaled_intervals(recording, random)
        replicas = [[one] for one in fit._replicas(recording, REPLICAS, random)]
        checks, misfits = check_replicas([recording], replicas, groups)
    table = rescaling_table(recording.unit_ids, rescaled)
    scope = (
        f"These checks use {recording.num_units} of {whole.num_units} units and "
        f"{recording.durations.sum():.4g} of {whole.durations.sum():.4g} s. The parameters were "
        "fitted to the same spikes, which flatters the model. "
    )
    if rehearsal is not None:
        scope += "Only the prediction of left-out units is tested on held-out spikes. "
    scope += "The command latentpop check refits without the test spikes."
    if fit._fitted.is_noisy:
        scope += " It also avoids the quick inference used here, which costs the model a little."
    warnings = (*on_prediction(prediction), *on_rescaling(table), *misfits)
    return Review(prediction, table, tuple(rescaled), checks, scope, warnings, bool(rehearsal))


def _sample(
    fit: Result, recording: Recording, limits: tuple[float, float], random: np.random.Generator
) -> Recording:
    """Sample the time in which all of the units were observed, if there is any."""
    recording, _ = complete_part(recording, range(recording.num_units))
    seconds = float(np.clip(_SPIKES / max(recording.rates.sum(), 1e-9), *limits))
    openings = splits.is_time_locked(fit.model)
    return splits.cut(recording, splits.sample_time(recording, seconds, random, openings=openings))


def quick_activity(
    fit: Result, recording: Recording, bin: float, random: np.random.Generator
) -> pd.DataFrame:
    """Infer the activity by which the fit is judged, from any of its units and any trials."""
    return fit._fitted_for(recording, warn=False).activity(recording, bin, random, quick=True)[0]


def check_replicas(
    data: predictive.Parts, replicas: Sequence[predictive.Parts], groups: Sequence[object]
) -> tuple[Predictive, list[str]]:
    """Return the predictive checks, and a sentence for each that clearly fails."""
    checks = predictive.compare(data, replicas, groups)
    ranked = [data[0].unit_ids[unit] for unit in predictive.rank_units(data)]
    return checks, predictive.misfits(checks, ranked, sum(part.durations.sum() for part in data))


def in_blocks(values: np.ndarray, blocks: int = _BLOCKS) -> np.ndarray:
    """Sum (bins, ...) over consecutive blocks of time, to (blocks, ...)."""
    return np.array([block.sum(0) for block in np.array_split(values, blocks)])


def summarize(model: np.ndarray, smoothing: np.ndarray, spikes: np.ndarray) -> Prediction | None:
    """Score the two methods from their gains (bits) and the spikes in (blocks,) of time."""
    if spikes.sum() < _FEWEST_SPIKES:
        return None
    totals = np.array([model, smoothing, model - smoothing])
    ratios = totals.sum(1) / spikes.sum()
    errors = (totals - ratios[:, None] * spikes).std(1, ddof=1) * len(spikes) ** 0.5 / spikes.sum()
    return Prediction(*ratios[:2].tolist(), *errors.tolist())


def rescaling_table(unit_ids: Sequence[object], rescaled: Sequence[np.ndarray]) -> pd.DataFrame:
    counts = np.array([len(intervals) for intervals in rescaled])
    tests = np.full((len(counts), 2), np.nan)
    for unit in np.flatnonzero(counts >= _FEWEST_INTERVALS).tolist():
        count, shares = counts[unit], -np.expm1(-np.sort(rescaled[unit]))
        distance = abs(shares - (np.arange(count) + 0.5) / count).max() + 0.5 / count
        scaled = distance * count**0.5  # with Vrbik's (2018) two terms for small samples
        tests[unit] = distance, kolmogorov(scaled + count**-0.5 / 6 + (scaled - 1) / (4 * count))
    table = pd.DataFrame({"unit": pd.Index(unit_ids), "intervals": counts})
    limit = 1.63 / np.sqrt(np.maximum(counts, 1)) + _DISTANCE_MARGIN
    return table.assign(distance=tests[:, 0], p_value=tests[:, 1], misfit=tests[:, 0] > limit)


def on_prediction(prediction: Prediction | None) -> list[str]:
    if prediction is None:
        return []
    margin = max(0.02, 0.1 * prediction.smoothing)
    if prediction.smoothing - prediction.model <= margin + 2 * prediction.difference_error:
        return []
    return [
        f"The inferred activity predicts left-out units worse than smoothing does: {prediction}. "
        "The model misses something that the units share."
    ]


def on_rescaling(units: pd.DataFrame) -> list[str]:
    """One odd unit among many says little about the activity, so a fifth of them must fail."""
    failed, tested = units["unit"][units["misfit"]], units["distance"].notna().sum()
    if len(failed) < max(tested / 5, 1):
        return []
    return [
        f"The model misses the timing of the spikes of {len(failed)} of {tested} units "
        f"({listed(failed)}): they clearly fail the time-rescaling test."
    ]


def _predict(
    fit: Result, parts: list[Recording], groups: np.ndarray, random: np.random.Generator
) -> Prediction | None:
    """Co-smooth the second of two `parts`, with a readout that is trained on the first.

    In a single part, alternate blocks take turns at that.
    """
    if any(part.num_units != len(groups) for part in parts) or len(groups) < 2:
        return None
    each = [cosmoothing.count_spikes(part, BIN) for part in parts]
    if min(map(np.sum, each)) < _FEWEST_SPIKES or min(map(len, each)) < _BLOCKS:
        return None
    counts, bins = np.vstack(each), np.hstack([bins_of(part, BIN) for part in parts])
    scored = np.arange(len(counts)) >= len(counts) - len(each[-1])
    blurs = _BLURS if fit._fitted.is_noisy else (0.0,)
    folds = splits.split_units(list(groups), _UNIT_FOLDS, random)
    inferred, pooled = [], []
    for out in folds:
        kept = np.setdiff1d(np.arange(len(groups)), out)
        held_in = (part.select([part.unit_ids[unit] for unit in kept]) for part in parts)
        tables = ((quick_activity(fit, part, BIN, random), part) for part in held_in)
        inferred.append(np.vstack([cosmoothing.activity_features(*pair, BIN) for pair in tables]))
        pooled.append(cosmoothing.pool(counts[:, kept], list(groups[kept])))
    expected = np.zeros((2, *counts.shape))
    for method, (raw, widths) in enumerate(((inferred, blurs), (pooled, cosmoothing.WIDTHS))):
        # All folds at once, since smoothing costs by the trial and hardly by the column.
        cuts = np.cumsum([part.shape[1] for part in raw])[:-1]
        joined = (cosmoothing.smooth_counts(np.hstack(raw), bins, width / BIN) for width in widths)
        smoothed = [np.hsplit(columns, cuts) for columns in joined]
        for out, *settings in zip(folds, *smoothed, strict=True):
            for test in cosmoothing.halves(len(counts)) if scored.all() else [scored]:
                pairs = (cosmoothing.log_rates(rates[~test], rates[test]) for rates in settings)
                found = cosmoothing.cosmooth(pairs, counts[~test][:, out], _PENALTY)
                expected[method][np.ix_(test, out)] = found
    gains = (cosmoothing.gains(one[scored], each[-1]) for one in expected)
    return summarize(*(in_blocks(values.sum(1)) for values in (*gains, each[-1])))
