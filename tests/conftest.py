"""Settings and fixtures for the whole suite."""

from functools import partial
from pathlib import Path
from unittest import mock

import matplotlib
import numpy as np
import pytest
from hypothesis import settings

matplotlib.use("Agg")
settings.register_profile("repeatable", derandomize=True, database=None, deadline=None)
settings.load_profile("repeatable")


@pytest.fixture(scope="session")
def shared():
    """The benchmarks and recordings that are kept beside the repository."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("the benchmarks and recordings in ../shared are absent")
    return folder


@pytest.fixture(scope="session")
def up_and_down():
    """Makes a rate (Hz) in steps of 1 ms that switches between 1 and 12 about every 0.3 s."""

    def make(seconds, seed=0):
        lengths = np.random.default_rng(seed).exponential(300, 10 * seconds).astype(int) + 20
        return np.repeat(np.resize([1.0, 12.0], len(lengths)), lengths)[: 1000 * seconds]

    return make


@pytest.fixture(scope="session")
def poisson_trains():
    """Makes the spike times of so many units that follow a rate (Hz) in steps of 1 ms."""

    def make(rate, units, seed=0):
        random = np.random.default_rng(seed + 1000)
        steps = [np.flatnonzero(random.random(len(rate)) < rate / 1000) for _ in range(units)]
        return [(own + random.random(len(own))) / 1000 for own in steps]

    return make


@pytest.fixture(scope="session")
def quick_particles():
    """Makes a context in which a fit by particles has the fewest filters, and these settings."""
    from latentpop.inference.choice import METHODS
    from latentpop.inference.particles.fit import fit_by_particles
    from latentpop.inference.particles.settings import Settings

    def context(**settings):
        quick = partial(fit_by_particles, settings=Settings(filter_budget=0, **settings))
        return mock.patch.dict(METHODS, particle=quick)

    return context
