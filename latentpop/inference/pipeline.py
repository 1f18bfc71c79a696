"""A fit of the default model from end to end, stage by stage."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from latentpop.checks import whole
from latentpop.errors import InputError
from latentpop.inference import notes, request
from latentpop.inference.defaults import default_names
from latentpop.inference.exact import template
from latentpop.inference.exact.density import Density, Estimate
from latentpop.inference.exact.fitted import Fitted, infer_activity
from latentpop.inference.exact.latency import estimate_latencies
from latentpop.inference.exact.likelihood import HMM
from latentpop.inference.exact.problem import Problem, build_problem, first_ages, unit_folds
from latentpop.inference.exact.stacking import fit_correction
from latentpop.inference.exact.threads import on_all_cores
from latentpop.inference.journal import Journal
from latentpop.inference.optimize import search as stages
from latentpop.inference.optimize.search import Comparisons, Search
from latentpop.inference.options import Earlier, Order
from latentpop.inference.populations.number import Sorting, sort_units
from latentpop.inference.posterior.model import fit_guide
from latentpop.inference.problem import Progress
from latentpop.inference.result import Result
from latentpop.inference.results import record, remarks
from latentpop.inference.timetable import Timetable

#: Iterations of the final fit, unless the user gives a number.
MAX_ITERATIONS = 600
#: Starts, for each restart that is asked for.
_STARTS = 2


class _Prepared(NamedTuple):
    """All that comes before the final fit."""

    problem: Problem
    names: list[str]
    sorting: Sorting | None  # unless the labels said it all
    estimate: Estimate
    comparisons: Comparisons
    simple: list[HMM]  # the activity also draws on these and the next
    alternatives: list[HMM]


def check_order(order: Order, max_iterations: int | None, earlier: Any) -> Order:
    """Refuse what this method cannot do, before any long work. `earlier` is a fit to start from."""
    recording, network = order.recording, order.network
    if order.is_auto:
        request.check_comparable(recording, order.priors)
    elif network is None:
        request.check_count(order.populations, recording)
    elif order.priors:
        raise InputError(
            "A model with [switching] or recovery takes no priors. Narrow its ranges instead."
        )
    else:
        template.check_template(network, request.labels_for_model(recording, network))
        request.check_timetable(Timetable.from_tables(order.stimuli, recording), network)
    request.check_default_size(recording)
    if max_iterations is not None:
        order = order._replace(max_iterations=whole(max_iterations, "max_iterations", 1))
    if earlier is None:
        return order
    if (
        not isinstance(earlier, Result)
        or not isinstance(earlier._ensemble, Fitted)
        or not earlier.is_default
    ):
        raise InputError(
            "start must be a fit of the default model from this release, or its folder."
        )
    count = len(earlier.model.populations)
    if network is not None or order.populations not in (None, count):
        raise InputError(
            f"start brings its own model, of {count} population(s). Leave out the network or populations."
        )
    if list(map(str, earlier.recording.unit_ids)) != list(map(str, recording.unit_ids)):
        raise InputError(
            f"start was fitted to the units {notes.listed(earlier.recording.unit_ids)}, but these "
            f"are {notes.listed(recording.unit_ids)}. Give the same units in the same order."
        )
    if set(order.stimuli) != set(earlier.stimuli):
        raise InputError(
            f"start was fitted with the stimuli {list(earlier.stimuli)}, but these are "
            f"{list(order.stimuli)}. Give the same ones."
        )
    request.check_timetable(Timetable.from_tables(order.stimuli, recording), earlier.model)
    return order._replace(start=Earlier(earlier.model, earlier._ensemble))


def _assign(
    order: Order, timetable: Timetable, search: Search, random: np.random.Generator
) -> tuple[list[str], np.ndarray, Sorting | None]:
    """The populations' names, and each unit's place among them."""
    recording, stated = order.recording, request.stated_names(order.recording)
    count = None if order.is_auto else request.check_count(order.populations, recording)
    if count == 1:
        return (
            default_names(stated * (len(stated) == 1), 1),
            np.zeros(recording.num_units, np.int64),
            None,
        )
    labels = request.label_indices(recording, stated)
    if count is not None and labels.min() >= 0:
        return stated, labels, None
    sorting = sort_units(recording, labels, count, timetable, search, random)
    return default_names(stated, sorting.chances.shape[1]), sorting.population, sorting


def _prepare(
    order: Order, timetable: Timetable, search: Search, random: np.random.Generator
) -> _Prepared:
    build = partial(build_problem, order.recording, timetable=timetable, min_rate=order.min_rate)
    earlier, sorting = order.start and order.start.fitted, None
    if earlier:
        names, design = list(order.start.model.populations), earlier.design
        problem = build(
            design.population, step=design.step, stimuli=template.stimuli_of(order.start.model)
        )
        problem = problem.with_design(design)
    else:
        if order.network is None:
            names, population, sorting = _assign(order, timetable, search, random)
            is_shared = (
                sorting is None or sorting.comparison is None or not sorting.comparison["chosen"][0]
            )
            problem = build(population, states=None if is_shared else 1)
        else:
            names, (population, sorting) = (
                list(order.network.populations),
                _match(order, timetable, search, random),
            )
            stimuli, states = template.stimuli_of(order.network), template.states_of(order.network)
            problem = build(population, states=states, stimuli=stimuli)

    simple = stages.simple_models(search, problem, random)
    best, second, *_ = stages.full_starts(search, problem, _STARTS * order.restarts, random)
    (poisson, _, coupled), comparisons = stages.compare_models(search, problem, best)
    others = stages.alternatives(search, problem, poisson, second)
    if sorting is not None and sorting.comparison is not None:
        comparisons = comparisons._replace(sharing=sorting.sharing)
    return _Prepared(
        problem,
        names,
        sorting,
        earlier.estimate if earlier else coupled,
        comparisons,
        simple,
        others,
    )


def _match(
    order: Order, timetable: Timetable, search: Search, random: np.random.Generator
) -> tuple[np.ndarray, Sorting | None]:
    """Each unit's place among the populations of a model file."""
    assert order.network is not None
    labels, count = (
        request.labels_for_model(order.recording, order.network),
        len(order.network.populations),
    )
    if count == 1 or labels.min() >= 0:
        return np.maximum(labels, 0), None
    stated = np.unique(labels[labels >= 0])
    places = np.append(stated, np.setdiff1d(np.arange(count), stated))
    packed = np.where(labels < 0, -1, np.searchsorted(stated, labels))
    sorting = sort_units(order.recording, packed, count, timetable, search, random)
    return places[sorting.population], sorting._replace(
        chances=sorting.chances[:, places.argsort()]
    )


