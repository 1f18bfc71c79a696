"""dynamax's Poisson hidden Markov model (`pip install ".[benchmark]"`), behind one call."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from dynamax.hidden_markov_model import PoissonHMM
from scipy.ndimage import gaussian_filter1d
from sklearn.cluster import KMeans

ITERATIONS = 150  # of EM


def fit_hmm(training: np.ndarray, test: np.ndarray, states: int) -> tuple[np.ndarray, np.ndarray]:
    """Fit counts (trials, bins, units) by EM, from k-means of the smoothed counts.

    Returns the states' probabilities (training then test trials, bins, states) and their rates
    (states, units).
    """
    training, test = training.astype(float), test.astype(float)
    smoothed = np.concatenate(gaussian_filter1d(training, 2, axis=1))
    centres = KMeans(states, n_init=3, random_state=0).fit(np.sqrt(smoothed)).cluster_centers_
    start = {
        "initial_probs": np.full(states, 1 / states),
        "transition_matrix": 0.9 * np.eye(states) + 0.1 / states,
        "emission_rates": centres**2 + 0.05 * smoothed.mean(axis=0) + 1e-6,
    }
    with jax.enable_x64(True):
        model, run = _compiled_em(states, training.shape[-1])
        parameters, _ = model.initialize(**jax.tree.map(jax.numpy.asarray, start))
        probabilities, rates = map(np.asarray, run(parameters, training, test))
    if not (np.isfinite(probabilities).all() and np.isfinite(rates).all()):
        raise FloatingPointError(f"The HMM with {states} states gave values that are not finite.")
    return probabilities, rates


@functools.cache
def _compiled_em(states: int, num_units: int) -> tuple[PoissonHMM, Callable]:
    """A model and its fit, compiled once: `fit_em` alone would compile at every call."""
    model = PoissonHMM(states, num_units)
    _, properties = model.initialize()

    def run(parameters: Any, training: Any, test: Any) -> tuple[Any, Any]:
        parameters, _ = model.fit_em(
            parameters, properties, training, num_iters=ITERATIONS, verbose=False
        )
        trials = jax.numpy.concatenate([training, test])
        posterior = jax.vmap(functools.partial(model.smoother, parameters))(trials)
        return posterior.smoothed_probs, parameters.emissions.rates

    return model, jax.jit(run)
