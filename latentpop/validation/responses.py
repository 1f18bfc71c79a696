"""A predicted mean response against the recorded one, and two predictions without a circuit."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from latentpop.errors import InputError
from latentpop.inference.bursts import bins_of
from latentpop.inference.notes import on_complete_part
from latentpop.inference.request import label_indices
from latentpop.inference.stimuli.times import StimulusTimes
from latentpop.model.stimuli import Signal, sample_signal
from latentpop.recording import Recording
from latentpop.recording.presence import complete_part
from latentpop.recording.timing import count_steps
from latentpop.results.forecast import Protocol
from latentpop.results.record import Result
from latentpop.validation.cosmoothing import count_spikes
from latentpop.validation.regression import poisson_regression

#: Edges (s) of the time course of the linear filter and of the GLM.
_LAGS = (0.0, 0.01, 0.02, 0.03, 0.05, 0.07, 0.1, 0.13, 0.17, 0.22, 0.3, 0.4, 0.6)
#: The precision of their prior, for signals that are scaled to a peak of 1.
_PENALTY = 1.0
#: With less time before the first onset (s), rates cannot be taken relative to it.
_LEAST_BASELINE = 0.05


class Recorded(NamedTuple):
    rates: np.ndarray  # (conditions, bins, populations) Hz; NaN where no unit or trial has it
    repeats: np.ndarray  # (conditions,) trials
    notes: list[str]


def homes_of(fit: Result, recording: Recording) -> np.ndarray:
    """Return each unit's place among the fit's populations, by its label or else as fitted."""
    names = fit.model.populations
    if len(names) == 1:
        return np.zeros(recording.num_units, np.int64)
    fitted = dict(zip(map(str, fit.units["unit"]), fit.units["population"], strict=True))
    homes = label_indices(recording, names)
    for place in np.flatnonzero(homes < 0):
        if str(unit := recording.unit_ids[place]) not in fitted:
            raise InputError(f"Unit {unit!r} was not fitted and has no population. Label it.")
        homes[place] = names.index(fitted[str(unit)])
    return homes


def trial_rates(spikes: Recording, homes: np.ndarray, count: int, bin: float) -> list[np.ndarray]:
    """Return each trial's rates (whole bins, populations) in Hz per unit, or NaN without units."""
    bins, counts = bins_of(spikes, bin), count_spikes(spikes, bin, homes, count)
    members = np.bincount(homes, minlength=count)
    return np.split(counts / (bin * np.where(members > 0, members, np.nan)), np.cumsum(bins)[:-1])


def record_responses(fit: Result, given: Recording, protocol: Protocol, bin: float) -> Recorded:
    """Average the rates over each condition's trials, in the part of them that has no gaps."""
    recording = complete_part(given, homes_of(fit, given))[0]
    homes, count = homes_of(fit, recording), len(fit.model.populations)
    is_everywhere = all(None in each for each in protocol.stimulus_times.timings.values())
    numbered = enumerate(protocol.conditions)
    conditions = {str(protocol.trial_ids[t]): place for place, trials in numbered for t in trials}
    places = [0 if is_everywhere else conditions.get(str(trial)) for trial in recording.trial_ids]
    if set(places) == {None}:
        raise InputError(
            "The stimuli name none of the spikes' trials. Use the same ids: the stimuli begin with "
            f"trial {protocol.trial_ids[0]!r}, and the spikes with {recording.trial_ids[0]!r}."
        )
    bins = count_steps(protocol.duration, bin)
    sums, covered = np.zeros((2, len(protocol.conditions), bins, count))
    for place, rates in zip(places, trial_rates(recording, homes, count, bin), strict=True):
        if place is not None:
            sums[place, : len(rates)] += rates[:bins]
            covered[place, : len(rates)] += 1
    unlisted = f"{places.count(None)} recorded trials are not in the protocol, and were not scored."
    means = sums / np.where(covered > 0, covered, np.nan)
    notes = [*[unlisted] * (None in places), *on_complete_part(given, recording, "The score uses")]
    return Recorded(means, covered[:, 0, 0].astype(int), notes)


