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
from scipy.fft import dct
from scipy.optimize import nnls

from latentpop.inference.markov.correction import BINS, Correction, blurs, cells_of
from latentpop.inference.markov.likelihood import HMM, Clock, Passes
from latentpop.inference.markov.renewal import RATE_POWER, SIZE, steady_rates, unit_weights
from latentpop.inference.markov.segments import Batch, count_spikes, unobserved
from latentpop.inference.markov.smoother import activity_moments, sampled_activity
from latentpop.support.threads import in_threads

#: Steps are cut into up to four cells, if that makes no more than this many.
_MOST_CELLS = 130_000
#: The blurs' sds in cells, up to so many steps.
_WIDTHS, _WIDEST = np.array([0, 1, 2.5, 6, 15, 40, 100, 250]), 100
#: Radians per cell. Spectra are summed in these bands, within which every blur is nearly flat.
_EDGES = np.append(0, np.geomspace(np.pi / 20_000, np.pi, 140))
_CENTRES = np.append(0, np.sqrt(_EDGES[1:-1] * _EDGES[2:]))
_RESAMPLINGS, _FEWEST_FOLDS, _FEWEST_SPIKES = 100, 3, 100
#: A fold is a target wherever this share of its rate is observed.
_SEEN = 0.3
#: The last three signals of a spectrum, after the models' activities.
_SPIKES, _TARGET, _CONSTANT = -3, -2, -1
#: Units are left out a tenth at a time, so that the rest are nearly as informative as all.
_FOLDS = 10


class Effect(NamedTuple):
    """What the correction did to one population."""

    checked: bool = False  # whether there were units and spikes enough
    spike_weight: float = 0.0  # that the plain spikes got
    change: float = 0.0  # root mean square, over the sd of the realised activity
    widening: float = 1.0  # the factor on the band's width, in bins of one step


class _Sums(NamedTuple):
    """Over the cells of some batches."""

    folds: np.ndarray  # (bands, populations, folds, n, n); the target is the fold's spikes
    whole: np.ndarray  # (bands, populations, n, n) of all units; the target is a draw's error
    variance: np.ndarray  # (populations,) the posterior's


def _cross_spectra(signals: np.ndarray, pieces: Sequence[slice]) -> np.ndarray:
    """(bands, ..., n, n) summed products of `signals` (cells, ..., n), by frequency."""
    spectra = np.zeros((len(_CENTRES), *signals.shape[1:], signals.shape[-1]))
    by_length: dict[int, list[slice]] = {}
    for piece in pieces:
        by_length.setdefault(piece.stop - piece.start, []).append(piece)
    for length, alike in by_length.items():
        terms = dct(np.stack([signals[piece] for piece in alike], 1), axis=0, norm="ortho")
        firsts = np.ceil(_EDGES * length / np.pi - 1e-9).astype(int)
        for band, (first, last) in enumerate(pairwise(firsts)):
            if last > first:
                rows = terms[first:last].reshape(-1, *signals.shape[1:]).astype(float)
                spectra[band] += np.moveaxis(rows, 0, -1) @ np.moveaxis(rows, 0, -2)
    return spectra


def _spectra_where(signals: np.ndarray, pieces: Sequence[slice], is_seen: np.ndarray) -> np.ndarray:
    """Likewise for (cells, populations, n), each population where it `is_seen`."""
    if is_seen.all():
        return _cross_spectra(signals, pieces)
    spectra = []
    for own, seen in zip(signals.swapaxes(0, 1), is_seen.T, strict=True):
        runs = [
            slice(*(piece.start + ends).tolist())
            for piece in pieces
            for ends in np.flatnonzero(np.diff(seen[piece], prepend=False, append=False)).reshape(
                -1, 2
            )
        ]
        spectra.append(_cross_spectra(own, runs))
    return np.stack(spectra, 1)


def _measure(
    batches: Sequence[Batch],
    clock: Clock,
    rates: np.ndarray,
    hmms: Sequence[HMM[np.ndarray]],
    kinds: np.ndarray,
    folds: np.ndarray,
    parts: int,
    random: np.random.Generator,
) -> _Sums:
    count, populations = int(folds.max()) + 1, len(hmms[0].steady)
    whole = [Passes(hmm, clock) for hmm in hmms]
    models: list[list[Passes]] = [[] for _ in range(count)]
    for hmm in hmms:
        steady = steady_rates(hmm.log_rate, hmm.recovery)
        for fold, kept in enumerate(folds != np.arange(count)[:, None]):
            weights = unit_weights(clock.population, rates, populations, kept)
            models[fold].append(Passes(hmm, clock, np.flatnonzero(kept), weights.T @ steady))

    group = clock.population * count + folds
    by_group = np.eye(populations * count)[group] * rates[:, None] * clock.step / parts
    usual = by_group.sum(0).reshape(populations, count)  # spikes in a cell
    levels = (
        usual.sum(1)
        * parts
        / clock.step
        / np.bincount(clock.population, minlength=populations).clip(1)
    )

    def run(task: tuple[Batch, np.random.Generator]) -> _Sums:
        batch, own = task
        counts = count_spikes(batch, group, populations * count, parts).reshape(-1, *usual.shape)
        missed = unobserved(batch, by_group).repeat(parts, 0).reshape(counts.shape)
        pieces, ones = cells_of(batch, parts), np.ones(counts.shape[:2], np.float32)

        def signals(means: np.ndarray, kept: np.ndarray, target: np.ndarray) -> np.ndarray:
            """The `kept` folds' units count with what the models expect of them in their gaps."""
            means = means.repeat(parts, 0)
            expected = missed @ kept * means.mean(2) / levels.clip(1e-30)
            return np.dstack([means, counts @ kept + expected, target, ones]).astype(np.float32)

        by_fold = []
        for fold, passes in enumerate(models):
            seen = 1 - missed[..., fold] / usual[:, fold].clip(1e-30)
            found = signals(
                activity_moments(passes, kinds, batch).means,
                np.arange(count) != fold,
                counts[..., fold] / seen.clip(_SEEN),
            )
            by_fold.append(_spectra_where(found, pieces, seen >= _SEEN))
        means, variance = activity_moments(whole, kinds, batch)
        error = sampled_activity(whole[own.integers(len(whole))], batch, own) - means.mean(2)
        overall = signals(means, np.ones(count, bool), error.repeat(parts, 0))
        return _Sums(np.stack(by_fold, 2), _cross_spectra(overall, pieces), parts * variance.sum(0))

    tasks = list(zip(batches, random.spawn(len(batches)), strict=True))
    return _Sums._make(sum(part) for part in zip(*in_threads(run, tasks), strict=True))


