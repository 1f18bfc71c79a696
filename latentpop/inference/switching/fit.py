"""The default fit, stage by stage.

1. The units get their populations, from labels or from their spikes.
2. Short runs on a part of the spikes find a start, and compare simpler models on the rest.
3. The best start is optimised on all spikes, and a guide is fitted to the posterior around it.
4. Units are left out, to find the mix of all those models that predicts them best.
5. The posterior is described as a network and in tables.
"""

from dataclasses import replace

import numpy as np

from latentpop.errors import InputError
from latentpop.inference import request, tables
from latentpop.inference.checkpoint import Checkpoint
from latentpop.inference.findings import Findings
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
from latentpop.inference.switching.search import Search, explore
from latentpop.inference.switching.settings import Settings
from latentpop.support.progress import Progress
from latentpop.support.threads import on_all_cores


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
    best, comparisons, rich, plain = explore(search, problem, options.restarts or 1, random)

    design, clock, density = problem.design, problem.clock, problem.density(problem.everything)
    if network is None:
        final = search.run("final", density, start.estimate if start else best)
    else:
        density, final = template.fit_template(search, problem, density, network, best)
    estimate = final.estimate
    guide = fit_guide(density, estimate, settings, random, progress)

    progress("Leaving units out", 0.0)
    folds = unit_folds(design.population, design.rates)
    hmms = (estimate.hmm(design), *rich, *plain)
    kinds = np.repeat([0, 1], [1 + len(rich), len(plain)])
    correction, effects = fit_correction(
        problem.everything, clock, design.rates, hmms, kinds, folds, random
    )
    latencies = estimate_latencies(plain[0], clock, problem.sample, folds)

    progress("Describing the circuit", 0.0)
    draws = description.draw_values(problem, guide, latencies, network is not None, random)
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
