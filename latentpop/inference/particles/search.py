"""From a recording to the posterior's mode, with a model file or without."""

from collections.abc import Mapping, Sequence

import numpy as np

from latentpop.inference.optimize.scoring import Optimum
from latentpop.inference.particles import membership
from latentpop.inference.particles.direct_search import MOST_UNKNOWNS, search_if_rough
from latentpop.inference.particles.problem import Problem, step_for_circuit, step_for_spikes
from latentpop.inference.particles.setup import Setup, Start, guess
from latentpop.inference.particles.start import find_start
from latentpop.inference.problem.leaky_model import (
    Detail,
    default_model,
    default_step,
    default_traits,
    vary_inputs,
)
from latentpop.inference.problem.transform import Estimate
from latentpop.model.network import Network

_STEP = 0.001  # s, the longest for a model file
#: How coarsely the leaky model's cohorts are followed. They reach the units only through coupling.
_RESOLUTIONS = {"driven": 100.0, "full": 2.0}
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
        problem = setup.problem(
            transform.network, population, step, problem.resolution, transform.traits
        )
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


def _leaky_start(
    setup: Setup,
    population: np.ndarray,
    names: Sequence[str],
    step: float,
    detail: Detail,
    known: Mapping[str, float] | None = None,
) -> Start:
    """The leaky model, at the `known` values and at guesses for the rest."""
    recording = setup.recording
    network, guesses = default_model(
        recording, population, names, step, detail, setup.stimulus_times
    )
    traits = default_traits(recording.num_units)
    problem = setup.problem(network, population, step, _RESOLUTIONS[detail], traits)
    return Start(problem, guess(problem, {**guesses, **(known or {})}))


def search_leaky(
    setup: Setup, names: Sequence[str], random: np.random.Generator
) -> tuple[Problem, Optimum]:
    """Sort the units under the quicker model without coupling or spread, and then converge."""
    setup.progress("Finding a start", 0.0)
    step = default_step(setup.recording)
    population = membership.cluster(setup.recording, setup.labels, len(names), random)
    if setup.earlier is not None:
        problem = _leaky_start(setup, setup.earlier.population, names, step, "full").problem
        return problem, setup.converge(problem, setup.resume(problem), random)
    start = _leaky_start(setup, population, names, step, "driven")
    problem, values = start.problem, start.values()
    rates = problem.observations.population_rates(len(names))
    varied = vary_inputs(problem.transform.network, values, rates)
    guesses = [guess(problem, candidate) for candidate in (values, *varied)]
    best = guesses[problem.likelihoods(guesses, problem.sample(), 64, random).argmax()]
    simpler = _approach(setup, Start(problem, best), random)

    transform, reached = simpler.problem.transform, simpler.estimate
    problem, first, _ = _leaky_start(
        setup, transform.population, names, step, "full", simpler.values()
    )
    scatter = reached.point[transform.count :][
        np.isin(transform.scattered, problem.transform.scattered)
    ]
    first = Estimate(np.append(first.point[: problem.transform.count], scatter), reached.own)
    return problem, setup.converge(problem, first, random)
