"""`fit` and `load`."""

from collections.abc import Callable, Mapping
from os import PathLike
from typing import Any, Literal, overload

from latentpop.api.fitted import Fit
from latentpop.api.joint import JointFit, from_fields, load_one
from latentpop.api.planning import plan_fit, run_fit
from latentpop.api.results import warn_of
from latentpop.inference import request
from latentpop.inference.roles import Names
from latentpop.inference.stimuli.tables import Stimuli
from latentpop.model.network import Network
from latentpop.recording import Recording
from latentpop.results import storage
from latentpop.support.arguments import check_seed


@overload
def fit(recording: request.Spikes, *, by: str, **options: Any) -> JointFit: ...
@overload
def fit(recording: Recording | str | PathLike[str], **options: Any) -> Fit: ...
@overload
def fit(recording: Any, **options: Any) -> Any: ...
def fit(  # type: ignore[misc]
    recording: request.Spikes,
    *,
    by: str | None = None,
    reference: str | None = None,
    vary: Names | None = None,
    network: Network | Literal["culture", "cortex"] | None = None,
    populations: int | Literal["auto"] | None = None,
    bin: float | None = None,
    seed: int = 0,
    min_rate: float | None = None,
    priors: Mapping[str, Any] | None = None,
    stimuli: Stimuli | None = None,
    excitatory: Names | None = None,
    inhibitory: Names | None = None,
    targets: Mapping[str, Names] | None = None,
    method: Literal["particle", "moments", "baum-viterbi"] | None = None,
    restarts: int | None = None,
    max_iterations: int | None = None,
    start: "Fit | str | PathLike[str] | None" = None,
    jobs: int | None = None,
    scheduler: Any = None,
    checkpoint: str | PathLike[str] | None = None,
    progress: bool | Callable[[str, float], None] | None = None,
) -> Fit | JointFit:
    """Infer the hidden activity, and the circuit's unknowns, from recorded spikes.

    Across conditions, the result is a `JointFit`, which says what changed between them.

    Args:
        recording: a `Recording`, a pandas table, neo or pynapple spikes, or the name of a spike
            file. Units without a population are assigned one. Several of them, in a list or in a
            dict by name, are conditions of one preparation, whose units are matched by id.
        by: the label of the trials whose values are the conditions.
        reference: the condition with which the others are compared; by default the first.
        vary: the circuit's unknowns that may differ between conditions. By default these are its
            couplings, its thresholds or resting potentials, and the gains of its inputs.
        network: the circuit, with ranges for its unknowns; or "culture" or "cortex", which ship
            with latentpop and need no labels.
        populations: without a network, how many populations the default model has, or "auto" to
            compare numbers on held-out data. By default, one for each label, or else one.
        bin: seconds per bin of the activity; 0.01 by default. It does not affect the parameters.
        seed: the same seed and arguments give the same result.
        min_rate: if only units of at least this rate (Hz) were kept, allow for that bias.
        priors: Pyro distributions by the name of an unknown, each cut off at that one's range.
        stimuli: known stimuli by name, whose time course in each population is then learnt. Each
            is a time or a list of times (s) for every trial, a dict from trial to times, or a
            table or CSV file `time[,trial][,value]`; with values it is a sampled signal.
        excitatory: the populations, by their labels, whose output is positive. This or either of
            the next two asks for a circuit that is fitted to its responses, and can `predict`.
        inhibitory: likewise those whose output is negative. With "cortex", their units are its I.
        targets: by stimulus, the population into which alone it is a current.
        method: how a network is fitted: by its likelihood ("particle"), or by the recording's
            slow statistics ("moments"). By default it is the likelihood, unless the network has
            depression or the spikes reject that fit; the notes say which and why. "baum-viterbi"
            is the published algorithm, which needs labelled units and gives no uncertainty.
        restarts: searches from different starts, of which the likeliest is kept; by default one,
            or five for "baum-viterbi".
        max_iterations: the most iterations of the optimiser. By default that is 600 for the
            default model; for particles, it grows from 30 with the unknowns and the data; for
            moments, it is 20 rounds of the posterior.
        start: an earlier fit of the same units and model, or its folder, from which to go on.
        jobs: the processes among which the restarts of a network's fit are shared.
        scheduler: the address of a Dask scheduler, or a client, to run those on a cluster.
        checkpoint: a folder in which a long fit keeps its progress. After an interruption the
            same call resumes from there, to the same result. A finished fit clears it.
        progress: whether to show a bar, or a function to call with a stage and its share done.
            By default a bar shows in a terminal or a notebook.

    Raises:
        InputError: before any long work, if the arguments cannot be used.

    Warns:
        FitWarning: for each of the notes that need care, such as a fit that did not converge.
    """
    seed = check_seed(seed)
    plan = plan_fit(
        recording,
        by=by,
        reference=reference,
        vary=vary,
        network=network,
        populations=populations,
        bin=bin,
        min_rate=min_rate,
        priors=priors,
        stimuli=stimuli,
        excitatory=excitatory,
        inhibitory=inhibitory,
        targets=targets,
        method=method,
        restarts=restarts,
        max_iterations=max_iterations,
        start=load_one(start),
        jobs=jobs,
        scheduler=scheduler,
    )
    result = run_fit(plan, seed, checkpoint, progress)
    warn_of(note for note in result.notes if note.needs_care)
    return result


def load(directory: str | PathLike[str]) -> Any:
    """Open the `Fit` or `JointFit` that was saved in a folder, by this or an earlier release."""
    return from_fields(storage.unpack(directory))
