"""Small circuits and fits that the inference tests share."""

import warnings

import pytest

import latentpop as lp


@pytest.fixture(scope="session")
def circuit():
    """Makes one population with a shared input; keywords replace its neurons' values."""

    def make(gain=2.0, **keys):
        cell = {"size": 200, "tau_mem": 0.01, "resting_potential": 5, "threshold": 2.5}
        return lp.Network(
            {"E": {**cell, "refractory": 0.002, **keys}},
            shared_inputs={"drive": {"tau": 0.1, "gain": {"E": gain}}},
        )

    return make


@pytest.fixture(scope="session")
def quiet_fit(quick_particles):
    """`lp.fit` with the fewest smoothers, no reference, and its warnings only in the notes."""

    def fit(*arguments, **options):
        ignoring = warnings.catch_warnings(action="ignore", category=lp.FitWarning)
        with ignoring, quick_particles(has_reference=False):
            warnings.simplefilter("error", RuntimeWarning)
            return lp.fit(*arguments, **options)

    return fit


@pytest.fixture(scope="session")
def truth(circuit):
    return lp.simulate(circuit(threshold_spread=0.5), 2, observe=10, trials=5, bin=0.02)


@pytest.fixture(scope="session")
def fitted(circuit, truth, quiet_fit):
    network = circuit(
        gain={"low": 0, "high": 6},
        threshold={"low": 0, "high": 8},
        threshold_spread={"low": 0, "high": 2},
    )
    return quiet_fit(truth.recording, network=network, bin=0.02)
