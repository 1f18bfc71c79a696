"""The tools that labs already use, behind one call: GPFA, a Poisson HMM and a linear system.

Each is fitted to the training trials of the observed units, and returns latents for the training
and the test trials with the linear map from latents to those units' counts.
"""

import contextlib
import functools
import io
import logging
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from recordings import counts
from scipy.ndimage import gaussian_filter1d

import latentpop as lp


class Setting(NamedTuple):
    size: int  # latent dimensions, or states
    bin: float  # seconds
    iterations: int  # of EM


class Latents(NamedTuple):
    """A fitted peer: `values @ loadings + offsets` reconstructs the observed units."""

    values: np.ndarray  # (training then test trials, bins, size) posterior means
    loadings: np.ndarray  # (size, units)
    offsets: np.ndarray  # (units,)
    log_likelihoods: np.ndarray  # of the training trials, as EM went on


def gpfa(training: lp.Recording, test: lp.Recording, setting: Setting) -> Latents:
    """Elephant's Gaussian-process factor analysis, which models the square roots of counts."""
    trains = _spike_trains(training)
    with _quiet_and_seeded():
        model = _gpfa_model(setting, 2 * setting.bin).fit(trains)
        values = model.transform(trains + _spike_trains(test), ["latent_variable"])
    loadings, offsets = np.zeros((setting.size, training.num_units)), np.zeros(training.num_units)
    loadings[:, model.has_spikes_bool] = model.params_estimated["C"].T
    offsets[model.has_spikes_bool] = model.params_estimated["d"]
    progress = np.array(model.fit_info["log_likelihoods"])
    return Latents(
        np.stack(values).swapaxes(1, 2), loadings, offsets, progress[~np.isnan(progress)]
    )


def gpfa_seconds(recording: lp.Recording, size: int = 3, iterations: int = 500) -> float:
    """Wall seconds for Elephant to fit GPFA in 20 ms bins and infer every trial's latents.

    The defaults are Elephant's: 3 latents, and 500 iterations of EM unless it converges sooner.
    Building the Neo spike trains is not counted.
    """
    trains, model = _spike_trains(recording), _gpfa_model(Setting(size, 0.02, iterations), 0.1)
    with _quiet_and_seeded():
        start = time.perf_counter()
        model.fit_transform(trains)
        return time.perf_counter() - start


def hmm(training: lp.Recording, test: lp.Recording, setting: Setting) -> Latents:
    """dynamax's Poisson hidden Markov model, started from k-means of the smoothed counts."""
    from sklearn.cluster import KMeans

    fitted, unseen = counts(training, setting.bin), counts(test, setting.bin)
    smoothed = _smoothed(fitted)
    centres = KMeans(setting.size, n_init=3, random_state=0).fit(np.sqrt(smoothed)).cluster_centers_
    start = {
        "initial_probs": np.full(setting.size, 1 / setting.size),
        "transition_matrix": 0.9 * np.eye(setting.size) + 0.1 / setting.size,
        "emission_rates": centres**2 + 0.05 * smoothed.mean(axis=0) + 1e-6,
    }
    parameters, posterior, progress = _fit_dynamax("hmm", start, fitted, unseen, setting)
    rates = parameters.emissions.rates
    return Latents(posterior.smoothed_probs, rates, np.zeros(training.num_units), progress)


def lds(training: lp.Recording, test: lp.Recording, setting: Setting) -> Latents:
    """dynamax's linear Gaussian system, started from the smoothed counts' principal components."""
    fitted, unseen = counts(training, setting.bin), counts(test, setting.bin)
    active = fitted.any(axis=(0, 1))  # a silent unit would make the noise covariance singular
    fitted, unseen = fitted[..., active], unseen[..., active]
    mean, deviation = fitted.mean(axis=(0, 1)), fitted.std(axis=(0, 1))
    variances, axes = np.linalg.eigh(np.cov(_smoothed(fitted) / deviation, rowvar=False))
    start = {
        "dynamics_weights": 0.9 * np.eye(setting.size),
        "dynamics_covariance": (1 - 0.9**2) * np.eye(setting.size),
        "emission_weights": (deviation[:, None] * axes * np.sqrt(variances))[:, -setting.size :],
        "emission_bias": mean,
        "emission_covariance": np.diag(deviation**2),
    }
    parameters, posterior, progress = _fit_dynamax("lds", start, fitted, unseen, setting)
    loadings, offsets = np.zeros((setting.size, training.num_units)), np.zeros(training.num_units)
    loadings[:, active] = parameters.emissions.weights.T
    offsets[active] = parameters.emissions.bias
    return Latents(posterior.smoothed_means, loadings, offsets, progress)


