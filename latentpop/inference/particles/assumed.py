"""Recordings from the very equation that a fit by particles assumes, which calibrate it."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from latentpop.inference.particles.problem import Problem, choose_step
from latentpop.inference.particles.settings import Settings
from latentpop.inference.particles.transform import Transform
from latentpop.model.network import Network
from latentpop.simulation.run import Simulation, plan_run, run_plan
from latentpop.simulation.scheme import FIT_POINTS


def simulate_as_fitted(
    model: Network,
    truth: Network,
    duration: float,
    *,
    observe: Mapping[str, int],
    trials: int,
    bin: float,
    seed: int,
) -> Simulation:
    """Simulate the `truth` at the step and with the nodes that a fit of `model` would take.

    Each population is shifted by a random sample mean of whatever differs among its neurons.
    """

    def run(step: float) -> Simulation:
        plan = plan_run(truth, duration, "meso", observe, trials, bin, step)
        circuit, random = plan.circuit, np.random.default_rng(seed)
        if circuit.varies.any():
            sd = circuit.offset_sd / circuit.size[..., None].sqrt()
            circuit = circuit.shifted(sd * sd.new_tensor(random.standard_normal(sd.shape)))
        return run_plan(plan._replace(circuit=circuit), random, False, FIT_POINTS)

    pilot = run(Settings.longest_step)
    assert pilot.recording is not None
    population = pd.Index(model.populations).get_indexer(pilot.units["population"])
    problem = Problem(Transform(model, population), pilot.recording, Settings.longest_step)
    step = choose_step(problem, pilot.recording)
    return pilot if step == Settings.longest_step else run(step)
