"""Which population of a model file a unit is in."""

import numpy as np
import pytest

import latentpop as lp
from latentpop.inference.particles import membership

CELL = {"size": 100, "tau_mem": 0.01, "resting_potential": 3, "refractory": 0.002}
HOMES = list("AAAABBBB")


def rivals(first, second):
    """Two populations that one input drives in opposite directions."""
    cells = {"A": {**CELL, "threshold": first}, "B": {**CELL, "threshold": second}}
    return lp.Network(cells, shared_inputs={"x": {"tau": 0.15, "gain": {"A": 1.5, "B": -1}}})


def relabelled(recording, labels=None):
    return lp.Recording(
        recording.times, recording.unit_index, populations=labels, duration=recording.durations[0]
    )


@pytest.fixture(scope="module")
def spikes():
    return relabelled(lp.simulate(rivals(1, 0), 12, observe=4).recording)


@pytest.mark.slow
def test_the_likelihood_mends_a_poor_clustering(spikes, quiet_fit, monkeypatch):
    monkeypatch.setattr(membership, "cluster", lambda *_: np.array([1, 1, 1, 0, 0, 0, 0, 0]))
    fit = quiet_fit(spikes, network=rivals({"low": 0.7, "high": 2}, 0))
    assert fit.units["population"].tolist() == HOMES
    assert (fit.units["probability"] > 0.99).all()
    np.testing.assert_allclose(fit.units["probability_A"] + fit.units["probability_B"], 1)


def test_a_label_holds_even_against_the_spikes(spikes, quiet_fit):
    fit = quiet_fit(relabelled(spikes, {0: "B", 1: "A", 2: "A", 4: "B"}), network=rivals(1, 0))
    assert fit.units["population"].tolist() == ["B", *HOMES[1:]]


def test_a_unit_that_could_be_anywhere_is_in_doubt(quiet_fit):
    alike = lp.Network({name: {**CELL, "threshold": 1, "threshold_spread": 0.1} for name in "AB"})
    recording = lp.simulate(alike, 2, observe=2).recording
    fit = quiet_fit(relabelled(recording, {0: "A", 2: "B"}), network=alike)
    np.testing.assert_allclose(fit.units["probability"], [1, 0.5, 1, 0.5], atol=0.05)
    assert any("in doubt: 1, 3" in note for note in fit.notes)
