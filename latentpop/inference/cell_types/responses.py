"""The recorded moments to which the circuit is fitted, and their errors.

The moments are the mean rates at rest and in each condition, the populations' joint fluctuations at
rest, and the spreads among their units. A fourth entry, the overshoot, is 0 here and carries only a
prior. A shared input averages out of the means, so it cannot stand in for the circuit's response.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.ndimage import uniform_filter1d

from latentpop.inference.stimuli.epochs import BIN, Epochs

#: Fluctuations are measured as Allan covariances over so many bins, which ignore slow drift.
WIDTHS = (1, 4, 16)


class Moments(NamedTuple):
    """These are the moments of a recording, or with a leading axis those of parameter sets."""

    means: np.ndarray  # (rows, populations) Hz: the rest, and then every bin of every condition
    fluctuations: np.ndarray  # (WIDTHS, populations, populations) relative to the resting rates
    spreads: np.ndarray  # (2, populations) see `spreads_of`
    overshoot: np.ndarray  # (populations,) the log of a rebound over the highest recorded rate

    def flat(self) -> np.ndarray:
        """Return all the moments end to end, as one array (..., moments)."""
        sets = self.means.shape[:-2]
        return np.concatenate([part.reshape(*sets, -1) for part in self], -1)


def changes(values: np.ndarray, width: int) -> np.ndarray:
    """Return the mean of (..., bins, columns) over `width` bins, less that of the ones before."""
    sums = np.cumsum(np.insert(values, 0, 0, -2), -2, dtype=float)
    count = max(sums.shape[-2] - 2 * width, 0)
    first, middle, last = (sums[..., j * width : j * width + count, :] for j in range(3))
    return (last - 2 * middle + first) / width


def spreads_of(rest: np.ndarray, driven: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return two variances (..., 2) among the rates (..., neurons), whose `weights` add up to 1.

    The first is that of the root of the resting rate, relative to the mean. The second is what the
    first leaves unexplained in the rate under the stimuli, and so shows the gains.
    """
    roots = [np.sqrt(each / (each @ weights + 1e-12)[..., None]) for each in (rest, driven)]
    first, second = (each - (each @ weights)[..., None] for each in roots)
    variance, shared = first**2 @ weights, (first * second) @ weights
    return np.stack([variance, second**2 @ weights - shared**2 / (variance + 1e-9)], -1)