def _smoothed(binned: np.ndarray) -> np.ndarray:
    """(all bins, units) counts under a Gaussian of sd 2 bins, for a start."""
    return gaussian_filter1d(binned.astype(float), 2, axis=1).reshape(-1, binned.shape[-1])


def _fit_dynamax(
    kind: str,
    start: dict[str, np.ndarray],
    fitted: np.ndarray,
    unseen: np.ndarray,
    setting: Setting,
) -> tuple[Any, Any, np.ndarray]:
    """The parameters after EM, the posterior of all trials, and the log-likelihoods on the way."""
    import jax

    with jax.enable_x64(True):
        model, run = _compiled_em(kind, setting.size, fitted.shape[-1], setting.iterations)
        parameters, _ = model.initialize(**jax.tree.map(jax.numpy.asarray, start))
        return jax.tree.map(np.asarray, run(parameters, fitted.astype(float), unseen.astype(float)))


@functools.cache
def _compiled_em(kind: str, size: int, num_units: int, iterations: int) -> tuple[Any, Callable]:
    """A dynamax model and its fit, compiled once: `fit_em` alone would compile at every call."""
    import jax
    from dynamax.hidden_markov_model import PoissonHMM
    from dynamax.linear_gaussian_ssm import LinearGaussianSSM

    class ManyTrialSSM(LinearGaussianSSM):
        """Without these two repairs, dynamax 1.0.3's EM ends in NaN.

        Its M-step misscales the first state's covariance when there are several trials, and lets
        rounding grow in covariances that should be symmetric.
        """

        def m_step(self, parameters: Any, properties: Any, statistics: Any, state: Any) -> Any:
            parameters, state = super().m_step(parameters, properties, statistics, state)
            mean, second_moments = parameters.initial.mean, statistics[0][1]
            covariance = second_moments.mean(axis=0) - jax.numpy.outer(mean, mean)
            parameters = parameters._replace(initial=parameters.initial._replace(cov=covariance))
            parts = (part._replace(cov=(part.cov + part.cov.T) / 2) for part in parameters)
            return type(parameters)(*parts), state

    model = {"hmm": PoissonHMM, "lds": ManyTrialSSM}[kind](size, num_units)
    _, properties = model.initialize()

    def run(parameters: Any, fitted: Any, unseen: Any) -> tuple[Any, Any, Any]:
        parameters, progress = model.fit_em(
            parameters, properties, fitted, num_iters=iterations, verbose=False
        )
        trials = jax.numpy.concatenate([fitted, unseen])
        return parameters, jax.vmap(functools.partial(model.smoother, parameters))(trials), progress

    return model, jax.jit(run)


def _gpfa_model(setting: Setting, timescale: float) -> Any:
    """An unfitted model whose latents start with this timescale, in seconds."""
    import quantities
    from elephant.gpfa import GPFA

    return GPFA(
        bin_size=1000 * setting.bin * quantities.ms,
        x_dim=setting.size,
        tau_init=1000 * timescale * quantities.ms,
        em_max_iters=setting.iterations,
    )


def _spike_trains(recording: lp.Recording) -> list[list[Any]]:
    """Neo spike trains, by trial and then unit."""
    from neo import SpikeTrain

    trains = []
    for trial, duration in enumerate(recording.durations):
        inside = recording.trial_index == trial
        times, units = recording.times[inside], recording.unit_index[inside]
        trains.append(
            [
                SpikeTrain(times[units == unit], duration, units="s")
                for unit in range(recording.num_units)
            ]
        )
    return trains


@contextlib.contextmanager
def _quiet_and_seeded() -> Iterator[None]:
    """Elephant prints as it goes, and cuts trials into segments with NumPy's global generator."""
    state = np.random.get_state()  # noqa: NPY002
    logging.disable(logging.WARNING)  # one line for each spike on a bin's edge
    np.random.seed(0)  # noqa: NPY002
    try:
        with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.disable(logging.NOTSET)
        np.random.set_state(state)  # noqa: NPY002
