"""The activity behind any spikes of a fit's units: its states, corrected, times the gain."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import gammaincinv

from latentpop.inference.markov.correction import cells_of
from latentpop.inference.markov.gain import (
    Gain,
    dispersion,
    lasting_gain,
    locked_gains,
    smooth_gain,
)
from latentpop.inference.markov.likelihood import Passes
from latentpop.inference.markov.segments import (
    Batch,
    Segment,
    Trains,
    count_spikes,
    cut_trials,
    group_segments,
    unobserved,
)
from latentpop.inference.markov.smoother import MARGIN, Smoother, activity_moments
from latentpop.model.circuit import build_circuit
from latentpop.recording import Recording
from latentpop.simulation.tables import activity_table, clean_times
from latentpop.support.progress import Progress, unreported
from latentpop.support.threads import in_threads, on_all_cores

#: Enough to occupy the cores, and few enough to bound the memory of a long recording.
_BATCHES_AT_ONCE = 32
#: The states and the gain are smoothed in turn this often, unless its log moves by less than this.
_TURNS, _SETTLED = 3, 0.2
#: Seconds: the bins in which a gain may be locked to the trials' start.
_LOCKED_BIN = 0.01


class Course(NamedTuple):
    """Each is (cells, populations), and relative to the population's mean activity."""

    mean: np.ndarray
    variance: np.ndarray  # over the states, which averages out in wide bins
    gain_variance: np.ndarray  # over the gain, which does not
    scale: np.ndarray  # of what the models miss: the mean, times the gain once more
    counts: np.ndarray  # of the observed units' spikes
    usual: np.ndarray  # what those would be at a relative activity of 1

    def times(self, gain: Gain) -> "Course":
        """Under a further gain."""
        return self._replace(
            mean=self.mean * gain.mean,
            variance=self.variance * gain.mean**2,
            gain_variance=self.gain_variance * gain.mean**2 + self.mean**2 * gain.variance,
            scale=self.scale * gain.mean**2,
        )


def _by_trial(
    trains: Trains,
    parts: int,
    describe: Callable[[Batch], np.ndarray],
    progress: Progress = unreported,
) -> list[np.ndarray]:
    """For each trial, what `describe` gives (cells, ...), with so many `parts` to a step."""
    groups = group_segments(cut_trials(trains.recording, trains.step))

    def run(spans: list[Segment]) -> list[np.ndarray]:
        batch = trains.batch(spans, MARGIN)
        values, owned = describe(batch).astype(np.float32), batch.owned.repeat(parts)
        return [values[cells][owned[cells]] for cells in cells_of(batch, parts)]

    trials: list[list[np.ndarray]] = [[] for _ in trains.recording.trial_ids]
    with on_all_cores():
        for first in range(0, len(groups), _BATCHES_AT_ONCE):
            progress("Inferring the activity", first / len(groups))
            some = groups[first : first + _BATCHES_AT_ONCE]
            for spans, pieces in zip(some, in_threads(run, some), strict=True):
                for span, piece in zip(spans, pieces, strict=True):
                    trials[span.trial].append(piece)
    return [np.concatenate(pieces) for pieces in trials]


def _in_bins(
    trials: list[np.ndarray], recording: Recording, cell: float, bin: float
) -> list[np.ndarray]:
    """Each trial's means (bins, ...), from its cells of `cell` seconds."""
    pairs = zip(trials, recording.durations, strict=True)
    return [bin_means(trial, bin_edges(duration, bin) / cell) for trial, duration in pairs]


def bin_edges(duration: float, bin: float) -> np.ndarray:
    """Seconds. The last bin ends with the trial."""
    return np.append(bin * np.arange(max(math.ceil(duration / bin - 1e-6), 1)), duration)


