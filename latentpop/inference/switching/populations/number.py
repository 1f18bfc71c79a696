"""The units' populations for a default fit, and how many the spikes support."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from latentpop.inference.gains import Gain, gain_of
from latentpop.inference.markov.segments import Batch, Segment
from latentpop.inference.markov.stacking import unit_folds
from latentpop.inference.stimuli.times import StimulusTimes
from latentpop.inference.switching.populations import membership
from latentpop.inference.switching.populations.profiles import Profiles, profiles_of
from latentpop.inference.switching.problem import Problem, build_problem
from latentpop.inference.switching.search import (
    Search,
    from_start,
    plain_sharing,
    plain_start,
    sharing_of,
)
from latentpop.recording import Recording

#: Each needs states and several units of its own, which few recordings have for more.
MOST_POPULATIONS = 20
#: The widths (steps) of the starts whose states are pooled, and the most states in each.
_WIDTHS, _MOST_STATES = (3.0, 6.0, 12.0), 48
#: More populations must gain this many bits per spike each, as any two fits differ by about that.
_WORTHWHILE = 0.005
#: As in `gain_of`: long enough to be nearly independent, and enough for a standard error.
_STRETCHES = 24


class Sorting(NamedTuple):
    population: np.ndarray  # (units,)
    chances: np.ndarray  # (units, populations)
    comparison: pd.DataFrame | None  # of the numbers of populations, if none was given
    sharing: Gain | None  # likewise
    is_shared: bool  # False if the choice was independent units


def _stretches(problem: Problem) -> list[Batch]:
    """The held-out pieces in enough batches to give an error."""
    spans = [
        Segment(trial, first, first + steps)
        for batch in problem.held_out
        for trial, first, steps in zip(batch.trials, batch.firsts, np.diff(batch.rows), strict=True)
    ]
    parts = np.array_split(np.arange(len(spans)), min(_STRETCHES, len(spans)))
    return [problem.trains.batch([spans[place] for place in part]) for part in parts]


def _choose(gains: dict[int, np.ndarray], spikes: int) -> int:
    """The fewest populations that no more beat by a standard error and a useful margin."""

    def is_beaten(count: int) -> bool:
        leads = {
            more: gain_of(gains[more] - gains[count], spikes) for more in gains if more > count
        }
        return any(
            lead.value > max(lead.error, _WORTHWHILE * (more - count))
            for more, lead in leads.items()
        )

    return next(count for count in sorted(gains) if not is_beaten(count))


def sort_units(
    recording: Recording,
    labels: np.ndarray,
    count: int | None,
    stimulus_times: StimulusTimes,
    search: Search,
    random: np.random.Generator,
) -> Sorting:
    """Into `count` populations, or into as many as predict held-out spikes best."""
    units = recording.num_units
    problem = build_problem(recording, np.zeros(units, np.int64), stimulus_times)
    # Each population may be up or down in any state, so many units get many states.
    states = int(np.clip(min(16 * (1 + units // 24), recording.num_spikes // 100), 2, _MOST_STATES))
    problem = problem.with_design(replace(problem.design, states=states))
    design, density = problem.design, problem.density(problem.training)
    ends = [
        from_start(search, f"sorting the units {turn}", density, width, True, random)
        for turn, width in enumerate(_WIDTHS, 1)
    ]
    hmms, folds = (
        [end.estimate.hmm(design) for end in ends],
        unit_folds(design.population, design.rates),
    )
    training = profiles_of(hmms, problem.clock, problem.training, folds).total()
    held_out = profiles_of(hmms, problem.clock, _stretches(problem), folds)
    both = Profiles(*np.add(training, held_out.total()))

    def partitions(profiles: Profiles, most: int) -> dict[int, np.ndarray]:
        return {
            k: one for one in membership.merges(profiles, labels) if (k := one.max() + 1) <= most
        }

    comparison, sharing, is_shared = None, None, True
    if count is None:
        tried = partitions(training, max(MOST_POPULATIONS, labels.max() + 1))
        gains = {
            k: membership.held_out_gains(
                training, held_out, membership.reassign(training, one, labels)
            )
            for k, one in sorted(tried.items())
        }
        spikes = round(held_out.spikes.sum())
        count = _choose(gains, spikes)
        best = max(ends, key=lambda end: end.history[-1]).estimate
        sharing = sharing_of(
            problem, [best, plain_start(search, "shared activity", density, random)]
        )
        is_shared = bool((sharing and sharing.shows_sharing) or plain_sharing(problem))
        rows = [(0, 0.0, 0.0), *((k, *gain_of(gain, spikes)[:2]) for k, gain in gains.items())]
        comparison = pd.DataFrame(rows, columns=["populations", "bits_per_spike", "standard_error"])
        comparison["chosen"] = comparison["populations"] == count * is_shared
        count = count if is_shared else min(gains)
    population = membership.reassign(both, partitions(both, count)[count], labels)
    return Sorting(
        population,
        membership.probabilities(both, population, labels),
        comparison,
        sharing,
        is_shared,
    )
