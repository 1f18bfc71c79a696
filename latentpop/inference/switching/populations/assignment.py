"""The problem of a default fit: its populations, from labels, a model file or the spikes."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from latentpop.inference import request
from latentpop.inference.options import Options
from latentpop.inference.stimuli.times import StimulusTimes
from latentpop.inference.switching import template
from latentpop.inference.switching.fitted import FittedSwitching
from latentpop.inference.switching.populations.number import Sorting, sort_units
from latentpop.inference.switching.problem import Problem, build_problem
from latentpop.inference.switching.search import Search


class Assignment(NamedTuple):
    problem: Problem
    names: list[str]  # of the populations
    sorting: Sorting | None = None  # unless the labels said it all


def assign_units(
    options: Options, start: FittedSwitching | None, search: Search, random: np.random.Generator
) -> Assignment:
    recording, network = options.recording, options.network
    stimulus_times = StimulusTimes.from_tables(options.stimuli, recording)
    build = partial(
        build_problem, recording, stimulus_times=stimulus_times, min_rate=options.min_rate
    )
    if start is not None:
        model, design = start.model, start.design
        problem = build(design.population, step=design.step, stimuli=template.stimuli_of(model))
        return Assignment(problem.with_design(design), list(model.populations))

    stated, sorting = request.stated_names(recording), None
    if network is not None:
        names = list(network.populations)
        build = partial(
            build, states=template.states_of(network), stimuli=template.stimuli_of(network)
        )
        count: int | None = len(names)
    else:
        count = None if options.is_auto else request.check_count(options.populations, recording)
    if count == 1:
        names = names if network else default_names(stated * (len(stated) == 1), 1)
        return Assignment(build(np.zeros(recording.num_units, np.int64)), names)

    population = labels = request.label_indices(recording, stated)
    if count is None or labels.min() < 0:
        sorting = sort_units(recording, labels, count, stimulus_times, search, random)
        population, count = sorting.population, sorting.chances.shape[1]
        if not sorting.is_shared:
            build = partial(build, states=1)
    if network is None:
        return Assignment(build(population), default_names(stated, count), sorting)
    # The labelled populations come first so far, and the model has an order of its own.
    places = np.array([names.index(name) for name in dict.fromkeys([*stated, *names])])
    sorting = sorting and sorting._replace(chances=sorting.chances[:, places.argsort()])
    return Assignment(build(places[population]), names, sorting)


def default_names(labels: Sequence[str], count: int) -> list[str]:
    """The user's labels, then P1, P2... for as many populations as are still wanted."""
    spare = (f"P{number}" for number in range(1, 2 * count + 1))
    return [*labels, *(name for name in spare if name not in labels)][:count]
