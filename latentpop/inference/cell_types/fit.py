"""The fit of cell types, stage by stage."""

from dataclasses import replace

import numpy as np

from latentpop.errors import InputError
from latentpop.inference import request
from latentpop.inference.cell_types import description, notes, stabilisation, units
from latentpop.inference.cell_types.equations import COARSE_STEP, Equations
from latentpop.inference.cell_types.fitted import FittedCellTypes
from latentpop.inference.cell_types.posterior import find_posterior
from latentpop.inference.cell_types.search import find_starts
from latentpop.inference.cell_types.settings import Settings
from latentpop.inference.checkpoint import Checkpoint
from latentpop.inference.findings import Findings
from latentpop.inference.options import Options
from latentpop.inference.stimuli.epochs import BIN
from latentpop.inference.stimuli.times import StimulusTimes
from latentpop.inference.switching.fit import fit_switching
from latentpop.inference.switching.fitted import FittedSwitching
from latentpop.inference.tables import history_table
from latentpop.recording.presence import complete_part
from latentpop.support.progress import Progress
from latentpop.support.threads import on_all_cores
from latentpop.support.wording import listed


@on_all_cores()
def fit_cell_types(
    options: Options,
    checkpoint: Checkpoint,
    random: np.random.Generator,
    progress: Progress,
    settings: Settings = Settings(),
) -> Findings:
    """Fit a circuit of cell types with targeted stimuli, by the method of simulated moments."""
    recording, roles = options.recording, options.roles
    assert roles is not None
    _admit(options)
    stimulus_times = StimulusTimes.from_tables(options.stimuli, recording)
    complete, kept = complete_part(recording, recording.populations)
    if set(complete.populations) != set(recording.populations):
        raise InputError(
            "A fit of cell types needs some time in which units of every population were observed "
            "together. Select only populations that were recorded at the same time."
        )
    timed = StimulusTimes.from_tables(options.stimuli, complete)
    settings = settings.within(options.restarts or 1, options.max_iterations)
    equations = Equations(complete, roles, timed, settings)

    starts, whitening = find_starts(equations, random, progress)
    posterior = find_posterior(equations, starts, whitening, checkpoint, random, progress)

    progress("Describing the circuit", 0.0)
    model, values, parameters, priors = description.describe_unknowns(equations, posterior, random)
    # A unit that had no part in the moments is its population's typical neuron.
    drawn = units.unit_offsets(equations, posterior, random)
    offsets = np.zeros((len(drawn), recording.num_units, drawn.shape[2]))
    offsets[:, kept] = drawn
    stability = stabilisation.stability_of_draws(equations, posterior.scores, roles)

    plain = options._replace(roles=None, restarts=1, max_iterations=None)
    default = fit_switching(plain, checkpoint, random, progress)
    assert isinstance(default._fitted, FittedSwitching)
    effects = units.unit_table(equations, posterior, random).set_index(kept)
    known = (request.label_indices(recording, model.populations), COARSE_STEP, stimulus_times)
    runs = {"start": starts[0].history, "final": posterior.mode.point.history}
    result = Findings(
        recording=recording,
        bin=options.bin,
        activity=default.activity,
        parameters=parameters,
        units=default.units[["unit", "population"]].join(effects),
        converged=posterior.converged and default.converged,
        _fitted=FittedCellTypes(model, values, offsets, *known, roles, default._fitted),
        stimuli=options.stimuli,
        priors=priors,
        history=history_table([(name, [-cost / 2 for cost in run]) for name, run in runs.items()]),
        correction=default.correction,
        evoked=description.evoked_table(equations, posterior),
        stabilisation=stabilisation.judge(stability, roles, converged=posterior.converged),
    )
    epochs = equations.recorded.epochs
    said = notes.notes_on(result, complete, posterior, stability, epochs, default)
    return replace(result, notes=tuple(said))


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
    most = 6  # the couplings, and with them the cost, grow with the square of this number
    if len(names) > most:
        raise InputError(
            f"The labels name {len(names)} populations, and with cell types or targets the limit "
            f"is {most}. Join some of them, or give a model file."
        )
    if recording.durations.max() < 2 * BIN:
        raise InputError(
            f"The longest trial lasts {recording.durations.max():g} s, too short to hold a "
            "response. Check that times are in seconds, and state the duration."
        )
    request.check_default_size(recording)