class Measured:
    """These are the recorded moments. `targets` lists the stimuli aimed at each population."""

    def __init__(
        self, epochs: Epochs, population: np.ndarray, targets: Sequence[Sequence[str]]
    ) -> None:
        self.epochs, self.population = epochs, population
        self._members = np.bincount(population)
        self._averaging = np.eye(len(targets))[population] / self._members
        conditions, rest = epochs.conditions, np.vstack(epochs.rest)
        #: (rows,) how many bins each row of the means averages.
        self.repeats = np.concatenate([[len(rest)], *(each.epochs for each in conditions)])
        self._counts = np.vstack([rest.sum(0), *(each.counts for each in conditions)])
        self.edges = np.cumsum([1, *(len(each.epochs) for each in conditions)])
        #: (rows, populations) the seconds of each row in which a population is being stimulated.
        self.driven = np.zeros((len(self.repeats), len(targets)))
        for k, names in enumerate(targets):
            for first, each in zip(self.edges, conditions, strict=False):
                is_on = np.any([each.is_on(name) for name in names], 0)
                self.driven[first : first + len(each.epochs), k] = BIN * each.epochs * is_on
        stimulated = self._counts * (self.driven > 0)[:, population]
        #: (2, units) spikes at rest and under stimulation, and (2, populations) those seconds.
        self.spikes = np.array([rest.sum(0), stimulated.sum(0)])
        self.seconds = np.array([np.full(len(targets), BIN * len(rest)), self.driven.sum(0)])

        means = self._counts @ self._averaging / (BIN * self.repeats[:, None])
        #: (populations,) Hz at rest, kept above 0.
        self.rates = np.maximum(means[0], 0.5 / (self.seconds[0] * self._members))
        (fluctuations, first), (spreads, second) = self._fluctuations(), self._spreads()
        self.moments = Moments(means, fluctuations, spreads, np.zeros(len(targets)))
        # An exponential hazard lets a circuit that fits brief pulses answer the end of a long
        # stimulus with a seizure, which healthy tissue does not do. So an overshoot has a prior.
        prior_sds = [0.8] * len(targets)
        self._errors = np.concatenate([first.ravel(), second.ravel(), prior_sds])
        #: (populations,) Hz, the peak of the smoothed means.
        self.highest = np.maximum(self.smoothed().max(0), self.rates)
        self._autocovariance = self._lagged()

    def _fluctuations(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the fluctuations and their errors, from the products of distinct units alone."""
        tolerance = 0.25  # since one input of one time constant is a crude picture of them
        scaled, n = self._averaging / (BIN * self.rates), self._members
        pairs = np.outer(n, n) - np.diag(n)
        values, errors = np.zeros((2, len(WIDTHS), len(n), len(n)))
        errors += np.inf
        for place, width in enumerate(WIDTHS):
            steps = [changes(c, width) for c in self.epochs.rest if len(c) >= 2 * width]
            if len(steps) < 2 or not self.epochs.has_rest:
                continue
            sums = np.array(
                [(d @ scaled).T @ (d @ scaled) - np.diag((d**2).sum(0) @ scaled**2) for d in steps]
            ) * (np.outer(n, n) / np.maximum(pairs, 1) / 2)
            lengths = np.array([len(d) for d in steps])[:, None, None]
            values[place] = sums.sum(0) / lengths.sum()
            chance = ((sums - lengths * values[place]) ** 2).sum(0) / lengths.sum() ** 2
            sd = np.sqrt(abs(np.diag(values[place])))
            error = np.sqrt(chance + (tolerance * np.outer(sd, sd)) ** 2) + 1e-6
            errors[place] = np.where(np.triu(pairs) > 0, error, np.inf)
        return values, errors

    def _spreads(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the spreads as sds, less what counting noise adds, and their errors."""
        values, errors = np.zeros((2, 2, len(self._members)))
        for k, n in enumerate(self._members):
            fired, free = self.spikes[:, self.population == k], n - np.array([1, 2])
            variances = spreads_of(fired[0], fired[1], np.full(n, 1 / n)) * n / np.maximum(free, 1)
            noise = 1 / (4 * fired.mean(1) + 1)
            values[:, k] = np.sqrt(np.maximum(variances - noise, 0))
            error = np.sqrt(np.maximum(variances, noise) / np.maximum(2 * free, 1)) + 0.02
            errors[:, k] = np.where((free > 0) & (self.seconds[:, k] > 0), error, np.inf)
        return values, errors

    def _lagged(self, longest: int = 40) -> np.ndarray:
        """Estimate the covariance of the relative rates at rest, beyond Poisson noise.

        It is (lags, populations, populations), for lags from 0 to `longest` bins.
        """
        count, lags = len(self._members), np.arange(longest + 1)
        sums, terms = np.zeros((len(lags), count, count)), np.zeros(len(lags))
        for counts in self.epochs.rest:
            relative = counts @ self._averaging / (BIN * self.rates) - 1
            for lag in lags[: len(counts)]:
                sums[lag] += relative[lag:].T @ relative[: len(counts) - lag]
                terms[lag] += len(counts) - lag
        # The taper keeps the noise of the long lags out.
        covariance = sums * (np.cos(np.pi * lags / len(lags) / 2) / terms.clip(1))[:, None, None]
        covariance[0] -= np.diag(1 / (BIN * self.rates * self._members))
        return covariance

    def means_in(self, flat: np.ndarray) -> np.ndarray:
        """Pick the means (..., rows, populations) out of flat moments."""
        means = self.moments.means
        return flat[..., : means.size].reshape(*flat.shape[:-1], *means.shape)

    def smoothed(self) -> np.ndarray:
        """Return the smoothed means, as a first guess at their own expectation."""
        parts = np.split(self.moments.means, self.edges[:-1])
        return np.vstack([uniform_filter1d(part, 3, axis=0) for part in parts])

    def _covariances(self, expected: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the means' covariance in each block, from counting noise and from fluctuations."""
        count, lagged = len(self._members), self._autocovariance
        longest, block = len(lagged) - 1, 120  # bins
        floor = 0.05 * self.rates + 0.5 / (BIN * self.repeats[:, None] * self._members)
        # A third of the variance is from the recorded rate, which bounds the pull of a missed bin.
        blend = (2 * expected + self.moments.means) / 3
        counting = np.maximum(blend, floor) / (BIN * self._members)
        total = _positive_part(lagged.sum(0) + lagged[1:].sum(0).T)
        yield (np.diag(counting[0]) + np.outer(self.rates, self.rates) * total) / self.repeats[0]
        for start, stop in zip(self.edges[:-1], self.edges[1:], strict=True):
            for rows in np.array_split(np.arange(start, stop), -(-(stop - start) // block)):
                lag = rows[:, None] - rows
                shared = lagged[abs(lag).clip(0, longest)] * (abs(lag) <= longest)[..., None, None]
                shared = np.where((lag < 0)[..., None, None], shared.swapaxes(2, 3), shared)
                shared = _positive_part(shared.swapaxes(1, 2).reshape(len(rows) * count, -1))
                rates, repeats = expected[rows].ravel(), self.repeats[rows].repeat(count)
                single = np.diag(counting[rows].ravel()) + np.outer(rates, rates) * shared
                yield single / np.maximum.outer(repeats, repeats)

    def sampling(self, expected: np.ndarray) -> list[np.ndarray]:
        """Return the root (rows, units) of each population's covariance over samples of units.

        A unit's own time course is its regression on rest, response and direct drive.
        """
        roots, weights = [], np.sqrt(self.repeats[:, None] / (expected + 0.1 * self.rates))
        for k, n in enumerate(self._members):
            mean, weight = expected[:, k], weights[:, k, None]
            design = np.column_stack([np.ones(len(mean)), mean, mean * (self.driven[:, k] > 0)])
            rates = self._counts[:, self.population == k] / (BIN * self.repeats[:, None])
            excess = rates - rates.mean(1, keepdims=True)
            effects = design @ np.linalg.lstsq(weight * design, weight * excess, rcond=1e-6)[0]
            # One more unit, which is off by its whole rate, keeps a lone one from seeming typical.
            effects = np.column_stack([effects, mean]) if n < 3 else effects
            roots.append(effects / np.sqrt(n * max(n - 1, 1)))
        return roots

    def whitening(self, expected: np.ndarray) -> "Whitening":
        """Make the whitening for means that are expected to be about (rows, populations) Hz."""
        roots = [np.linalg.cholesky(block) for block in self._covariances(expected)]
        blocks = [solve_triangular(root, np.eye(len(root)), lower=True) for root in roots]
        return Whitening(blocks, self._errors)


class Whitening(NamedTuple):
    """A whitening turns errors in the flat moments into independent standard normals."""

    blocks: list[np.ndarray]  # for the means
    errors: np.ndarray  # of the other moments; infinite where the data have none

    def widened(self, dispersion: float, doubling: float = 6.0) -> "Whitening":
        """Return the whitening with this factor on the means' variance.

        The less right the circuit is about what was recorded, the less it may go beyond that. So
        the precision of the overshoots' prior doubles once the factor has grown by `doubling`.
        """
        errors = self.errors.copy()
        errors[-len(self.blocks[0]) :] /= np.sqrt(1 + (dispersion - 1) / doubling)
        return Whitening([block / np.sqrt(dispersion) for block in self.blocks], errors)

    def __call__(self, errors: np.ndarray) -> np.ndarray:
        *means, others = np.split(errors, np.cumsum([len(block) for block in self.blocks]), -1)
        white = [part @ block.T for part, block in zip(means, self.blocks, strict=True)]
        return np.concatenate([*white, (others / self.errors)[..., np.isfinite(self.errors)]], -1)


def _positive_part(matrix: np.ndarray) -> np.ndarray:
    values, axes = np.linalg.eigh(matrix)
    return axes * np.maximum(values, 0) @ axes.T
