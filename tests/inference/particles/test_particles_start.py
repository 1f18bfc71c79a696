"""The start of a fit by particles, where a coupling and a resting potential trade off."""

from pathlib import Path

import numpy as np

import latentpop as lp
from latentpop.inference.particles.problem import Problem
from latentpop.inference.particles.start import find_start
from latentpop.inference.particles.transform import Transform

CIRCUIT = Path(__file__).parents[3] / "data" / "winner-take-all.toml"


def test_noise_in_the_smoothed_spikes_does_not_drive_a_coupling_to_its_bound():
    circuit = lp.Network.from_toml(CIRCUIT)
    tables = circuit.to_dict()
    true = tables["parameters"]["J_I"]
    tables["parameters"] |= {
        "J_E": {"low": 4, "high": 20},
        "J_I": {"low": 8, "high": 40},
        "resting_potential": {"low": 6, "high": 30},
    }
    transform, found = Transform(lp.Network.from_dict(tables), np.repeat(range(3), 3)), []
    for seed in range(3):
        recording = lp.simulate(circuit, 10, observe=3, seed=seed).recording
        problem = Problem(transform, recording, 0.002)
        start, _ = find_start(problem, np.random.default_rng(seed))
        found.append(transform.values_at(start.point)[transform.names.index("J_I")])
    assert true / 1.5 < np.median(found) < true * 1.5
