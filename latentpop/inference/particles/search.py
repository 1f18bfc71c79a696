"""From a recording and a model file to the posterior's mode."""

import numpy as np

from latentpop.inference.particles import membership
from latentpop.inference.particles.direct_search import MOST_UNKNOWNS, search_if_rough
from latentpop.inference.particles.optimise import Optimum
from latentpop.inference.particles.problem import Problem, step_for_circuit, step_for_spikes
from latentpop.inference.particles.setup import Setup, Start, guess
from latentpop.inference.particles.start import find_start
from latentpop.model.network import Network

_STEP = 0.001  # s, the longest for a model file
#: Each costs a rough fit, and units that still move after these are in doubt anyway.
_REASSIGNMENTS = 3


def _approach(setup: Setup, start: Start, random: np.random.Generator) -> Start:
    """A rough fit, repeated for as long as unlabelled units move to likelier populations."""
    problem, estimate = start.problem, setup.vary(start.estimate, random)
    labels, step = setup.labels, problem.observations.step
    for turn in range(_REASSIGNMENTS + 1):
        optimum, transform = setup.approach(problem, estimate, random), problem.transform
        estimate = optimum.quadratic.estimate
        if turn == _REASSIGNMENTS or (labels >= 0).all() or len(transform.network.populations) == 1:
            break
        chances = membership.probabilities(problem, estimate, labels, random)
        population = membership.reassign(transform.population, labels, chances)
        if (population == transform.population).all():
            break
        values = Start(problem, estimate).values()
        problem = setup.problem(transform.network, population, step)
        estimate = guess(problem, values)
    return Start(problem, estimate, optimum.particles)


def search_model(
    setup: Setup, network: Network, random: np.random.Generator
) -> tuple[Problem, Optimum]:
    """Fit to smoothed spikes, approach the mode with twice the final step, and converge."""
    setup.progress("Finding a start", 0.0)
    recording, labels, count = setup.recording, setup.labels, len(network.populations)
    population = membership.cluster(recording, labels, count, random)
    rough = setup.problem(network, population, _STEP)
    middle, unknowns = rough.transform.circuit(rough.transform.middle()), rough.transform.count
    step = step_for_circuit(middle, rough.observations.population_rates(count), _STEP)
    step = step_for_spikes(recording, step, float(middle.refractory.min()))
    if setup.earlier is not None:
        problem = setup.problem(network, setup.earlier.population, step)
        return problem, setup.converge(problem, setup.resume(problem), random)
    has_few = 0 < unknowns <= MOST_UNKNOWNS

    def begin(population: np.ndarray, quick: bool) -> tuple[Start, float]:
        problem = setup.problem(network, population, step if has_few else 2 * step)
        estimate, likelihood = find_start(problem, guess(problem), random, quick)
        return Start(problem, estimate), likelihood

    if (labels < 0).any():
        population = membership.match_clusters(
            population, labels, count, lambda candidate: begin(candidate, True)[1]
        )
    problem, estimate = begin(population, False)[0][:2]
    if has_few:
        estimate, optimum = search_if_rough(problem, estimate, random, setup.progress)
        if optimum:
            return problem, optimum
    start = _approach(setup, Start(problem, estimate), random)
    problem = setup.problem(network, start.problem.transform.population, step)
    return problem, setup.converge(problem, start.estimate, random, start.particles)
