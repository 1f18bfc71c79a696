"""The default fit, the fit by particles and the fit of cell types, stage by stage."""

from dataclasses import replace
from functools import partial

import numpy as np

from latentpop.errors import InputError
from latentpop.inference.checkpoint import Checkpoint
from latentpop.inference.exact import fitted, template
from latentpop.inference.exact.activity import infer_activity
from latentpop.inference.exact.latency import estimate_latencies
from latentpop.inference.exact.problem import unit_folds
from latentpop.inference.exact.stacking import fit_correction
from latentpop.inference.moments.cell_types import description, equations
from latentpop.inference.moments.cell_types import notes as evoked_notes
from latentpop.inference.moments.cell_types import posterior as evoked
from latentpop.inference.moments.cell_types.search import find_starts
from latentpop.inference.optimize.search import Search, explore
from latentpop.inference.options import DefaultFit, Options
from latentpop.inference.particles import membership, smoother
from latentpop.inference.particles.restarts import find_mode
from latentpop.inference.populations.assignment import assign_units
from latentpop.inference.posterior.check import find_posterior
from latentpop.inference.posterior.model import fit_guide
from latentpop.inference.problem.request import label_indices
from latentpop.inference.problem.stimulus_times import StimulusTimes
from latentpop.inference.reference import reference_for
from latentpop.inference.results import (
    circuit,
    diagnostics,
    particle_notes,
    prediction,
    remarks,
    tables,
)
from latentpop.inference.results.notes import on_complete_part
from latentpop.inference.results.record import Result
from latentpop.recording.presence import complete_part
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
    ensemble = fitted.assemble_fitted(problem, estimate, found.values, hmms, kinds, correction)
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


@on_all_cores()
def fit_by_particles(
    options: Options, checkpoint: Checkpoint, random: np.random.Generator, progress: Progress
) -> tuple[Result, bool]:
    """A user's circuit, by Monte Carlo Fisher scoring; and whether its reference rejects it."""
    mode = find_mode(options, checkpoint, random, progress)
    problem, transform, model = mode.problem, mode.problem.transform, mode.problem.transform.network
    posterior = find_posterior(problem, mode.optimum, options.min_rate, random, progress)
    ensemble = smoother.ensemble_of(problem, *posterior.draws)

    progress("Checking the fit", 0.0)
    is_open = (mode.labels < 0).any() and len(model.populations) > 1
    chances = (
        membership.probabilities(problem, posterior.estimate, mode.labels, random)
        if is_open
        else None
    )
    activity, too_close = smoother.infer_activity(
        model, ensemble, options.recording, options.bin, random, progress, checkpoint=checkpoint
    )
    reference = reference_for(options, model, ensemble, random, progress)
    result = Result(
        recording=options.recording,
        model=model,
        bin=options.bin,
        activity=activity,
        parameters=diagnostics.parameter_table(transform, posterior),
        units=diagnostics.unit_table(options.recording, transform, posterior, chances),
        heterogeneity=diagnostics.heterogeneity_table(transform, posterior, random),
        comparison=None,
        converged=mode.optimum.converged and posterior.is_checked,
        notes=(),
        _ensemble=ensemble,
        stimuli=options.stimuli,
        priors=diagnostics.prior_curves(transform),
        history=tables.history_table(mode.runs),
        reference=reference.table,
    )
    result = replace(result, _free_runs=prediction.free_runs(result, random))
    said = particle_notes.notes_on(result, mode, posterior, too_close)
    return replace(result, notes=(*said, reference.note)), reference.is_rejected


@on_all_cores()
def fit_evoked(
    options: Options, checkpoint: Checkpoint, random: np.random.Generator, progress: Progress
) -> Result:
    """Cell types and targeted stimuli, by the method of simulated moments."""
    recording, roles, most = (
        options.recording,
        options.roles,
        options.max_iterations or evoked.ITERATIONS,
    )
    assert roles is not None
    stimulus_times = StimulusTimes.from_tables(options.stimuli, recording)
    complete, kept = complete_part(recording, recording.populations)
    if set(complete.populations) != set(recording.populations):
        raise InputError(
            "A fit of cell types needs some time in which units of every population were observed "
            "together. Select the populations that were."
        )
    timed = StimulusTimes.from_tables(options.stimuli, complete)
    problem = equations.build_equations(complete, roles, timed)
    starts, whitening = find_starts(problem, options.restarts, most, random, progress)
    posterior = evoked.find_posterior(
        problem, starts, whitening, most, checkpoint, random, progress
    )

    progress("Describing the circuit", 0.0)
    model, values, parameters, priors = description.describe_unknowns(problem, posterior, random)
    # A unit that had no part in the moments is its population's typical neuron.
    drawn = description.unit_offsets(problem, posterior, smoother.RUNS, random)
    offsets = np.zeros((len(drawn), recording.num_units, drawn.shape[2]))
    offsets[:, kept] = drawn
    stability = description.stability_of_draws(problem, posterior, roles)
    known = (label_indices(recording, model.populations), equations.COARSE_STEP, stimulus_times)
    ensemble = smoother.Ensemble(smoother.fill_rows(values), offsets, *known)

    # Moments leave open when a single neuron fires, which a filter would rely on.
    plain = options._replace(roles=None, restarts=1, max_iterations=None)
    default = fit_exact(plain, checkpoint, random, progress)
    assert isinstance(default._ensemble, fitted.Fitted)
    own = description.unit_table(problem, posterior, complete, random)
    runs = {"start": starts[0].history, "final": posterior.mode.point.history}
    result = Result(
        recording=recording,
        model=model,
        bin=options.bin,
        activity=default.activity,
        parameters=parameters,
        units=default.units[["unit", "population"]].join(own.iloc[:, 2:].set_index(kept)),
        heterogeneity=None,
        comparison=None,
        converged=posterior.converged and default.converged,
        notes=(),
        _ensemble=ensemble,
        stimuli=options.stimuli,
        priors=priors,
        history=tables.history_table(
            [(name, [-cost / 2 for cost in run]) for name, run in runs.items()]
        ),
        correction=default.correction,
        evoked=description.evoked_table(problem, posterior),
        stabilisation=description.stabilisation_of(stability, roles, converged=posterior.converged),
        _roles=roles,
        _default=DefaultFit(default.model, default._ensemble),
    )
    epochs = problem.recorded.epochs
    said = evoked_notes.notes_on(result, posterior, stability, epochs, default)
    part = on_complete_part(recording, complete, "The circuit is fitted to")
    return replace(result, notes=(*said, *part))
