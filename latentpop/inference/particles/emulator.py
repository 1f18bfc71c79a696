"""An emulator of the filter's likelihood, which costs little and has no noise.

A quadratic holds only near its origin. A coupled circuit's likelihood is a curved ridge, and a
score that forgets misses its slowest responses. So filters are run at draws from the posterior. The
sum of their terms l[t] is too noisy to weigh a draw by. But with the terms g[t] of the score at the
origin, and their information I,

    h = I^-1 sum over t of g[t] (l[t] - l[t] at the origin)

is the move that a draw amounts to, for a linear model (Efron 1975). It averages over hundreds of
terms, and is good to a fraction of a posterior sd. The *bend* is h less the plain move. A Gaussian
process learns it as a function of the point, and the emulator is the quadratic at h.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from latentpop.inference.particles.quadratic import Likelihood, Measurement
from latentpop.inference.particles.transform import Estimate

#: This takes moves of the point (sets, dimension) to their bends (sets, dimension + effects).
Bend = Callable[[np.ndarray], np.ndarray]


class Emulator(NamedTuple):
    """An emulator is a normal likelihood in bent coordinates."""

    likelihood: Likelihood
    bend: Bend | None = None

    def moves(self, draws: Estimate) -> np.ndarray:
        """Return the moves h (draws, dimension + effects) that these draws amount to."""
        origin = self.likelihood.origin
        bends = self.bend(draws.point - origin.point) if self.bend else 0
        return np.hstack(draws) - np.concatenate(origin) + bends

    def gain(self, draws: Estimate) -> np.ndarray:
        """Return the nats (draws,) above the origin."""
        return self.likelihood.gain(self.moves(draws))


def learn_bend(
    measured: Sequence[Measurement],
    prior: np.ndarray,
    draws: Estimate,
    terms: np.ndarray,
    ridge: Bend | None = None,
) -> Bend:
    """Learn the bend from the draws' `terms` (draws, terms), less those at the origin.

    The batches were `measured` at the origin. The `prior` precision (dimension + effects,) keeps
    the bend out of directions of which the spikes say nothing. A `ridge` is the process's mean.
    """
    first, second = np.concatenate([each.slopes for each in measured], 1)
    quadratics = [each.quadratic for each in measured]
    moves = np.hstack(draws) - np.concatenate(quadratics[0].estimate)
    inputs, mean = moves[:, : draws.point.shape[1]], ridge or (lambda _: np.zeros(1))
    moves = moves + mean(inputs)
    # The noise of one filter's terms is independent of the other's, so these products lack it.
    surplus = ((terms - moves @ first.T) @ second + (terms - moves @ second.T) @ first) / 2
    information = sum(each.outer - 0.9 * each.noise for each in quadratics) + np.diag(prior)
    curvatures, axes = eigh(information)
    in_sds = axes / np.sqrt(curvatures.clip(min=prior.min() / 2))
    predict = regress(inputs, surplus @ in_sds)
    return lambda points: mean(points) + predict(points) @ in_sds.T


def regress(inputs: np.ndarray, outputs: np.ndarray) -> Bend:
    """Return the mean of a Gaussian process that is cubic in the inputs, less its value at 0.

    Each output has the ratio of noise to signal that makes it likeliest. A row of large `outputs`
    (rows, outputs), as from a circuit far off the ridge or from a lost filter, counts for less.
    """
    metric = np.linalg.pinv(inputs.T @ inputs / len(inputs), hermitian=True) / inputs.shape[1]

    def kernel(points: np.ndarray) -> np.ndarray:
        overlap = points @ metric @ inputs.T
        return overlap * (1 + overlap * (1 + overlap / 10))

    trust = (1 + (outputs**2).mean(1) / 2) ** -0.5
    # The origin's own terms are noisy, so the process has a constant too.
    signals, axes = eigh(trust[:, None] * (1 + kernel(inputs)) * trust)
    variances = signals.clip(0) + np.geomspace(1e-3, 1e4, 29)[:, None]
    turned = axes.T @ (trust[:, None] * outputs)
    misfits = np.log((1 / variances) @ turned**2 + 1e-300) + np.log(variances).mean(1)[:, None]
    weights = trust[:, None] * (axes @ (turned / variances[misfits.argmin(0)].T))
    return lambda points: kernel(points) @ weights
