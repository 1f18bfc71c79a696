"""From a recording to the posterior's mode, with a model file or without."""

from collections.abc import Mapping, Sequence

import numpy as np

from latentpop.inference.optimize.em import PATIENCE, Outcome, climb, has_ridge, settle
from latentpop.inference.particles import membership
from latentpop.inference.particles.filter import lost_margin
from latentpop.inference.particles.problem import (
    Estimate,
    Problem,
    step_for_circuit,
    step_for_spikes,
)
from latentpop.inference.particles.setup import Setup, Start, guess
from latentpop.inference.particles.start import find_start
from latentpop.inference.particles.survey import MOST_UNKNOWNS, is_rough, settle_at_peak, survey
from latentpop.inference.posterior.quadratic import FEWEST_VISITS
from latentpop.inference.problem.leaky_model import (
    Detail,
    default_model,
    default_step,
    default_traits,
    vary_inputs,
)
from latentpop.model.network import Network
from latentpop.support.progress import Progress

_STEP = 0.001  # s, the longest for a model file
#: How coarsely EM follows the default model's cohorts, which reach the units only through coupling.
_RESOLUTIONS = {"driven": 100.0, "full": 2.0}
_REASSIGNMENTS = 3


def _climb_and_reassign(
    setup: Setup, start: Start, random: np.random.Generator, progress: Progress
) -> Start:
    """Climb, move unlabelled units to their likeliest populations, and climb again if any moved."""
    problem, estimate = start.problem, setup.vary(start.estimate, random)
    labels, step = setup.labels, problem.observations.step
    for turn in range(_REASSIGNMENTS + 1):
        estimate, space = climb(problem, estimate, random, progress), problem.space
        if turn == _REASSIGNMENTS or (labels >= 0).all() or len(space.network.populations) == 1:
            break
        chances = membership.probabilities(problem, estimate, labels, random)
        population = membership.reassign(space.population, labels, chances)
        if (population == space.population).all():
            break
        values = Start(problem, estimate).values()
        problem = setup.problem(space.network, population, step, problem.resolution, space.traits)
        estimate = guess(problem, values)
    return Start(problem, estimate)


def search_model(
    setup: Setup, network: Network, random: np.random.Generator, progress: Progress
) -> tuple[Problem, Outcome]:
    """Fit to smoothed spikes, climb from there with twice the final step, and settle."""
    progress("Finding a start", 0.0)
    recording, labels, count = setup.recording, setup.labels, len(network.populations)
    population = membership.cluster(recording, labels, count, random)
    rough = setup.problem(network, population, _STEP)
    middle, unknowns = rough.space.circuit(rough.space.middle()), rough.space.count
    step = step_for_circuit(middle, rough.observations.population_rates(count), _STEP)
    step = step_for_spikes(recording, step, float(middle.refractory.min()))
    has_few = 0 < unknowns <= MOST_UNKNOWNS

    def begin(population: np.ndarray, quick: bool) -> tuple[Start, float]:
        problem = setup.problem(network, population, step if has_few else 2 * step)
        estimate, likelihood = find_start(problem, guess(problem), random, quick)
        return Start(problem, estimate), likelihood

    if (labels < 0).any():
        population = membership.match_clusters(
            population, labels, count, lambda candidate: begin(candidate, True)[1]
        )
    problem, estimate = begin(population, False)[0]
    if has_few and is_rough(problem, estimate, random):
        peak = survey(problem, estimate, random, progress)
        if outcome := settle_at_peak(problem, peak, random):
            return problem, outcome
        estimate = peak.estimate
    start = _climb_and_reassign(setup, Start(problem, estimate), random, progress)
    problem = setup.problem(network, start.problem.space.population, step)
    # On a ridge the posterior replaces the sites of a few batches, so these may be coarse.
    is_replaced = has_ridge(problem.space) and len(problem.batches) <= FEWEST_VISITS
    return problem, settle(
        start.problem if is_replaced else problem, start.estimate, random, progress
    )


def default_start(
    setup: Setup,
    population: np.ndarray,
    names: Sequence[str],
    step: float,
    detail: Detail,
    known: Mapping[str, float] | None = None,
) -> Start:
    """The default model, at the `known` values and at guesses for the rest."""
    recording = setup.recording
    network, guesses = default_model(recording, population, names, step, detail, setup.timetable)
    traits = default_traits(recording.num_units)
    problem = setup.problem(network, population, step, _RESOLUTIONS[detail], traits)
    return Start(problem, guess(problem, {**guesses, **(known or {})}))


def driven_start(
    setup: Setup, names: Sequence[str], step: float, random: np.random.Generator, progress: Progress
) -> Start:
    """Sort the units under the model without coupling or spread, which is much the quicker."""
    population = membership.cluster(setup.recording, setup.labels, len(names), random)
    start = default_start(setup, population, names, step, "driven")
    problem, values = start.problem, start.values()
    rates = problem.observations.population_rates(len(names))
    varied = vary_inputs(problem.space.network, values, rates)
    guesses = [guess(problem, candidate) for candidate in (values, *varied)]
    best = guesses[problem.likelihoods(guesses, problem.sample(), 64, random).argmax()]
    start = _climb_and_reassign(setup, Start(problem, best), random, progress)
    return _lift_ceilings(start, random, progress)


def _lift_ceilings(start: Start, random: np.random.Generator, progress: Progress) -> Start:
    """Climb again from a higher ceiling, if that alone is clearly likelier.

    Few particles reach the top of a large burst, so the slopes hardly show that it is cut off.
    """
    problem, estimate = start
    is_ceiling = np.zeros(len(estimate.point), bool)
    is_ceiling[: problem.space.count] = [name.endswith(".ceiling") for name in problem.space.names]
    candidates = [
        estimate._replace(point=estimate.point + is_ceiling * lift * (1 - estimate.point))
        for lift in (0, 0.3, 0.6, 0.9)
    ]
    segments = problem.sample()
    likelihoods = problem.likelihoods(candidates, segments, 64, random)
    margin = lost_margin(sum(segment.count_spikes() for segment in segments))
    if likelihoods.max() < likelihoods[0] + margin:
        return start
    return Start(problem, climb(problem, candidates[likelihoods.argmax()], random, progress))


def search_defaults(
    setup: Setup,
    names: Sequence[str],
    random: np.random.Generator,
    progress: Progress,
) -> tuple[Problem, Outcome]:
    """Climb the default model, from a fit without coupling or spread, and settle."""
    step = default_step(setup.recording)
    simpler = driven_start(setup, names, step, random, progress)
    space, reached = simpler.problem.space, simpler.estimate
    problem, first = default_start(setup, space.population, names, step, "full", simpler.values())
    scatter = reached.point[space.count :][np.isin(space.scattered, problem.space.scattered)]
    first = Estimate(np.append(first.point[: problem.space.count], scatter), reached.own)
    # With several populations an E-step is dear, and the weakest directions matter least.
    patience = PATIENCE if len(names) == 1 else PATIENCE // 2
    return problem, settle(
        problem, climb(problem, first, random, progress), random, progress, patience
    )
