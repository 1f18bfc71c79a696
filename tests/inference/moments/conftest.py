"""A bursting network with a known truth, and a fit by moments that does little work."""

import warnings
from functools import partial

import pytest

import latentpop as lp
from latentpop.inference import choice
from latentpop.inference.moments.fit import fit_by_moments
from latentpop.inference.moments.settings import Settings

QUICK = Settings(
    candidates=128,
    runs=1,
    stages=1,
    patience=0.5,
    draws=64,
    scouts=16,
    training=40,
    pooled=2,
    fewest_rounds=2,
    most_rounds=2,
    finalists=4,
    states=16,
    sweeps=6,
)
#: Enough to measure two unknowns.
CAREFUL = Settings(
    runs=2, draws=128, scouts=32, training=150, pooled=3, fewest_rounds=6, finalists=16, states=16
)
TRUTH = {
    "E.size": 1500,
    "E.threshold": 4.2,
    "E.threshold_spread": 0.7,
    "E.tau_syn": 0.015,
    "E.depression_use": 0.06,
    "E.depression_tau": 5.0,
    "E.adaptation_jump": 0.05,
    "E.adaptation_tau": 3.0,
    "E.coupling.E": 68.0,
    "noise.tau": 0.05,
    "E.gain.noise": 0.2,
}


@pytest.fixture(scope="session")
def true_values():
    return TRUTH


@pytest.fixture(scope="session")
def bursting():
    """90 s of the network, neuron by neuron, with 200 of its neurons recorded."""
    return lp.simulate(lp.Network.from_toml("culture").fix(TRUTH), 90, observe=200, bin=0.02)


@pytest.fixture(scope="session")
def quick_fit():
    """`lp.fit` with the QUICK or the CAREFUL settings, and its warnings only in the notes."""

    def fit(*arguments, careful=False, **options):
        ignoring = warnings.catch_warnings(action="ignore", category=lp.FitWarning)
        with ignoring, pytest.MonkeyPatch.context() as patch:
            settings = CAREFUL if careful else QUICK
            patch.setitem(choice.METHODS, "moments", partial(fit_by_moments, settings=settings))
            warnings.simplefilter("error", RuntimeWarning)
            return lp.fit(*arguments, **options)

    return fit


@pytest.fixture(scope="session")
def careful_settings():
    return CAREFUL
