"""The units' populations, from labels, a model file or the spikes, and how many there are."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from latentpop.inference import request
from latentpop.inference.gains import Gain, gain_of
from latentpop.inference.markov.stacking import unit_folds
from latentpop.inference.options import Options
from latentpop.inference.stimuli.times import StimulusTimes
from latentpop.inference.switching import membership
from latentpop.inference.switching.fitted import FittedSwitching
from latentpop.inference.switching.problem import Problem, build_problem
from latentpop.inference.switching.search import Search, plain_sharing, sharing_of
from latentpop.inference.switching.template import states_of, stimuli_of


class Sorting(NamedTuple):
    """A sorting is what the spikes say of the units' populations."""

    population: np.ndarray  # (units,)
    chances: np.ndarray  # (units, populations)
    comparison: pd.DataFrame | None  # of the numbers of populations, if none was given
    sharing: Gain | None  # of the units together over each alone, if no number was given
    is_shared: bool  # False if the choice was independent units


def _choose(gains: dict[int, np.ndarray], spikes: int) -> int:
    """Return the fewest populations that no more beat by a standard error and a useful margin."""
    margin = 0.005  # bits per spike and population, as any two fits differ by about that

    def beats(more: int, count: int) -> bool:
        lead = gain_of(gains[more] - gains[count], spikes)
        return more > count and lead.value > max(lead.error, margin * (more - count))

    return min(count for count in gains if not any(beats(more, count) for more in gains))


def _sort_units(
    problem: Problem,
    labels: np.ndarray,
    count: int | None,
    search: Search,
    random: np.random.Generator,
) -> Sorting:
    """Sort one population's units into `count`, or into as many as predict held-out spikes best."""
    widths = 3.0, 6.0, 12.0  # steps, over which the starts smooth; their states are pooled
    blocks = 24  # as in `gain_of`: long enough to be nearly independent, and enough for an error
    design, density = problem.design, problem.density(problem.training)
    starts = [
        search.full_start(f"sorting the units {number}", density, width, True, random)
        for number, width in enumerate(widths, 1)
    ]
    ends = search.run(*starts)
    hmms = [end.estimate.hmm(design) for end in ends]
    folds, segments = unit_folds(design.population, design.rates), problem.held_out_segments
    parts = np.array_split(np.arange(len(segments)), min(blocks, len(segments)))
    batches = [problem.trains.batch([segments[place] for place in part]) for part in parts]
    training = membership.profiles_of(hmms, problem.clock, problem.training, folds).total()
    held_out = membership.profiles_of(hmms, problem.clock, batches, folds)

    comparison, sharing, is_shared = None, None, True
    if count is None:
        most, gains = max(search.settings.most_populations, labels.max() + 1), {}
        for merged in reversed(list(membership.merges(training, labels))):
            if merged.max() < most:
                tried = membership.reassign(training, merged, labels)
                gains[merged.max() + 1] = membership.held_out_gains(training, held_out, tried)
        spikes = round(held_out.spikes.sum())
        best = max(ends, key=lambda end: end.history[-1]).estimate
        (plain,) = search.run(search.plain_start("shared activity", density, random))
        sharing = sharing_of(problem, [best, plain.estimate], search.settings)
        is_shared = bool((sharing and sharing.shows_sharing) or plain_sharing(problem))
        count = _choose(gains, spikes) if is_shared else min(gains)
        rows = [(0, 0.0, 0.0), *((k, *gain_of(gain, spikes)[:2]) for k, gain in gains.items())]
        comparison = pd.DataFrame(rows, columns=["populations", "bits_per_spike", "standard_error"])
        comparison["chosen"] = comparison["populations"] == count * is_shared
    both = membership.Profiles(*np.add(training, held_out.total()))
    merged = next(one for one in membership.merges(both, labels) if one.max() + 1 == count)
    population = membership.reassign(both, merged, labels)
    chances = membership.probabilities(both, population, labels)
    return Sorting(population, chances, comparison, sharing, is_shared)


def assign_units(
    options: Options, start: FittedSwitching | None, search: Search, random: np.random.Generator
) -> tuple[Problem, list[str], Sorting | None]:
    """Return the problem, its populations' names, and a sorting unless the labels said it all."""
    recording, network, units = options.recording, options.network, options.recording.num_units
    times = StimulusTimes.from_tables(options.stimuli, recording)
    of_recording = partial(build_problem, recording, stimulus_times=times, settings=search.settings)
    build = partial(of_recording, min_rate=options.min_rate)
    if start is not None:
        model, design = start.model, start.design
        problem = build(design.population, step=design.step, stimuli=stimuli_of(model))
        return replace(problem, design=design), list(model.populations), None

    stated, sorting = request.stated_names(recording), None
    if network is not None:
        names = list(network.populations)
        build = partial(build, states=states_of(network), stimuli=stimuli_of(network))
        count: int | None = len(names)
    else:
        count = None if options.is_auto else request.check_count(options.populations, recording)
    if count == 1:
        names = names if network else _default_names(stated * (len(stated) == 1), 1)
        return build(np.zeros(units, np.int64)), names, None

    population = labels = request.label_indices(recording, stated)
    if count is None or labels.min() < 0:
        # Each population may be up or down in any state, so many units get many states: up to 48,
        # with 100 spikes for each.
        states = int(np.clip(min(16 * (1 + units // 24), recording.num_spikes // 100), 2, 48))
        together = of_recording(np.zeros(units, np.int64), states=states)
        sorting = _sort_units(together, labels, count, search, random)
        population, count = sorting.population, sorting.chances.shape[1]
        if not sorting.is_shared:
            build = partial(build, states=1)
    if network is None:
        return build(population), _default_names(stated, count), sorting
    # The labelled populations come first so far, and the model has an order of its own.
    places = np.array([names.index(name) for name in dict.fromkeys([*stated, *names])])
    sorting = sorting and sorting._replace(chances=sorting.chances[:, places.argsort()])
    return build(places[population]), names, sorting


def _default_names(labels: Sequence[str], count: int) -> list[str]:
    """Return the user's labels, and then P1, P2... for as many populations as are still wanted."""
    spare = (f"P{number}" for number in range(1, 2 * count + 1))
    return [*labels, *(name for name in spare if name not in labels)][:count]
