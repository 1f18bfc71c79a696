"""From a recording to the posterior's mode, with a model file or without."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from torch.distributions import Distribution

from latentpop.inference import membership
from latentpop.inference.comparison import Gain, gain_of, sharing, split, window_likelihoods
from latentpop.inference.defaults import Detail, default_model, default_names
from latentpop.inference.em import PATIENCE, Outcome, climb, settle
from latentpop.inference.problem import (
    Estimate,
    Problem,
    Progress,
    step_for_circuit,
    step_for_spikes,
)
from latentpop.inference.sites import estimate_of
from latentpop.inference.space import Space
from latentpop.inference.start import find_start, first_offsets
from latentpop.inference.survey import MOST_UNKNOWNS, is_rough, settle_at_peak, survey
from latentpop.model.network import Network
from latentpop.recording import Recording

Priors = Mapping[str, Distribution]
#: The longest step (s) for a model file, and for the default model, whose coupling is weak.
_STEP, _DEFAULT_STEP = 0.001, 0.002
#: How coarsely EM follows the default model's cohorts, which reach the units only through coupling.
_RESOLUTIONS = {"independent": 100.0, "driven": 100.0, "full": 2.0}
_REASSIGNMENTS, _MOST_POPULATIONS = 3, 8
#: One more population must gain this many bits per spike, since two fits differ by about as much.
_WORTHWHILE = 0.01


class Start(NamedTuple):
    problem: Problem
    estimate: Estimate


def _guess(problem: Problem, values: Mapping[str, float] | None = None) -> Estimate:
    space = problem.space
    if values is None:
        return Estimate(space.middle(), first_offsets(problem))
    point = space.point(np.array([values[name] for name in space.names]))
    return Estimate(point, first_offsets(problem))


def _values(start: Start) -> dict[str, float]:
    return start.problem.space.named_values(start.estimate.point)


def _climb_and_reassign(
    start: Start,
    recording: Recording,
    labels: np.ndarray,
    random: np.random.Generator,
    progress: Progress,
) -> Start:
    """Climb, move unlabelled units to their likeliest populations, and climb again if any moved."""
    problem, estimate = start
    for turn in range(_REASSIGNMENTS + 1):
        estimate, space = climb(problem, estimate, random, progress), problem.space
        if turn == _REASSIGNMENTS or (labels >= 0).all() or len(space.network.populations) == 1:
            break
        chances = membership.probabilities(problem, estimate, labels, random)
        population = membership.reassign(space.population, labels, chances)
        if (population == space.population).all():
            break
        values = _values(Start(problem, estimate))
        moved = Space(space.network, population, space.priors)
        problem = Problem.build(moved, recording, problem.observations.step, problem.resolution)
        estimate = _guess(problem, values)
    return Start(problem, estimate)


def search_model(
    recording: Recording,
    network: Network,
    labels: np.ndarray,
    priors: Priors,
    random: np.random.Generator,
    progress: Progress,
) -> tuple[Problem, Outcome]:
    """Fit to smoothed spikes, climb from there with twice the final step, and settle."""
    progress("Finding a start", 0.0)
    count = len(network.populations)
    population = membership.cluster(recording, labels, count, random)
    space = Space(network, population, priors)
    rates = Problem.build(space, recording, _STEP).observations.population_rates(count)
    middle = space.circuit(space.middle())
    step = step_for_circuit(middle, rates, _STEP)
    step = step_for_spikes(recording, step, float(middle.refractory.min()))
    has_few = 0 < space.count <= MOST_UNKNOWNS

    def begin(population: np.ndarray, quick: bool) -> tuple[Start, float]:
        space = Space(network, population, priors)
        problem = Problem.build(space, recording, step if has_few else 2 * step)
        estimate, likelihood = find_start(problem, _guess(problem), random, quick)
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
    start = _climb_and_reassign(Start(problem, estimate), recording, labels, random, progress)
    problem = Problem.build(start.problem.space, recording, step)
    return problem, settle(problem, start.estimate, random, progress)


def _default_start(
    recording: Recording,
    population: np.ndarray,
    names: Sequence[str],
    step: float,
    detail: Detail,
    known: Mapping[str, float] | None = None,
    priors: Priors | None = None,
) -> Start:
    network, guess = default_model(recording, population, names, step, detail)
    problem = Problem.build(
        Space(network, population, priors), recording, step, _RESOLUTIONS[detail]
    )
    return Start(problem, _guess(problem, {**guess, **(known or {})}))


def _driven_start(
    recording: Recording,
    labels: np.ndarray,
    names: Sequence[str],
    step: float,
    random: np.random.Generator,
    progress: Progress,
) -> Start:
    """Sort the units under the model without coupling or spread, which is much the quicker."""
    population = membership.cluster(recording, labels, len(names), random)
    start = _default_start(recording, population, names, step, "driven")
    return _climb_and_reassign(start, recording, labels, random, progress)


def search_defaults(
    recording: Recording,
    labels: np.ndarray,
    names: Sequence[str],
    priors: Priors,
    random: np.random.Generator,
    progress: Progress,
    simpler: Start | None = None,
) -> tuple[Problem, Outcome]:
    """Climb the default model, from a `simpler` fit if there is one, and settle."""
    step = step_for_spikes(recording, _DEFAULT_STEP)
    simpler = simpler or _driven_start(recording, labels, names, step, random, progress)
    space = simpler.problem.space
    detail: Detail = "full" if "shared_inputs" in space.network.to_dict() else "independent"
    names = space.network.populations
    problem, guess = _default_start(
        recording, space.population, names, step, detail, _values(simpler), priors
    )
    guess = guess._replace(own=simpler.estimate.own)
    # With several populations an E-step is dear, and the weakest directions matter least.
    patience = PATIENCE if len(names) == 1 else PATIENCE // 2
    return problem, settle(
        problem, climb(problem, guess, random, progress), random, progress, patience
    )


def compare_counts(
    recording: Recording,
    labels: np.ndarray,
    stated: Sequence[str],
    random: np.random.Generator,
    progress: Progress,
) -> tuple[Start, pd.DataFrame, Gain]:
    """Add populations until one more no longer predicts held-out spikes clearly better.

    Returns the chosen fit, the table of all that were tried, and the held-out sharing of the best
    one with an input. Without clear sharing, the choice is the model of independent units.
    """
    step = step_for_spikes(recording, _DEFAULT_STEP)
    training, test = split(recording)
    fewest = max(len(stated), 1)
    most = min(len(stated) + int((labels < 0).sum()), max(_MOST_POPULATIONS, fewest))

    def try_count(count: int) -> tuple[Start, Problem, np.ndarray]:
        def report(stage: str, share: float) -> None:
            progress(f"Trying {count} population{'s' * (count != 1)}: {stage.lower()}", share)

        names = default_names(stated, max(count, fewest))
        if count:
            problem, estimate = _driven_start(training, labels, names, step, random, report)
        else:
            population = membership.cluster(training, labels, fewest, random)
            problem, estimate = _default_start(training, population, names, step, "independent")
            estimate = climb(problem, estimate, random, report)
        estimate = estimate_of(settle(problem, estimate, random, report, patience=0).site)
        held_out = Problem.build(problem.space, test, step, problem.resolution)
        everyone = [np.arange(test.num_units)]
        (windows,) = window_likelihoods(
            held_out, estimate, everyone, held_out.observations.segments, random
        )
        return Start(problem, estimate), held_out, windows

    tried = {count: try_count(count) for count in (0, fewest)}
    spikes, best = tried[0][1].observations.count_spikes(), fewest
    for count in range(fewest + 1, most + 1):
        tried[count] = try_count(count)
        gain = gain_of(tried[count][2] - tried[best][2], spikes)
        # The one-standard-error rule: prefer fewer populations if they score about as well.
        margin = gain_of(tried[count][2] - tried[0][2], spikes).error
        if not gain.is_clear or gain.value < max(margin, _WORTHWHILE):
            break
        best = count

    start, held_out, windows = tried[best]
    shared = sharing(held_out, start.estimate, held_out.observations.segments, random)
    chosen = best if shared.is_clear and (windows - tried[0][2]).sum() > 0 else 0
    gains = [gain_of(row[2] - tried[0][2], spikes) for row in tried.values()]
    table = pd.DataFrame(
        {
            "populations": list(tried),
            "bits_per_spike": [gain.value for gain in gains],
            "standard_error": [gain.error for gain in gains],
            "chosen": [count == chosen for count in tried],
        }
    )
    return tried[chosen][0], table, shared
