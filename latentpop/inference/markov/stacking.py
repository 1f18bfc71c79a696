"""Leaving units out, to check the activity and its band and to correct them.

A recorded unit is a draw from the same population as a hidden one, so it can stand in for those.
Each fold of units is regressed on what the models infer from the others, and on the others' plain
sum, each blurred by several widths (stacked regression: Breiman 1996). Smoothing is thus among the
candidates. All that this needs of the spikes is the cross-spectra of those signals.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy
from scipy.fft import dct

from latentpop.inference.markov.correction import BINS, Correction, blurs
from latentpop.inference.markov.likelihood import HMM, Clock, Passes
from latentpop.inference.markov.renewal import RATE_POWER, SIZE, steady_rates, unit_weights
from latentpop.inference.markov.segments import Batch, count_spikes, substeps_of, unobserved
from latentpop.inference.markov.smoother import activity_moments
from latentpop.support.threads import in_threads

#: Radians per substep. Spectra are summed in these bands, within which every blur is nearly flat.
_EDGES = np.append(0, np.geomspace(np.pi / 20_000, np.pi, 140))
_CENTRES = np.append(0, np.sqrt(_EDGES[1:-1] * _EDGES[2:]))
#: The last three signals of a spectrum, after the models' activities.
_SPIKES, _TARGET, _CONSTANT = -3, -2, -1


class Effect(NamedTuple):
    """An effect says what the correction did to one population."""

    checked: bool = False  # whether there were units and spikes enough
    spike_weight: float = 0.0  # that the plain spikes got
    change: float = 0.0  # root mean square, over the sd of the realised activity
    widening: float = 1.0  # the factor on the band's width, in bins of one step


class _Sums(NamedTuple):
    """These are the cross-spectra of n signals, and a variance, summed over some batches."""

    folds: np.ndarray  # (bands, populations, folds, n, n); the target is the fold's spikes
    whole: np.ndarray  # (bands, populations, n, n) of all units; the target is a draw's error
    variance: np.ndarray  # (populations,) the posterior's


def _cross_spectra(signals: np.ndarray, segments: Sequence[slice]) -> np.ndarray:
    """Sum the products (bands, ..., n, n) of `signals` (substeps, ..., n) in each band."""
    spectra = np.zeros((len(_CENTRES), *signals.shape[1:], signals.shape[-1]))
    by_length: dict[int, list[slice]] = {}
    for segment in segments:
        by_length.setdefault(segment.stop - segment.start, []).append(segment)
    for length, alike in by_length.items():
        terms = dct(np.stack([signals[segment] for segment in alike], 1), axis=0, norm="ortho")
        rows = np.moveaxis(terms.reshape(-1, *signals.shape[1:]).astype(float), 0, -1)
        firsts = len(alike) * np.ceil(_EDGES * length / np.pi - 1e-9).astype(int)
        for band, (first, last) in enumerate(pairwise(firsts)):
            if last > first:
                spectra[band] += rows[..., first:last] @ rows[..., first:last].mT
    return spectra


def _seen_spectra(signals: np.ndarray, segments: list[slice], is_seen: np.ndarray) -> np.ndarray:
    """Sum the cross-spectra of each population's signals over the times when it `is_seen`."""
    if is_seen.all():
        return _cross_spectra(signals, segments)
    spectra = []
    for k, seen in enumerate(is_seen.T):
        runs = []
        for segment in segments:
            changes = np.flatnonzero(np.diff(seen[segment], prepend=False, append=False))
            runs += [slice(*ends) for ends in (segment.start + changes).reshape(-1, 2).tolist()]
        spectra.append(_cross_spectra(signals[:, k], runs))
    return np.stack(spectra, 1)


def _draw_activity(passes: Passes, batch: Batch, random: np.random.Generator) -> np.ndarray:
    """Draw the activity (steps, populations) in Hz along a path of states from the posterior."""
    factors = passes.smooth(batch)[1]
    path = passes.sample_path(batch, random)
    return factors[np.arange(len(path)), :, path] * passes.reported.T[path]


