"""The default fit, stage by stage.

1. The units get their populations, from labels or from their spikes.
2. Short runs on a part of the spikes find a start, and compare simpler models on the rest.
3. The best start is optimised on all spikes, and a guide is fitted to the posterior around it.
4. Meanwhile, units are left out, to find the mix of the models that predicts them best. The same
   with the short runs and their spikes alone is the rehearsal, which the report tests.
5. The posterior is described as a network and in tables.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from operator import call
from typing import Any

import numpy as np

from latentpop.errors import InputError
from latentpop.inference import request, tables
from latentpop.inference.checkpoint import Checkpoint
from latentpop.inference.findings import Findings
from latentpop.inference.fitted import Rehearsal
from latentpop.inference.markov.activity import infer_activity
from latentpop.inference.markov.smoother import unit_levels
from latentpop.inference.markov.stacking import fit_correction, unit_folds
from latentpop.inference.options import Options, check_same_data
from latentpop.inference.stimuli.times import StimulusTimes
from latentpop.inference.switching import description, template, traits
from latentpop.inference.switching.fitted import FittedSwitching
from latentpop.inference.switching.latency import estimate_latencies
from latentpop.inference.switching.notes import notes_on
from latentpop.inference.switching.populations import assign_units
from latentpop.inference.switching.posterior import fit_guide
from latentpop.inference.switching.search import Run, Search, explore
from latentpop.inference.switching.settings import Settings
from latentpop.support.progress import Progress
from latentpop.support.threads import in_threads, on_all_cores


@on_all_cores()
def fit_switching(
    options: Options,
    checkpoint: Checkpoint,
    random: np.random.Generator,
    progress: Progress,
    settings: Settings = Settings(),
) -> Findings:
    """Fit the default model, or a network of its form, by forward-backward."""
    _check_options(options)
    recording, network, start = options.recording, options.network, _earlier_fit(options)
    settings = replace(settings, max_iterations=options.max_iterations or settings.max_iterations)
    search = Search(settings, checkpoint, progress)
    problem, names, sorting = assign_units(options, start, search, random)
    best, comparisons, trained = explore(search, problem, options.restarts or 1, random)

    design, clock, density = problem.design, problem.clock, problem.density(problem.everything)
    if network is None:
        first = start.estimate if start else best
        if not comparisons.recurrence.is_clear:  # the coupling was not measured, so it stays 0
            density, first = density.uncoupled(), first._replace(point=first.point.copy())
            first.point[design.places.loop] = 0
        (final,) = search.run(Run("final", density, first, is_warm=start is not None))
    else:
        fixed = network.fix(description.unmeasured_values(network, comparisons))
        density, final = template.fit_template(search, problem, density, fixed, best)
    estimate, folds = final.estimate, unit_folds(design.population, design.rates)
    hmms, kinds = (estimate.hmm(design), *trained[1:]), np.array([0, 0, 0, 1, 1])
    stack = partial(fit_correction, clock=clock, rates=design.rates, kinds=kinds, folds=folds)
    tasks: list[Callable[[], Any]] = [
        partial(fit_guide, density, estimate, settings, random, progress),
        partial(stack, problem.everything, hmms=hmms, random=random.spawn(1)[0]),
        partial(estimate_latencies, trained[3], estimate, problem, folds),
    ]
    # The held-out spikes had a part in any sorting, and no model but the final one is a network's.
    if sorting is None and network is None:
        tasks.append(partial(stack, problem.training, hmms=trained, random=random.spawn(1)[0]))
    guide, (correction, effects), latencies, *rehearsed = in_threads(call, tasks)

    progress("Describing the circuit", 0.0)
    is_given, error = network is not None, settings.preference_error
    draws = description.draw_values(problem, guide, latencies, is_given, error, random)
    described = description.describe_network(problem, draws, comparisons, names, network)
    levels = unit_levels(recording, design.population, len(names))
    levels["level"] *= problem.hidden_share(estimate)
    fitted = FittedSwitching(
        model=described.model,
        values=described.values,
        hmms=hmms,
        kinds=kinds,
        clock=clock,
        **levels,
        correction=correction,
        stimulus_times=problem.trains.stimulation.stimulus_times,
        design=design,
        estimate=estimate,
    )
    if rehearsed:
        blind = replace(fitted, hmms=tuple(trained), correction=rehearsed[0][0], estimate=best)
        fitted = replace(fitted, rehearsal=Rehearsal(blind, *problem.spans))
    result = Findings(
        recording=recording,
        bin=options.bin,
        parameters=described.parameters,
        priors=described.priors,
        units=traits.unit_table(recording, draws, latencies, names, sorting),
        traits=traits.trait_table(draws, names, settings),
        heterogeneity=traits.heterogeneity_table(guide, latencies, comparisons.preference),
        activity=infer_activity(fitted, recording, options.bin, progress),
        comparison=sorting.comparison if sorting else None,
        dynamics=comparisons.table() if design.states > 1 else None,
        correction=tables.correction_table(names, effects),
        history=tables.history_table(search.runs),
        converged=final.converged,
        is_default=network is None,
        stimuli=options.stimuli,
        _fitted=fitted,
    )
    if sorting is not None and sorting.sharing is not None:
        comparisons = comparisons._replace(sharing=sorting.sharing)
    return replace(result, notes=notes_on(result, problem, final, comparisons, settings))


def _check_options(options: Options) -> None:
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
            f"method={options.method!r} covers neither [switching] nor recovery, which this model "
            "has. Leave the method out, and the model is fitted by its exact likelihood."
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


def _earlier_fit(options: Options) -> FittedSwitching | None:
    """Return the fit from which to go on, if one was given. Refuse one that does not suit."""
    if (earlier := options.start) is None:
        return None
    if not isinstance(earlier._fitted, FittedSwitching) or not earlier.is_default:
        raise InputError("start must be a fit of the same model, or its folder.")
    count = len(earlier.model.populations)
    if options.network is not None or options.populations not in (None, count):
        raise InputError(f"start brings its own model and populations ({count}). Leave those out.")
    check_same_data(options, earlier)
    return earlier._fitted
