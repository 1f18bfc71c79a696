"""Poisson regression with a ridge."""

import numpy as np

#: Rows whose outer products are in memory at once.
_CHUNK = 4096


def poisson_regression(
    design: np.ndarray, counts: np.ndarray, penalty: float, start: np.ndarray | None = None
) -> np.ndarray:
    """Fit the weights (1 + features, units) of `counts` (bins, units), by Newton's method.

    The `design` (bins, 1 + features) begins with a column of ones. `penalty` is a prior precision.
    """
    size, units = design.shape[1], counts.shape[1]
    ridge, prior = np.full((size, 1), penalty), np.zeros((size, units))
    # A faint pull towards the mean keeps a silent unit's intercept finite.
    ridge[0], prior[0] = 1e-3, np.log(np.maximum(counts.sum(0), 0.5) / max(len(counts), 1))
    if not len(counts):
        return prior
    weights, moments = prior if start is None else start, design.T @ counts

    def evaluate(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        expected = np.exp(np.minimum(design @ weights, 30))
        shrinkage = 0.5 * ridge * (weights - prior) ** 2
        return expected, (moments * weights - shrinkage).sum(0) - expected.sum(0)

    expected, value = evaluate(weights)
    for _ in range(50):
        slope = moments - design.T @ expected - ridge * (weights - prior)
        curvature = np.diag(ridge[:, 0]).ravel()
        for first in range(0, len(design), _CHUNK):
            rows = design[first : first + _CHUNK]
            pairs = (rows[:, :, None] * rows[:, None]).reshape(len(rows), -1)
            curvature = curvature + expected[first : first + _CHUNK].T @ pairs
        step = np.linalg.solve(curvature.reshape(units, size, size), slope.T[..., None])[..., 0].T
        if (slope * step).sum(0).max() < 1e-4:  # twice the nats still to gain
            return weights + step
        for _ in range(30):
            expected, reached = evaluate(weights + step)
            if not (worse := reached < value - 1e-9).any():
                break
            step[:, worse] /= 2
        weights, value = weights + step, reached
    return weights
