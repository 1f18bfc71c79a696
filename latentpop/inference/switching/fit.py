"""The default fit, stage by stage."""

from dataclasses import replace
from functools import partial

import numpy as np

from latentpop.datasets.collection import tables
from latentpop.errors import InputError
from latentpop.inference import request
from latentpop.inference.admission import check_same_data
from latentpop.inference.checkpoint import Checkpoint
from latentpop.inference.markov.activity import infer_activity
from latentpop.inference.markov.stacking import fit_correction, unit_folds
from latentpop.inference.options import DefaultFit, Options
from latentpop.inference.stimuli.times import StimulusTimes
from latentpop.inference.switching import description as circuit
from latentpop.inference.switching import notes as remarks
from latentpop.inference.switching import template
from latentpop.inference.switching.fitted import Fitted, assemble_fitted
from latentpop.inference.switching.latency import estimate_latencies
from latentpop.inference.switching.populations.assignment import assign_units
from latentpop.inference.switching.posterior import fit_guide
from latentpop.inference.switching.search import Search, explore
from latentpop.results.record import Result
from latentpop.support.progress import Progress
from latentpop.support.threads import on_all_cores

#: Iterations of the final fit, unless the user gives a number. It guards against a fit that drifts.
MAX_ITERATIONS = 600
#: Starts for each restart that is asked for: one keeps the units apart, and one pools them.
_STARTS = 2


@on_all_cores()
def fit_exact(
    options: Options, checkpoint: Checkpoint, random: np.random.Generator, progress: Progress
) -> Result:
    """The default model, or a network of its form, by forward-backward."""
    recording, network, start = options.recording, options.network, options.start
    search = Search(options.max_iterations or MAX_ITERATIONS, checkpoint, progress)
    problem, names, sorting = assign_units(options, search, random)
    estimate, comparisons, rich, simple = explore(
        search, problem, _STARTS * options.restarts, random
    )

    design, density = problem.design, problem.density(problem.everything)
    if network is not None:
        density, final = template.fit_template(search, problem, network, estimate)
    else:
        estimate = start.fitted.estimate if isinstance(start, DefaultFit) else estimate
        final = search.run("final", density, estimate)
    estimate = final.estimate
    guide = fit_guide(density, estimate, random, partial(progress, "Finding the posterior"))

    progress("Leaving units out", 0.0)
    folds = unit_folds(design.population, design.rates)
    hmms = (estimate.hmm(design), *rich, *simple)
    kinds = np.repeat([0, 1], [1 + len(rich), len(simple)])
    correction, effects = fit_correction(
        problem.everything, problem.clock, design.rates, hmms, kinds, folds, random
    )
    latencies = estimate_latencies(simple[0], problem.clock, problem.sample, folds)

    progress("Describing the circuit", 0.0)
    found = circuit.describe(
        problem, density, estimate, guide, latencies, comparisons, names, network, random
    )
    ensemble = assemble_fitted(problem, estimate, found.values, hmms, kinds, correction)
    result = Result(
        recording=recording,
        model=found.model,
        bin=options.bin,
        activity=infer_activity(found.model, ensemble, recording, options.bin, progress),
        parameters=found.parameters,
        units=tables.unit_table(problem, names, found.unit_columns, sorting),
        heterogeneity=found.heterogeneity,
        comparison=sorting.comparison if sorting else None,
        converged=final.converged,
        notes=(),
        _ensemble=ensemble,
        is_default=network is None,
        stimuli=options.stimuli,
        priors=found.priors,
        traits=found.traits,
        dynamics=tables.dynamics_table(comparisons) if design.states > 1 else None,
        correction=tables.correction_table(names, effects),
        history=tables.history_table(search.runs),
    )
    if sorting is not None and sorting.sharing is not None:
        comparisons = comparisons._replace(sharing=sorting.sharing)
    said = remarks.notes_on(result, problem, final, comparisons, search.max_iterations)
    return replace(result, notes=tuple(said))


def admit_exact(options: Options, earlier: Result | None) -> Options:
    """Refuse what forward-backward cannot do."""
    recording, network = options.recording, options.network
    if options.method:
        raise InputError(
            f"method={options.method!r} covers neither [switching] nor recovery. Leave the method "
            "out, and the model is fitted by its exact likelihood."
        )
    if options.is_auto:
        request.check_comparable(recording)
    elif network is None:
        request.check_count(options.populations, recording)
    elif options.priors:
        raise InputError(
            "A model with [switching] or recovery takes no priors. Narrow its ranges instead."
        )
    else:
        template.check_template(network, request.labels_for_model(recording, network))
        request.check_stimulus_times(StimulusTimes.from_tables(options.stimuli, recording), network)
    request.check_default_size(recording)
    if earlier is None:
        return options
    if not isinstance(earlier._ensemble, Fitted) or not earlier.is_default:
        raise InputError("start must be a fit of the same model, or its folder.")
    count = len(earlier.model.populations)
    if network is not None or options.populations not in (None, count):
        raise InputError(f"start brings its own model and populations ({count}). Leave those out.")
    check_same_data(options, earlier)
    return options._replace(start=DefaultFit(earlier.model, earlier._ensemble))
