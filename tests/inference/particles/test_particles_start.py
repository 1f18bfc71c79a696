"""The start of a fit by particles, which knows only the spikes and the ranges."""

from pathlib import Path

import numpy as np

import latentpop as lp
from latentpop.inference.particles.problem import Problem
from latentpop.inference.particles.start import find_start
from latentpop.inference.particles.transform import Transform

DATA = Path(__file__).parents[3] / "data"


def test_the_start_gives_a_circuit_that_fires_at_the_recorded_rate():
    circuit = lp.Network.from_toml(DATA / "winner-take-all.toml")
    model = lp.Network.from_toml(DATA / "winner-take-all-unknown.toml")
    transform = Transform(model, np.repeat(range(3), 3))

    def miss(point, truth):
        values = dict(zip(transform.names, transform.values_at(point), strict=True))
        run = lp.simulate(model.fix(values), 2, level="meso", observe=0)
        return abs(np.log(run.activity["rate"].mean() / truth.activity["rate"].mean()))

    for seed in range(3):
        truth = lp.simulate(circuit, 10, observe=3, seed=seed)
        start, _ = find_start(Problem(transform, truth.recording, 0.002), np.random.default_rng(0))
        assert miss(start.point, truth) < np.log(1.2) < miss(transform.middle(), truth)
