"""The populations' activity and its 90% band, inferred from any spikes of a fit's units.

The activity is level * correction(the smoothed states' activity, the spikes) * gain. The band comes
from a gamma distribution, whose variance is the sum of four: those of the states, of the gain, of
what the models miss, and of the population's own spike count. It takes the level as known, since an
error in that is one factor on all bins, whose interval is `Smoother.mean_rates`.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import gammaincinv

from latentpop.inference.markov import gain
from latentpop.inference.markov.likelihood import Passes
from latentpop.inference.markov.segments import (
    Batch,
    Segment,
    Trains,
    count_spikes,
    cut_trials,
    group_segments,
    substeps_of,
    unobserved,
)
from latentpop.inference.markov.smoother import MARGIN, Smoother, activity_moments
from latentpop.inference.tables import count_band
from latentpop.model.network import sizes_of
from latentpop.recording import Recording
from latentpop.recording.timing import count_steps
from latentpop.simulation.tables import activity_table, clean_times
from latentpop.support.progress import Progress, unreported
from latentpop.support.threads import map_threads


class Course(NamedTuple):
    """A course is an activity over its mean level. Each field is (substeps, populations)."""

    mean: np.ndarray
    variance: np.ndarray  # over the states, which averages out in wide bins
    gain_variance: np.ndarray  # over the gain, which does not
    scale: np.ndarray  # of what the models miss: the mean, times the gain once more
    counts: np.ndarray  # of the observed units' spikes
    usual: np.ndarray  # what those would be at a relative activity of 1

    def times(self, factor: gain.Gain) -> "Course":
        """Return the course under a further gain."""
        return self._replace(
            mean=self.mean * factor.mean,
            variance=self.variance * factor.mean**2,
            gain_variance=self.gain_variance * factor.mean**2 + self.mean**2 * factor.variance,
            scale=self.scale * factor.mean**2,
        )


def _by_trial(
    trains: Trains,
    substeps: int,
    describe: Callable[[Batch], np.ndarray],
    progress: Progress = unreported,
) -> list[np.ndarray]:
    """Join what `describe` gives for each batch into one array (substeps, ...) for each trial."""
    groups = group_segments(cut_trials(trains.recording, trains.step))

    def run(segments: list[Segment]) -> list[np.ndarray]:
        batch = trains.batch(segments, MARGIN)
        values, owned = describe(batch).astype(np.float32), batch.owned.repeat(substeps)
        return [values[rows][owned[rows]] for rows in substeps_of(batch, substeps)]

    trials: list[list[np.ndarray]] = [[] for _ in trains.recording.trial_ids]
    for done, found in enumerate(map_threads(run, groups, len(groups))):
        progress("Inferring the activity", done / len(groups))
        for segment, values in zip(groups[done], found, strict=True):
            trials[segment.trial].append(values)
    return [np.concatenate(parts) for parts in trials]


def in_bins(
    trials: list[np.ndarray], recording: Recording, width: float, bin: float
) -> list[np.ndarray]:
    """Return each trial's means (bins, ...), from its rows of `width` seconds."""
    pairs = zip(trials, recording.durations, strict=True)
    return [bin_means(trial, bin_edges(duration, bin) / width) for trial, duration in pairs]


def bin_edges(duration: float, bin: float) -> np.ndarray:
    """Return the edges (bins + 1,) in seconds. The last bin ends with the trial."""
    return np.append(bin * np.arange(count_steps(duration, bin)), duration)