def baseline_bins(protocol: Protocol, bin: float) -> int:
    """Count the bins before the first onset, or return 0 if those are too few."""
    onset = protocol.onset()
    return math.floor(onset / bin + 1e-6) * (onset >= _LEAST_BASELINE)


def scale_to(predicted: np.ndarray, recorded: Recorded, before: int) -> np.ndarray:
    """Scale the recorded rates to the predicted ones in the `before` bins of the baseline.

    A few units' mean rate is not their population's, so only relative changes can be compared.
    """
    if not before:
        return recorded.rates
    rates = recorded.rates[:, :before]
    weights = recorded.repeats[:, None, None] * np.isfinite(rates)
    found = (np.nan_to_num(rates) * weights).sum((0, 1))
    wanted = (np.nan_to_num(predicted[:, :before]) * weights).sum((0, 1))
    return recorded.rates * wanted / np.where(found > 0, found, np.nan)


def r_squared(predicted: np.ndarray, recorded: Recorded, before: int) -> np.ndarray:
    """Compute R² (populations,) over all conditions, from the first onset on.

    Staying at the baseline scores 0. Without bins `before` the onset, the mean rate does.
    """
    true = scale_to(predicted, recorded, before)[:, before:]
    is_known = np.isfinite(true)
    true = np.nan_to_num(true)
    mean = true.sum((0, 1)) / np.maximum(is_known.sum((0, 1)), 1)
    rest = predicted[:, :before].mean((0, 1)) if before else mean
    error = ((predicted[:, before:] - true) ** 2 * is_known).sum((0, 1))
    response = ((rest - true) ** 2 * is_known).sum((0, 1))
    return 1 - error / np.where(response > 0, response, np.nan)


def _design(stimulus_times: StimulusTimes, trial: int | str, bins: int, bin: float) -> np.ndarray:
    # Means over fine steps, so that a pulse within a bin counts in that bin.
    edges, columns = np.linspace(0, bins * bin, 10 * bins + 1), [np.ones(bins)]
    for name in stimulus_times.timings:
        timing = stimulus_times.timing(name, trial)
        for lags in [*[None] * (not timing.is_events), *pairwise(_LAGS)]:
            fine = sample_signal(Signal(name, timing, lags), edges)
            columns.append(fine.reshape(bins, 10).mean(1))
    return np.column_stack(columns)


def regressions(
    recording: Recording,
    homes: np.ndarray,
    count: int,
    stimulus_times: StimulusTimes,
    protocol: Protocol,
    bin: float,
) -> dict[str, np.ndarray]:
    """Fit a linear filter and a Poisson GLM of the stimuli, and return what they predict.

    Each is (conditions, bins, populations) in Hz.
    """
    rates = trial_rates(recording, homes, count, bin)
    lengths = zip(recording.trial_ids, map(len, rates), strict=True)
    design = np.vstack([_design(stimulus_times, trial, n, bin) for trial, n in lengths if n])
    bins, scale = count_steps(protocol.duration, bin), np.maximum(abs(design).max(0), 1e-12)
    new = np.array([_design(stimulus_times, trial, bins, bin) for trial in protocol.firsts]) / scale
    design, per_hertz = design / scale, bin * np.maximum(np.bincount(homes, minlength=count), 1)
    counts = np.nan_to_num(np.vstack(rates)) * per_hertz
    ridge = np.diag(np.append(0, np.full(len(scale) - 1, _PENALTY)))
    linear = new @ np.linalg.solve(design.T @ design + ridge, design.T @ counts)
    glm = np.exp(np.minimum(new @ poisson_regression(design, counts, _PENALTY), 30))
    return {"linear_filter": np.maximum(linear, 0) / per_hertz, "glm": glm / per_hertz}
