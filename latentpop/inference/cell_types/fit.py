"""The fit of cell types, stage by stage."""

from dataclasses import replace

import numpy as np

from latentpop.datasets.collection import tables
from latentpop.errors import InputError
from latentpop.inference import notes, request
from latentpop.inference.cell_types import description, equations
from latentpop.inference.cell_types import notes as evoked_notes
from latentpop.inference.cell_types import posterior as evoked
from latentpop.inference.cell_types.search import find_starts
from latentpop.inference.checkpoint import Checkpoint
from latentpop.inference.notes import on_complete_part
from latentpop.inference.options import DefaultFit, Options
from latentpop.inference.particles import smoother
from latentpop.inference.request import label_indices
from latentpop.inference.stimuli.epochs import BIN
from latentpop.inference.stimuli.times import StimulusTimes
from latentpop.inference.switching.fit import fit_exact
from latentpop.inference.switching.fitted import Fitted
from latentpop.recording.presence import complete_part
from latentpop.results.record import Result
from latentpop.support.progress import Progress
from latentpop.support.threads import on_all_cores

#: The couplings, and with them the cost, grow with the square of the number of populations.
_MOST_TYPES = 6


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
    assert isinstance(default._ensemble, Fitted)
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


def admit_evoked(options: Options) -> Options:
    """Refuse what cell types and targets cannot be fitted with."""
    recording, names = options.recording, request.stated_names(options.recording)
    if options.populations not in (None, len(names)):
        raise InputError(
            f"With cell types or targets, the populations are those of the labels "
            f"({notes.listed(names)}). Leave out populations."
        )
    if len(names) > _MOST_TYPES:
        raise InputError(
            f"The labels name {len(names)} populations, and with cell types or targets the limit "
            f"is {_MOST_TYPES}. Join some of them, or give a model file."
        )
    if recording.durations.max() < 2 * BIN:
        raise InputError(
            f"The longest trial lasts {recording.durations.max():g} s, too short to hold a "
            "response. Check that times are in seconds, and state the duration."
        )
    request.check_default_size(recording)
    return options