def _levels(
    density: Density, estimate: Estimate, rates: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each population's mean rate (Hz), and its relative error from having so few units."""
    design = density.design
    units, mean = design.members.sum(0), rates @ design.members / design.members.sum(0)
    scatter = (design.rates / (design.rates @ design.members / units)[design.population] - 1) ** 2
    variance = scatter @ design.members / np.maximum(units - 1, 1) / units
    seconds = density.likelihood.seconds
    return np.maximum(mean, 0.5 / seconds / units) * record.hidden_share(
        density, estimate
    ), np.sqrt(variance)


def fit_default(
    order: Order, journal: Journal, random: np.random.Generator, progress: Progress
) -> tuple[dict[str, Any], list[str]]:
    """The fields of a `Result`, and those of its notes that deserve a warning."""
    recording, timetable = order.recording, Timetable.from_tables(order.stimuli, order.recording)
    search = Search(order.max_iterations or MAX_ITERATIONS, journal, progress)
    with on_all_cores():
        problem, names, sorting, estimate, comparisons, simple, others = _prepare(
            order, timetable, search, random
        )
        design, density = problem.design, problem.density(problem.everything)
        if order.network is None:
            final = search.run("final", density, estimate)
        else:
            density, final = template.fit_template(search, problem, order.network, estimate)
        estimate = final.estimate
        guide = fit_guide(density, estimate, random, partial(progress, "Finding the posterior"))

        progress("Leaving units out", 0.0)
        folds, hmms = (
            unit_folds(design.population, design.rates),
            (estimate.hmm(design), *others, *simple),
        )
        kinds = np.repeat([0, 1], [1 + len(others), len(simple)])
        latencies = estimate_latencies(simple[0], problem.clock, problem.sample, folds)
        correction, effects = fit_correction(problem, hmms, kinds, folds, random)
        described = record.describe(
            problem, density, estimate, guide, latencies, comparisons, names, order.network, random
        )

    pooled = design.rates @ design.members
    level, level_error = _levels(density, estimate, recording.rates)
    fitted = Fitted(
        values=described.values,
        hmms=hmms,
        kinds=kinds,
        clock=problem.clock,
        first_age=first_ages(recording),
        share=design.rates / pooled[design.population],
        pooled_rate=pooled,
        level=level,
        level_error=level_error,
        correction=correction,
        design=design,
        estimate=estimate,
        timetable=timetable,
    )
    units = {"unit": pd.Index(recording.unit_ids), "population": pd.Index(names)[design.population]}
    units |= described.unit_columns
    if sorting is not None and len(names) > 1:
        units["probability"] = sorting.chances[np.arange(recording.num_units), design.population]
        units |= {f"probability_{name}": sorting.chances[:, k] for k, name in enumerate(names)}
    gains = [
        ("adaptation", *comparisons.adaptation[:2]),
        ("recurrence", *comparisons.recurrence[:2]),
    ]
    fields: dict[str, Any] = {
        "recording": recording,
        "bin": order.bin,
        "activity": infer_activity(described.model, fitted, recording, order.bin, progress),
        "units": pd.DataFrame(units),
        **{
            key: getattr(described, key)
            for key in ("model", "parameters", "priors", "traits", "heterogeneity")
        },
        "comparison": sorting and sorting.comparison,
        "dynamics": pd.DataFrame(gains, columns=["term", "bits_per_spike", "standard_error"]),
        "correction": pd.DataFrame(effects).assign(population=names)[
            ["population", *effects[0]._fields]
        ],
        "history": search.history(),
        "converged": final.converged,
        "_ensemble": fitted,
        "is_default": order.network is None,
        "stimuli": order.stimuli,
    }
    cautions = [
        *remarks.on_convergence(final, search.max_iterations),
        *notes.on_units(recording, fields["units"], described.parameters),
    ]
    others_notes = [
        *remarks.on_traits(described.traits),
        *remarks.on_correction(fields["correction"]),
        *(remarks.on_dynamics(comparisons) if design.states > 1 else ()),
        *notes.on_parameters(described.parameters),
        *notes.on_assumptions(recording, described.model, is_default=order.network is None),
        *remarks.on_sampling(problem),
        *notes.on_stimuli(order.stimuli, is_default=order.network is None),
    ]
    verdict, is_found = notes.on_sharing(
        recording,
        comparisons.sharing,
        fields["comparison"],
        has_stimuli=bool(order.stimuli),
        is_held_out=True,
    )
    (others_notes if is_found else cautions).insert(0, verdict)
    return {**fields, "notes": (*cautions, *others_notes)}, cautions
