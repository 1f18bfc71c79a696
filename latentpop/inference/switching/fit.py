"""The default fit, stage by stage."""

from dataclasses import replace
from functools import partial

import numpy as np

from latentpop.errors import InputError
from latentpop.inference import request
from latentpop.inference.checkpoint import Checkpoint
from latentpop.inference.findings import Findings
from latentpop.inference.markov.activity import infer_activity
from latentpop.inference.markov.stacking import fit_correction, unit_folds
from latentpop.inference.options import Options, check_same_data
from latentpop.inference.stimuli.times import StimulusTimes
from latentpop.inference.switching import description as circuit
from latentpop.inference.switching import notes as remarks
from latentpop.inference.switching import template
from latentpop.inference.switching.description import dynamics_table, unit_table
from latentpop.inference.switching.fitted import FittedSwitching, assemble_fitted
from latentpop.inference.switching.latency import estimate_latencies
from latentpop.inference.switching.populations.assignment import assign_units
from latentpop.inference.switching.posterior import fit_guide
from latentpop.inference.switching.search import Search, explore
from latentpop.inference.tables import correction_table, history_table
from latentpop.support.progress import Progress
from latentpop.support.threads import on_all_cores

#: Iterations of the final fit, unless the user gives a number. It guards against a fit that drifts.
MAX_ITERATIONS = 600
#: Starts for each restart that is asked for: one keeps the units apart, and one pools them.
_STARTS = 2


@on_all_cores()
def fit_switching(
    options: Options, checkpoint: Checkpoint, random: np.random.Generator, progress: Progress
) -> Findings:
    """The default model, or a network of its form, by forward-backward."""
    _admit(options)
    recording, network, start = options.recording, options.network, start_of_fit(options)
    search = Search(options.max_iterations or MAX_ITERATIONS, checkpoint, progress)
    problem, names, sorting = assign_units(options, start, search, random)
    estimate, comparisons, rich, simple = explore(
        search, problem, _STARTS * (options.restarts or 1), random
    )

    design, density = problem.design, problem.density(problem.everything)
    if network is not None:
        density, final = template.fit_template(search, problem, network, estimate)
    else:
        estimate = start.estimate if start else estimate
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
    ensemble = assemble_fitted(
        found.model, problem, estimate, found.values, hmms, kinds, correction
    )
    result = Findings(
        recording=recording,
        bin=options.bin,
        activity=infer_activity(ensemble, recording, options.bin, progress),
        parameters=found.parameters,
        units=unit_table(problem, names, found.unit_columns, sorting),
        heterogeneity=found.heterogeneity,
        comparison=sorting.comparison if sorting else None,
        converged=final.converged,
        _fitted=ensemble,
        is_default=network is None,
        stimuli=options.stimuli,
        priors=found.priors,
        traits=found.traits,
        dynamics=dynamics_table(comparisons) if design.states > 1 else None,
        correction=correction_table(names, effects),
        history=history_table(search.runs),
    )
    if sorting is not None and sorting.sharing is not None:
        comparisons = comparisons._replace(sharing=sorting.sharing)
    said = remarks.notes_on(result, problem, final, comparisons, search.max_iterations)
    return replace(result, notes=tuple(said))


def _admit(options: Options) -> None:
    """Refuse what forward-backward cannot do."""
    recording, network = options.recording, options.network
    if network is None and (options.method or options.priors):
        asked = "priors" if options.priors else f"method={options.method!r}"
        raise InputError(
            f"The default model takes no {asked}. Leave that out, or give a circuit with network= "
            "or --model: your own model file, or culture or cortex, which ship with latentpop."
        )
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


def start_of_fit(options: Options) -> FittedSwitching | None:
    """Return the earlier fit from which to go on, if one was given and it suits."""
    if (earlier := options.start) is None:
        return None
    if not isinstance(earlier._fitted, FittedSwitching) or not earlier.is_default:
        raise InputError("start must be a fit of the same model, or its folder.")
    count = len(earlier.model.populations)
    if options.network is not None or options.populations not in (None, count):
        raise InputError(f"start brings its own model and populations ({count}). Leave those out.")
    check_same_data(options, earlier)
    return earlier._fitted
