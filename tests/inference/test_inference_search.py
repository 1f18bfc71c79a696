"""The default model's search leaves a ceiling that cuts the activity off, and no other."""

import numpy as np
import pytest

import latentpop as lp
from latentpop.inference.particles import search
from latentpop.inference.particles.problem import Estimate, Problem
from latentpop.inference.particles.setup import Start
from latentpop.inference.problem.transform import Space
from latentpop.support.progress import unreported


def circuit(ceiling):
    cell = {"size": 200, "tau_mem": 0.01, "resting_potential": 4, "threshold": 2.5}
    drive = {"tau": 0.1, "ceiling": ceiling, "gain": {"E": 2}}
    return lp.Network({"E": {**cell, "refractory": 0.002}}, shared_inputs={"drive": drive})


@pytest.mark.parametrize(("true", "lifted"), [(-0.5, False), (3.0, True)])
def test_a_ceiling_is_lifted_only_if_the_spikes_go_above_it(true, lifted, monkeypatch):
    monkeypatch.setattr(search, "climb", lambda problem, start, *_: start)
    recording = lp.simulate(circuit(true), 8, observe=10).recording
    space = Space(circuit({"low": -2, "high": 3}), np.zeros(10, int))
    low = Estimate(space.point(np.array([-0.5])), np.zeros(10))
    start = Start(Problem.build(space, recording, 0.002), low)
    found = search._lift_ceilings(start, np.random.default_rng(0), unreported)
    assert (found.values()["drive.ceiling"] > 0) == lifted
