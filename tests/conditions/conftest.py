"""Spikes that follow a known rate."""

import numpy as np
import pytest

import latentpop as lp


@pytest.fixture(scope="session")
def spikes_of():
    """Makes Poisson spikes from rates (trials, steps of 10 ms, units) in Hz."""

    def make(rates, random, populations=None):
        counts = random.poisson(0.01 * rates)
        trial, step, unit = (place.repeat(counts[counts > 0]) for place in np.nonzero(counts))
        return lp.Recording(
            0.01 * (step + random.random(len(step))),
            unit,
            trials=trial if len(rates) > 1 else None,
            populations=populations and dict(enumerate(populations)),
            duration=0.01 * rates.shape[1],
            unit_ids=range(rates.shape[2]),
        ).screen("all")

    return make


@pytest.fixture(scope="session")
def telegraph():
    """Makes signs (trials, steps of 10 ms, 1) whose correlation falls as exp(-lag / tau)."""

    def make(trials, steps, tau, random):
        flips = random.random((trials, steps, 1)) < (1 - np.exp(-0.01 / tau)) / 2
        return (-1.0) ** (flips.cumsum(1) + random.integers(2, size=(trials, 1, 1)))

    return make