def _measure(
    batches: Sequence[Batch],
    clock: Clock,
    rates: np.ndarray,
    hmms: Sequence[HMM[np.ndarray]],
    kinds: np.ndarray,
    folds: np.ndarray,
    substeps: int,
    random: np.random.Generator,
) -> _Sums:
    """Smooth the batches without each fold and with all units, and sum the cross-spectra."""
    least = 0.3  # a fold is a target wherever this share of its rate is observed
    count, populations = int(folds.max()) + 1, len(hmms[0].steady)
    whole = [Passes(hmm, clock) for hmm in hmms]
    models: list[list[Passes]] = [[] for _ in range(count)]
    for hmm in hmms:
        steady = steady_rates(hmm.log_rate, hmm.recovery)
        for fold, kept in enumerate(folds != np.arange(count)[:, None]):
            weights = unit_weights(clock.population, rates, populations, kept)
            models[fold].append(Passes(hmm, clock, np.flatnonzero(kept), weights.T @ steady))

    group = clock.population * count + folds
    by_group = np.eye(populations * count)[group] * rates[:, None] * clock.step / substeps
    usual = by_group.sum(0).reshape(populations, count)  # spikes in a substep
    units = np.bincount(clock.population, minlength=populations).clip(1)
    levels = usual.sum(1) * substeps / clock.step / units

    def run(task: tuple[Batch, np.random.Generator]) -> _Sums:
        batch, random = task
        counts = count_spikes(batch, group, usual.size, substeps).reshape(-1, *usual.shape)
        missed = unobserved(batch, by_group).repeat(substeps, 0).reshape(counts.shape)
        segments, ones = substeps_of(batch, substeps), np.ones(counts.shape[:2], np.float32)

        def signals(means: np.ndarray, kept: np.ndarray, target: np.ndarray) -> np.ndarray:
            """Stack them. In their gaps, the `kept` folds count with what the models expect."""
            means = means.repeat(substeps, 0)
            expected = missed @ kept * means.mean(2) / levels.clip(1e-30)
            return np.dstack([means, counts @ kept + expected, target, ones]).astype(np.float32)

        by_fold = []
        for fold, passes in enumerate(models):
            means, _ = activity_moments(passes, kinds, batch)
            seen = 1 - missed[..., fold] / usual[:, fold].clip(1e-30)
            found = signals(means, np.arange(count) != fold, counts[..., fold] / seen.clip(least))
            by_fold.append(_seen_spectra(found, segments, seen >= least))
        means, variance = activity_moments(whole, kinds, batch)
        error = _draw_activity(whole[random.integers(len(whole))], batch, random) - means.mean(2)
        found = signals(means, np.ones(count, bool), error.repeat(substeps, 0))
        overall = _cross_spectra(found, segments)
        return _Sums(np.stack(by_fold, 2), overall, substeps * variance.sum(0))

    tasks = zip(batches, random.spawn(len(batches)), strict=True)
    return _Sums._make(sum(part) for part in zip(*in_threads(run, tasks), strict=True))


