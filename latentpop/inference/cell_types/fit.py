"""The fit of cell types, stage by stage."""

from dataclasses import replace

import numpy as np

from latentpop.errors import InputError
from latentpop.inference import request
from latentpop.inference.cell_types import description, equations
from latentpop.inference.cell_types import notes as evoked_notes
from latentpop.inference.cell_types import posterior as evoked
from latentpop.inference.cell_types.fitted import FittedCellTypes
from latentpop.inference.cell_types.search import find_starts
from latentpop.inference.checkpoint import Checkpoint
from latentpop.inference.findings import Findings
from latentpop.inference.notes import on_complete_part
from latentpop.inference.options import Options
from latentpop.inference.particles.smoother import RUNS
from latentpop.inference.request import label_indices
from latentpop.inference.stimuli.epochs import BIN
from latentpop.inference.stimuli.times import StimulusTimes
from latentpop.inference.switching.fit import fit_switching
from latentpop.inference.switching.fitted import FittedSwitching
from latentpop.inference.tables import history_table
from latentpop.recording.presence import complete_part
from latentpop.support.progress import Progress
from latentpop.support.threads import on_all_cores
from latentpop.support.wording import listed

#: The couplings, and with them the cost, grow with the square of the number of populations.
_MOST_TYPES = 6


@on_all_cores()
def fit_cell_types(
    options: Options, checkpoint: Checkpoint, random: np.random.Generator, progress: Progress
) -> Findings:
    """Cell types and targeted stimuli, by the method of simulated moments."""
    recording, roles, most = (
        options.recording,
        options.roles,
        options.max_iterations or evoked.ITERATIONS,
    )
    assert roles is not None
    _admit(options)
    stimulus_times = StimulusTimes.from_tables(options.stimuli, recording)
    complete, kept = complete_part(recording, recording.populations)
    if set(complete.populations) != set(recording.populations):
        raise InputError(
            "A fit of cell types needs some time in which units of every population were observed "
            "together. Select the populations that were."
        )
    timed = StimulusTimes.from_tables(options.stimuli, complete)
    problem = equations.build_equations(complete, roles, timed)
    starts, whitening = find_starts(problem, options.restarts or 1, most, random, progress)
    posterior = evoked.find_posterior(
        problem, starts, whitening, most, checkpoint, random, progress
    )

    progress("Describing the circuit", 0.0)
    model, values, parameters, priors = description.describe_unknowns(problem, posterior, random)
    # A unit that had no part in the moments is its population's typical neuron.
    drawn = description.unit_offsets(problem, posterior, RUNS, random)
    offsets = np.zeros((len(drawn), recording.num_units, drawn.shape[2]))
    offsets[:, kept] = drawn
    stability = description.stability_of_draws(problem, posterior, roles)
    known = (label_indices(recording, model.populations), equations.COARSE_STEP, stimulus_times)
    plain = options._replace(roles=None, restarts=1, max_iterations=None)
    default = fit_switching(plain, checkpoint, random, progress)
    assert isinstance(default._fitted, FittedSwitching)
    own = description.unit_table(problem, posterior, complete, random)
    runs = {"start": starts[0].history, "final": posterior.mode.point.history}
    result = Findings(
        recording=recording,
        bin=options.bin,
        activity=default.activity,
        parameters=parameters,
        units=default.units[["unit", "population"]].join(own.iloc[:, 2:].set_index(kept)),
        converged=posterior.converged and default.converged,
        _fitted=FittedCellTypes(model, values, offsets, *known, roles, default._fitted),
        stimuli=options.stimuli,
        priors=priors,
        history=history_table([(name, [-cost / 2 for cost in run]) for name, run in runs.items()]),
        correction=default.correction,
        evoked=description.evoked_table(problem, posterior),
        stabilisation=description.stabilisation_of(stability, roles, converged=posterior.converged),
    )
    epochs = problem.recorded.epochs
    said = evoked_notes.notes_on(result, posterior, stability, epochs, default)
    part = on_complete_part(recording, complete, "The circuit is fitted to")
    return replace(result, notes=(*said, *part))


def _admit(options: Options) -> None:
    """Refuse what cell types and targets cannot be fitted with."""
    if given := options.given("network", "method", "priors", "min_rate", "start"):
        raise InputError(
            f"A fit with cell types or targets takes no {given}. Leave that out, or state the "
            "signs and the targets in a model file instead."
        )
    recording, names = options.recording, request.stated_names(options.recording)
    if options.populations not in (None, len(names)):
        raise InputError(
            f"With cell types or targets, the populations are those of the labels "
            f"({listed(names)}). Leave out populations."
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
