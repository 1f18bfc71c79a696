"""Checks of a fit on its own spikes, quick enough for every report. Nothing is refitted.

A long or wide recording is sampled, so the cost is bounded. `heldout` has the same checks on
spikes that the fit never saw.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import expon, ks_1samp
from threadpoolctl import threadpool_limits

from latentpop.inference.bursts import bins_of
from latentpop.recording import Recording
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
    """

    prediction: Prediction | None
    units: pd.DataFrame
    rescaled: tuple[np.ndarray, ...]
    predictive: Predictive
    scope: str
    warnings: tuple[str, ...]

    def __repr__(self) -> str:
        prediction = self.prediction or "no prediction"
        return f"{type(self).__name__}({prediction}; {len(self.warnings)} misfits)"


def review(fit: Result, seed: int = 0) -> Review:
    """Check a fit against a sample of the spikes that it was fitted to."""
    random, whole = np.random.default_rng(check_seed(seed)), fit.recording
    fit = replace(fit, _fitted=fit._fitted.of_trials)
    complete, units = complete_part(whole, fit.units["population"])
    homes = fit.units["population"].to_numpy()[units]
    chosen = splits.sample_units(homes, _MOST_UNITS, random)
    groups, recording = homes[chosen], complete.select([complete.unit_ids[u] for u in chosen])
    seconds = float(np.clip(_SPIKES / max(recording.rates.sum(), 1e-9), *_SECONDS))
    openings = splits.is_time_locked(fit.model)
    segments = splits.sample_time(recording, seconds, random, openings=openings)
    recording = splits.cut(recording, segments)
    with threadpool_limits(1):
        prediction = _predict(fit, recording, groups, random)
        rescaled = fit._fitted_for(recording, warn=False).rescaled_intervals(recording, random)
        replicas = [[one] for one in fit._replicas(recording, REPLICAS, random)]
        checks, misfits = check_replicas([recording], replicas, groups)
    table = rescaling_table(recording.unit_ids, rescaled)
    scope = (
        f"These checks use {recording.num_units} of {whole.num_units} units and "
        f"{recording.durations.sum():.4g} of {whole.durations.sum():.4g} s. The parameters were "
        "fitted to the same spikes, those of the left-out units too, which flatters the model. "
        "The command latentpop check refits without the test spikes."
    )
    if fit._fitted.is_noisy:
        scope += " It also avoids the quick inference used here, which costs the model a little."
    warnings = (*on_prediction(prediction), *on_rescaling(table), *misfits)
    return Review(prediction, table, tuple(rescaled), checks, scope, warnings)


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
        tests[unit] = ks_1samp(rescaled[unit], expon.cdf)[:2]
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
    fit: Result, recording: Recording, groups: np.ndarray, random: np.random.Generator
) -> Prediction | None:
    """Co-smooth with a readout that is trained on alternate blocks, and scored on the rest."""
    counts, bins = cosmoothing.count_spikes(recording, BIN), bins_of(recording, BIN)
    if recording.num_units < 2 or counts.sum() < _FEWEST_SPIKES or len(counts) < _BLOCKS:
        return None
    blurs = _BLURS if fit._fitted.is_noisy else (0.0,)
    folds = splits.split_units(list(groups), _UNIT_FOLDS, random)
    inferred, pooled = [], []
    for out in folds:
        kept = np.setdiff1d(np.arange(recording.num_units), out)
        held_in = recording.select([recording.unit_ids[unit] for unit in kept])
        activity = quick_activity(fit, held_in, BIN, random)
        inferred.append(cosmoothing.activity_features(activity, recording, BIN))
        pooled.append(cosmoothing.pool(counts[:, kept], list(groups[kept])))
    expected = np.zeros((2, *counts.shape))
    for method, (raw, widths) in enumerate(((inferred, blurs), (pooled, cosmoothing.WIDTHS))):
        # All folds at once, since smoothing costs by the trial and hardly by the column.
        cuts = np.cumsum([part.shape[1] for part in raw])[:-1]
        joined = (cosmoothing.smooth_counts(np.hstack(raw), bins, width / BIN) for width in widths)
        smoothed = [np.hsplit(columns, cuts) for columns in joined]
        for out, *settings in zip(folds, *smoothed, strict=True):
            for test in cosmoothing.halves(len(counts)):
                pairs = (cosmoothing.log_rates(rates[~test], rates[test]) for rates in settings)
                found = cosmoothing.cosmooth(pairs, counts[~test][:, out], _PENALTY)
                expected[method][np.ix_(test, out)] = found
    model, smoothing = (in_blocks(cosmoothing.gains(one, counts).sum(1)) for one in expected)
    return summarize(model, smoothing, in_blocks(counts.sum(1)))