def _covariances(spectra: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Spectra of the covariances of the signals over their means, and those means."""
    cells = spectra[0, ..., _CONSTANT, _CONSTANT, None].clip(1)
    means = np.maximum(spectra[0, ..., _CONSTANT] / cells, 1e-30)
    relative = spectra / (cells[..., None] * means[..., None] * means[..., None, :])
    relative[0] -= 1
    return relative, means


def _stack(gram: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """Least squares weights that are not negative, and add up to 1 at most."""
    # One more weight takes up what the others lack, and a steep penalty holds the sum.
    strength = 1e3 * np.trace(gram) / len(gram) + 1e-9
    values, axes = np.linalg.eigh(np.pad(gram, (0, 1)) + strength)
    root = np.sqrt(values.clip(min=1e-12 * values[-1]))
    target = axes.T @ (np.append(moments, 0) + strength) / root
    weights = nnls((axes * root).T, target, maxiter=2000)[0]
    return weights[:-1] / weights.sum()


def _bagged_weights(
    spectra: np.ndarray, shares: np.ndarray, gains: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """(signals, widths) from the folds' `spectra` (bands, folds, n, n) and their `shares`.

    The mean over Bayesian bootstraps of the folds steadies the choice among similar signals.
    """
    signals = slice(_TARGET)
    grams = np.einsum(
        "ib,jb,bfst->fsitj", gains, gains, spectra[..., signals, signals], optimize=True
    )
    moments = np.einsum("ib,bfs->fsi", gains, spectra[..., signals, _TARGET]).reshape(
        len(shares), -1
    )
    grams = grams.reshape(*moments.shape, -1)
    resampled = shares * random.dirichlet(np.ones(len(shares)), _RESAMPLINGS)
    weights = [_stack(np.tensordot(row, grams, 1), row @ moments) for row in resampled]
    return np.mean(weights, 0).reshape(-1, len(gains))


def _variance_of(filters: np.ndarray, spectra: np.ndarray) -> np.ndarray:
    """(bands,) of the signals through `filters` (signals, bands), summed."""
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
    """The correction for units that fire at `rates` (Hz), and what it does to each population.

    `kinds` (models,) says which models are averaged, and `folds` which units leave together.
    """
    steps = sum(batch.rows[-1] for batch in batches)
    parts = next((parts for parts in (4, 2) if parts * steps <= _MOST_CELLS), 1)
    sums, widths = (
        _measure(batches, clock, rates, hmms, kinds, folds, parts, random),
        _WIDTHS[_WIDEST * parts >= _WIDTHS],
    )
    by_fold, (whole, overall) = _covariances(sums.folds)[0], _covariances(sums.whole)
    cells, gains, levels = sums.whole[0, 0, -1, -1], blurs(widths, _CENTRES), overall[:, :_SPIKES]
    plain = np.zeros((levels.shape[1] + 1, len(widths)))
    plain[:-1, 0] = 1 / levels.shape[1]
    # How much of each band's variance is left in a bin's mean.
    kept = (np.sinc(BINS[:, None] * _CENTRES / math.tau) / np.sinc(_CENTRES / math.tau)) ** 2
    drawn = (kept @ sums.whole[..., _TARGET, _TARGET]).T
    averaging = drawn / np.maximum(drawn[:, :1], 1e-30)
    known = averaging * (sums.variance / cells / levels.mean(1) ** 2)[:, None]

    weights, missed = np.tile(plain, (len(levels), 1, 1)), np.zeros_like(known)
    effects = [Effect()] * len(levels)
    for k, spikes in enumerate(sums.folds[0, ..., _TARGET, _CONSTANT]):
        # A fold that holds all of a population's spikes leaves nothing to predict it from.
        used = np.flatnonzero((spikes > 0.5) & (spikes < spikes.sum() - 0.5))
        if (
            len(used) < _FEWEST_FOLDS
            or spikes.sum() < _FEWEST_SPIKES
            or len(hmms[0].transition) == 1
        ):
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
        step, counting = int(math.log2(parts)), 1 / (SIZE * levels[k].mean() * clock.step)
        moved, *spans = (
            max(kept[step] @ _variance_of(part @ gains, whole[:, k]), 0)
            for part in (weights[k] - plain, plain, weights[k])
        )
        effects[k] = Effect(
            checked=True,
            spike_weight=float(weights[k, -1].sum()),
            change=math.sqrt(moved / (max(spans) + counting)),
            widening=math.sqrt(1 + missed[k, step] / (known[k, step] + counting)),
        )
    return Correction(parts, widths, levels, weights, averaging, missed), effects


def unit_folds(population: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """(units,) each one's fold. Folds take from every population, and from fast and slow units."""
    folds = np.empty(len(population), np.int64)
    folds[np.lexsort((rates, population))] = np.arange(len(population)) % _FOLDS
    return folds