def bin_means(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Average `values` (rows, ...) between `edges`, which count rows. The last row may stretch."""
    area = np.cumsum(values, 0, dtype=float)
    row = np.minimum(edges.astype(np.int64), len(values) - 1)
    shape = (-1, *[1] * (values.ndim - 1))
    reached = area[row] + (edges - row - 1).reshape(shape) * values[row]
    return (np.diff(reached, axis=0) / np.diff(edges).reshape(shape)).clip(0)


def _band(mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Return the 90% band (2, ...) of a count, from the gamma distribution with its moments."""
    scale = (variance + 1e-12) / (mean + 1e-12)
    ends = [gammaincinv((mean + 1e-12) / scale, share) for share in (0.05, 0.95)]
    return count_band(mean, np.round(scale * ends))


def _course_of(
    fitted: Smoother, models: list[Passes], batch: Batch, substeps: int, has_gain: bool
) -> Course:
    """Infer a batch's activity, in `substeps` to a step, which are a multiple of the correction's.

    The states and the gain are smoothed alternately, for a few iterations or until the log of the
    gain has settled.
    """
    iterations, settled = 3, 0.2
    clock, correction, count = fitted.clock, fitted.correction, len(fitted.level)
    members = np.eye(count)[clock.population]
    shares, cut = members * fitted.share[:, None], correction.parts
    # Units that are not given, or not observed, count with what the models expect of them.
    absent = 1 - shares.sum(0) + unobserved(batch, shares)
    whole = fitted.pooled_rate * clock.step
    counts, usual = count_spikes(batch, clock.population, count, cut), whole * (1 - absent).clip(0)
    usual[batch.rows[1:] - 1] *= (batch.lengths - np.diff(batch.rows) + 1)[:, None]

    def under(factor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and the variance of the states' activity, given the gain's mean."""
        means, variance = activity_moments(models, fitted.kinds, batch._replace(gain=factor))
        means = (means / correction.means).repeat(cut, 0)
        mean = means.mean(2)
        spikes = counts * cut / (whole * factor).repeat(cut, 0) + absent.repeat(cut, 0) * mean
        signals = np.dstack([means, spikes])
        for rows in substeps_of(batch, cut):
            mean[rows] = correction.apply(signals[rows])
        return mean, (variance / correction.means.mean(1) ** 2).repeat(cut, 0)

    by_unit = count_spikes(batch, np.arange(len(members)), len(members))
    due = fitted.share * (batch.presence.T if len(batch.presence) else np.ones_like(by_unit))
    scatter = np.array([gain.dispersion(by_unit[:, its], due[:, its]) for its in members.T > 0])
    factor = gain.Gain(np.ones(usual.shape, np.float32), np.zeros(usual.shape, np.float32))
    if has_gain:
        start = gain.lasting_gain(batch, models[0], clock.step, by_unit.sum(1), scatter.mean())
        factor.mean[:] = start[:, None]
    for _ in range(iterations):
        before = factor.mean
        mean, variance = under(before)
        if has_gain:
            expected = usual * mean.reshape(-1, cut, count).mean(1)
            factor = gain.smooth_gain(batch, clock.step, by_unit @ members, expected, scatter)
        if abs(np.log(factor.mean / before)).max() < settled:
            break
    mean, variance = (part.repeat(substeps // cut, 0) for part in (mean, variance))
    finer = count_spikes(batch, clock.population, count, substeps)
    course = Course(mean, variance, 0 * mean, mean, finer, usual.repeat(substeps, 0) / substeps)
    return course.times(gain.Gain(*(part.repeat(substeps, 0) for part in factor)))


def _with_locked_gain(trials: list[np.ndarray], width: int) -> Iterator[np.ndarray]:
    """Multiply courses (substeps, fields, populations) by a gain in windows of `width` substeps."""
    courses = [Course(*trial.swapaxes(0, 1)) for trial in trials]
    counts = [gain.in_windows(course.counts, width) for course in courses]
    expected = [gain.in_windows(course.usual * course.mean, width) for course in courses]
    by_population = [
        gain.locked_gains([n[:, k] for n in counts], [e[:, k] for e in expected])
        for k in range(trials[0].shape[2])
    ]
    for course, *gains in zip(courses, *by_population, strict=True):
        factor = gain.Gain(*np.stack(gains, -1).repeat(width, 1)[:, : len(course.mean)])
        yield np.stack(course.times(factor), 1)


def infer_activity(
    fitted: Smoother,
    recording: Recording,
    bin: float,
    progress: Progress = unreported,
    *,
    has_gain: bool = True,
) -> pd.DataFrame:
    """Infer the realised activity (Hz) and its 90% band, for populations of the model's sizes."""
    window = 0.01  # s, in which a gain may be locked to the trials' start
    step, correction = fitted.clock.step, fitted.correction
    models = [Passes(hmm, fitted.clock) for hmm in fitted.hmms]
    substeps = correction.parts * max(round(step / correction.parts / window), 1)

    def describe(batch: Batch) -> np.ndarray:
        return np.stack(_course_of(fitted, models, batch, substeps, has_gain), 1)

    trials = _by_trial(fitted.trains(recording), substeps, describe, progress)
    if has_gain and recording.num_trials > 1:
        trials = list(_with_locked_gain(trials, max(round(window * substeps / step), 1)))
    trials = in_bins([trial[:, :4] for trial in trials], recording, step / substeps, bin)
    relative, variance, gain_variance, scale = np.concatenate(trials).swapaxes(0, 1)
    seconds = np.concatenate([np.diff(bin_edges(length, bin)) for length in recording.durations])
    averaging, missed = correction.at_bin(min(bin, seconds.max()) * correction.parts / step)
    variance = averaging * variance + gain_variance + missed * scale
    sizes = np.array(sizes_of(fitted.model, np.median(fitted.values, 0)))
    neuron_seconds = seconds[:, None] * sizes
    usual, rate = fitted.level * neuron_seconds, fitted.level * relative
    lower, upper = _band(usual * relative, usual**2 * variance + usual * relative)
    band = {"rate": rate, "lower": lower / neuron_seconds, "upper": upper / neuron_seconds}
    cuts = np.cumsum([len(trial) for trial in trials])[:-1]
    columns = {name: np.split(values, cuts) for name, values in band.items()}
    return activity_table(recording.trial_ids, fitted.model.populations, bin, columns)


def infer_states(fitted: Smoother, recording: Recording, bin: float) -> pd.DataFrame:
    """Infer the share of each bin that the input spent in each state: `trial,time,state_1,...`."""
    passes = Passes(fitted.hmms[0], fitted.clock)
    steps = _by_trial(fitted.trains(recording), 1, lambda batch: passes.smooth(batch)[0])
    trials = in_bins(steps, recording, fitted.clock.step, bin)
    bins = [len(trial) for trial in trials]
    times = clean_times(np.concatenate([np.arange(count) for count in bins]) * bin, bin)
    states = {f"state_{s}": column for s, column in enumerate(np.concatenate(trials).T, 1)}
    trial = pd.Index(recording.trial_ids).repeat(bins)
    return pd.DataFrame({"trial": trial, "time": times, **states})