def _covariances(spectra: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the spectra of the covariances of the signals over their means, and those means."""
    length = spectra[0, ..., _CONSTANT, _CONSTANT, None].clip(1)
    means = np.maximum(spectra[0, ..., _CONSTANT] / length, 1e-30)
    relative = spectra / (length[..., None] * means[..., None] * means[..., None, :])
    relative[0] -= 1
    return relative, means


def _stack(gram: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """Find least squares weights that are not negative, and add up to 1 at most."""
    # One more weight takes up what the others lack, and a steep penalty holds the sum.
    strength = 1e3 * np.trace(gram) / len(gram) + 1e-9
    values, axes = np.linalg.eigh(np.pad(gram, (0, 1)) + strength)
    root = np.sqrt(values.clip(min=1e-12 * values[-1]))
    target = axes.T @ (np.append(moments, 0) + strength) / root
    weights = scipy.optimize.nnls((axes * root).T, target, maxiter=2000)[0]
    return weights[:-1] / weights.sum()


def _bagged_weights(
    spectra: np.ndarray, shares: np.ndarray, gains: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """Fit weights (signals, widths) to the folds' `spectra` (bands, folds, n, n) and `shares`.

    The mean over Bayesian bootstraps of the folds steadies the choice among similar signals.
    """
    bootstraps, signals = 100, spectra[..., :_TARGET, :]
    grams = np.einsum("ib,jb,bfst->fsitj", gains, gains, signals[..., :_TARGET], optimize=True)
    moments = np.einsum("ib,bfs->fsi", gains, signals[..., _TARGET]).reshape(len(shares), -1)
    grams = grams.reshape(*moments.shape, -1)
    resampled = shares * random.dirichlet(np.ones(len(shares)), bootstraps)
    weights = [_stack(np.tensordot(row, grams, 1), row @ moments) for row in resampled]
    return np.mean(weights, 0).reshape(-1, len(gains))


def _variance_of(filters: np.ndarray, spectra: np.ndarray) -> np.ndarray:
    """Return the variance (bands,) of the sum of the signals through `filters` (signals, bands)."""
    return np.einsum("sb,bst,tb->b", filters, spectra[:, :_TARGET, :_TARGET], filters)


def fit_correction(
    batches: Sequence[Batch],
    clock: Clock,
    rates: np.ndarray,
    hmms: Sequence[HMM[np.ndarray]],
    kinds: np.ndarray,
    folds: np.ndarray,
    random: np.random.Generator,
) -> tuple[Correction, list[Effect]]:
    """Fit the correction for units that fire at `rates` (Hz), and say what it does.

    `kinds` (models,) says which models are averaged, and `folds` which units leave together.
    """
    most_substeps, fewest_folds, fewest_spikes = 130_000, 3, 100
    steps = sum(batch.rows[-1] for batch in batches)
    substeps = next((count for count in (4, 2) if count * steps <= most_substeps), 1)
    widths = np.array([0, 1, 2.5, 6, 15, 40, 100, 250])  # the blurs' sds in substeps
    widths = widths[widths <= 100 * substeps]  # none is wider than 100 steps
    sums = _measure(batches, clock, rates, hmms, kinds, folds, substeps, random)
    by_fold, (whole, overall) = _covariances(sums.folds)[0], _covariances(sums.whole)
    length, gains, levels = sums.whole[0, 0, -1, -1], blurs(widths, _CENTRES), overall[:, :_SPIKES]
    plain = np.zeros((levels.shape[1] + 1, len(widths)))
    plain[:-1, 0] = 1 / levels.shape[1]
    # How much of each band's variance is left in a bin's mean.
    kept = (np.sinc(BINS[:, None] * _CENTRES / math.tau) / np.sinc(_CENTRES / math.tau)) ** 2
    drawn = (kept @ sums.whole[..., _TARGET, _TARGET]).T
    averaging = drawn / np.maximum(drawn[:, :1], 1e-30)
    known = averaging * (sums.variance / length / levels.mean(1) ** 2)[:, None]

    weights, missed = np.tile(plain, (len(levels), 1, 1)), np.zeros_like(known)
    effects, has_states = [Effect()] * len(levels), len(hmms[0].transition) > 1
    for k, spikes in enumerate(sums.folds[0, ..., _TARGET, _CONSTANT]):
        # A fold that holds all of a population's spikes leaves nothing to predict it from.
        used = np.flatnonzero((spikes > 0.5) & (spikes < spikes.sum() - 0.5))
        if len(used) < fewest_folds or spikes.sum() < fewest_spikes or not has_states:
            continue
        spectra, shares = by_fold[:, k, used], spikes[used] ** RATE_POWER
        shares /= shares.sum()
        weights[k] = _bagged_weights(spectra, shares, gains, random)
        # E[(activity - estimate)^2], with the product of different units in place of activity^2.
        filters, pooled = weights[k] @ gains, np.tensordot(spectra, shares, (1, 0))
        explained = np.einsum("sb,bs->b", filters, pooled[:, :_TARGET, _TARGET])
        error = pooled[:, _SPIKES, _TARGET] - 2 * explained + _variance_of(filters, pooled)
        missed[k] = (kept @ error - known[k]).clip(0)
        # Both are judged in bins of one step, beside the counting noise of the population.
        step, counting = int(math.log2(substeps)), 1 / (SIZE * levels[k].mean() * clock.step)
        moved, before, after = (
            max(kept[step] @ _variance_of(part @ gains, whole[:, k]), 0)
            for part in (weights[k] - plain, plain, weights[k])
        )
        change = math.sqrt(moved / (max(before, after) + counting))
        widening = math.sqrt(1 + missed[k, step] / (known[k, step] + counting))
        effects[k] = Effect(True, float(weights[k, -1].sum()), change, widening)
    return Correction(substeps, widths, levels, weights, averaging, missed), effects


def unit_folds(population: np.ndarray, rates: np.ndarray, count: int = 10) -> np.ndarray:
    """Return each unit's fold. Folds take from every population, and from fast and slow units.

    With a tenth of the units left out at a time, the rest are nearly as informative as all.
    """
    folds = np.empty(len(population), np.int64)
    folds[np.lexsort((rates, population))] = np.arange(len(population)) % count
    return folds
