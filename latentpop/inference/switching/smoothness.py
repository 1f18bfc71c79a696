"""The prior that keeps a stimulus's time course smooth.

Neighbouring lags see nearly the same spikes, so noise alone would give them large gains of opposite
signs. Each step d from one lag's height to the next has Student's t as its prior, with the log
density -(nu + 1) / 2 log(1 + d^2 / nu) in units of its scale. That flattens small steps, and yet
lets the spikes insist on a sharp onset.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from latentpop.model.stimuli import Signal

#: The degrees of freedom, nu.
_FREEDOM = 4.0


def roughness_of(signals: Sequence[Signal], scales: np.ndarray) -> np.ndarray:
    """Return the matrix (steps, signals) that turns gains into steps d, for peaks of `scales`."""
    event_step = 0.5  # mV: the scale of a step in the response to an event
    # For a sampled signal at its peak: the scale (mV) of a bend in its step response between lags
    # of so many seconds. It grows with the root of their width, as in a random walk.
    bend, width = 0.1, 0.01
    rows = [np.zeros((0, len(signals)))]
    for place, (one, other) in enumerate(pairwise(signals)):
        if one.name != other.name or one.lags is None or other.lags is None:
            continue
        weights, widths = np.array([-1, 1]) / event_step, np.diff([one.lags, other.lags])[:, 0]
        if not one.timing.is_events:
            # A signal's gain is its kernel's height times the width of its lags.
            peak = scales[[signal.name == one.name for signal in signals]].max()
            weights = [-peak, peak] / widths * np.sqrt(widths.mean() * width) / bend
        rows.append(np.pad(weights, (place, len(signals) - place - 2))[None])
    return np.vstack(rows)


def log_prior(gains: np.ndarray, roughness: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the log density of `gains` (populations, signals) less a constant, and its slope."""
    steps = gains @ roughness.T
    slope = -(_FREEDOM + 1) * steps / (_FREEDOM + steps**2) @ roughness
    return -(_FREEDOM + 1) / 2 * np.log1p(steps**2 / _FREEDOM).sum(), slope


def precision_at(gains: np.ndarray, roughness: np.ndarray) -> np.ndarray:
    """Return the precision (populations, signals, signals) of a normal with this slope there."""
    weights = (_FREEDOM + 1) / (_FREEDOM + (gains @ roughness.T) ** 2)
    return np.einsum("kd,ds,dt->kst", weights, roughness, roughness)