def bin_means(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """(bins, ...) from (cells, ...), between `edges` that count cells. The last may stretch."""
    area = np.cumsum(values, 0, dtype=float)
    cell = np.minimum(edges.astype(np.int64), len(values) - 1)
    shape = (-1, *[1] * (values.ndim - 1))
    reached = area[cell] + (edges - cell - 1).reshape(shape) * values[cell]
    return (np.diff(reached, axis=0) / np.diff(edges).reshape(shape)).clip(0)


def _band(mean: np.ndarray, variance: np.ndarray) -> list[np.ndarray]:
    """The 5% and 95% points of a count, from the gamma distribution with its moments."""
    scale = (variance + 1e-12) / (mean + 1e-12)
    return [np.round(scale * gammaincinv((mean + 1e-12) / scale, share)) for share in (0.05, 0.95)]


def course_of(
    fitted: Smoother, models: list[Passes], batch: Batch, parts: int, has_gain: bool
) -> Course:
    """The activity in a batch, whose steps are cut into `parts`, a multiple of the correction's."""
    clock, correction, count = fitted.clock, fitted.correction, len(fitted.level)
    members = np.eye(count)[clock.population]
    shares, cut = members * fitted.share[:, None], correction.parts
    # Units that are not given, or not observed, count with what the models expect of them.
    absent = 1 - shares.sum(0) + unobserved(batch, shares)
    whole = fitted.pooled_rate * clock.step
    counts, usual = count_spikes(batch, clock.population, count, cut), whole * (1 - absent).clip(0)
    usual[batch.rows[1:] - 1] *= (batch.lengths - np.diff(batch.rows) + 1)[:, None]

    def under(gain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance (cells, populations) of the states' activity, given a gain."""
        moments = activity_moments(models, fitted.kinds, batch._replace(gain=gain))
        means = (moments.means / correction.means).repeat(cut, 0)
        mean = means.mean(2)
        spikes = counts * cut / (whole * gain).repeat(cut, 0) + absent.repeat(cut, 0) * mean
        signals = np.dstack([means, spikes])
        for cells in cells_of(batch, cut):
            mean[cells] = correction.apply(signals[cells])
        return mean, (moments.variance / correction.means.mean(1) ** 2).repeat(cut, 0)

    by_unit = count_spikes(batch, np.arange(len(members)), len(members))
    due = fitted.share * (batch.presence.T if len(batch.presence) else np.ones_like(by_unit))
    dispersions = np.array([dispersion(by_unit[:, own], due[:, own]) for own in members.T > 0])
    gain = Gain(np.ones(usual.shape, np.float32), np.zeros(usual.shape, np.float32))
    if has_gain:
        start = lasting_gain(batch, models[0], clock.step, by_unit.sum(1), dispersions.mean())
        gain.mean[:] = start[:, None]
    for _ in range(_TURNS):
        (mean, variance), before = under(gain.mean), gain.mean
        if has_gain:
            expected = usual * mean.reshape(-1, cut, count).mean(1)
            gain = smooth_gain(batch, clock.step, by_unit @ members, expected, dispersions)
        if abs(np.log(gain.mean / before)).max() < _SETTLED:
            break
    mean, variance = (part.repeat(parts // cut, 0) for part in (mean, variance))
    finer = count_spikes(batch, clock.population, count, parts), usual.repeat(parts, 0) / parts
    course = Course(mean, variance, 0 * mean, mean, *finer)
    return course.times(Gain(*(part.repeat(parts, 0) for part in gain)))


def _with_locked_gain(trials: list[np.ndarray], width: int) -> list[np.ndarray]:
    """The trials' courses (cells, fields, populations), under a gain in bins of `width` cells."""
    courses = [Course(*trial.swapaxes(0, 1)) for trial in trials]
    counts, expected = (
        [np.add.reduceat(own, np.arange(0, len(own), width)) for own in each]
        for each in zip(
            *((course.counts, course.usual * course.mean) for course in courses), strict=True
        )
    )
    by_population = [
        locked_gains([own[:, k] for own in counts], [own[:, k] for own in expected])
        for k in range(trials[0].shape[2])
    ]
    return [
        np.stack(
            course.times(Gain(*np.stack(gains, -1).repeat(width, 1)[:, : len(course.mean)])),
            1,
        )
        for course, *gains in zip(courses, *by_population, strict=True)
    ]


def infer_activity(
    fitted: Smoother,
    recording: Recording,
    bin: float,
    progress: Progress = unreported,
    *,
    has_gain: bool = True,
) -> pd.DataFrame:
    """The realised activity's mean and 90% interval, for populations of the model's sizes."""
    step, correction = fitted.clock.step, fitted.correction
    models = [Passes(hmm, fitted.clock) for hmm in fitted.hmms]
    parts = correction.parts * max(round(step / correction.parts / _LOCKED_BIN), 1)
    trials = _by_trial(
        fitted.trains(recording),
        parts,
        lambda batch: np.stack(course_of(fitted, models, batch, parts, has_gain), 1),
        progress,
    )
    if has_gain and recording.num_trials > 1:
        trials = _with_locked_gain(trials, max(round(_LOCKED_BIN * parts / step), 1))
    trials = _in_bins([trial[:, :4] for trial in trials], recording, step / parts, bin)
    relative, variance, gain_variance, scale = np.concatenate(trials).swapaxes(0, 1)
    seconds = np.concatenate([np.diff(bin_edges(length, bin)) for length in recording.durations])
    averaging, missed = correction.at_bin(min(bin, seconds.max()) * correction.parts / step)
    variance = (
        averaging * variance + gain_variance + missed * scale + (fitted.level_error * relative) ** 2
    )
    sizes = build_circuit(fitted.model, np.median(fitted.values, 0)).size[0].numpy()
    neuron_seconds = seconds[:, None] * sizes
    usual, rate = fitted.level * neuron_seconds, fitted.level * relative
    lower, upper = _band(usual * relative, usual**2 * variance + usual * relative)
    # Where spikes are rarer than one bin in twenty, both quantiles are zero.
    band = {
        "rate": rate,
        "lower": np.minimum(lower / neuron_seconds, rate),
        "upper": np.maximum(upper / neuron_seconds, rate),
    }
    cuts = np.cumsum([len(trial) for trial in trials])[:-1]
    columns = {name: np.split(values, cuts) for name, values in band.items()}
    return activity_table(recording.trial_ids, fitted.model.populations, bin, columns)


def infer_states(fitted: Smoother, recording: Recording, bin: float) -> pd.DataFrame:
    """`trial,time,state_1,...`: the share of each bin that the input spent in each state."""
    passes = Passes(fitted.hmms[0], fitted.clock)
    steps = _by_trial(fitted.trains(recording), 1, lambda batch: passes.smooth(batch)[0])
    trials = _in_bins(steps, recording, fitted.clock.step, bin)
    bins = [len(trial) for trial in trials]
    times = clean_times(np.concatenate([np.arange(count) for count in bins]) * bin, bin)
    states = {f"state_{s}": column for s, column in enumerate(np.concatenate(trials).T, 1)}
    return pd.DataFrame(
        {"trial": pd.Index(recording.trial_ids).repeat(bins), "time": times, **states}
    )
