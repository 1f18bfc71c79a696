"""The sentences in which a fit of cell types says what it found and what needs care."""

from collections.abc import Iterator

from latentpop.inference import notes
from latentpop.inference.cell_types.model import SIZE
from latentpop.inference.cell_types.posterior import Posterior
from latentpop.inference.cell_types.stabilisation import Stability
from latentpop.inference.findings import Findings, Stabilisation
from latentpop.inference.stimuli.epochs import MOST_SECONDS, RECOVERY, Epochs
from latentpop.recording import Recording
from latentpop.support.notes import Note


def notes_on(
    result: Findings,
    complete: Recording,
    posterior: Posterior,
    stability: Stability,
    epochs: Epochs,
    default: Findings,
) -> Iterator[Note]:
    """Yield all notes of a fit to the `complete` part of the spikes, with a `default` activity."""
    yield from _on_convergence(posterior)
    yield from _on_epochs(epochs)
    for note in default.notes:
        if note.needs_care:
            yield note.reworded(f"On the activity in single trials: {note}")
    if result.stabilisation:
        yield Note(_on_stabilisation(result.stabilisation), "stabilisation")
    if not epochs.conditions:
        text = (
            "No stimulus came in these spikes, so the couplings are mostly their prior's. Do not "
            "rely on them, or on the circuit's response to a perturbation."
        )
        yield Note(text, "no_stimulus", "alarm")
    # A circuit that rings has some draws that oscillate. With this many, it may do so itself.
    if (restless := 1 - stability.is_steady.mean()) > 0.3:
        text = (
            f"In {restless:.0%} of the draws the circuit oscillates by itself, but the fit takes "
            "it to rest before each stimulus. Do not rely on its parameters or its predictions."
        )
        yield Note(text, "oscillates", "alarm")
    if posterior.dispersion > 2.0:  # the misfit then widens the intervals by more than 40%
        text = (
            "The circuit misses the mean responses by more than their noise, so the errors of "
            f"those were widened {posterior.dispersion**0.5:.1f} times."
        )
        yield Note(text, "misses")
    text = (
        "The circuit is fitted to its populations' mean responses and fluctuations, and not to the "
        "timing of single spikes, so its simulated neurons may fire more regularly than the "
        "recorded ones. The activity in single trials is that of the default model."
    )
    yield Note(text, "method")
    yield from notes.on_parameters(result.parameters)
    yield from notes.on_scale(SIZE)
    yield from notes.on_assumptions(result.recording, result.model, is_default=False)
    yield from notes.on_stimuli(result.stimuli, is_default=True)
    yield from notes.on_complete_part(result.recording, complete, "The circuit is fitted to")


def _on_stabilisation(found: Stabilisation) -> str:
    if found.probability is None:
        return (
            "The data cannot tell whether the circuit is stabilised by inhibition. That takes a "
            "stimulus with a target, since a shared input can mimic any coupling."
        )
    odds = f"the probability is {found.probability:.2f}"
    if found.verdict == "cannot tell":
        return f"The data cannot tell whether the circuit is stabilised by inhibition: {odds}."
    would = "leave" if found.probability > 0.5 else "stay at"
    return (
        f"The circuit is {found.verdict}: with inhibition held fixed, its excitatory neurons would "
        f"{would} their resting rate. If the model is right, the probability of stabilisation is "
        f"{found.probability:.2f}."
    )


def _on_convergence(posterior: Posterior) -> Iterator[Note]:
    if not posterior.mode.point.is_settled:
        yield notes.not_converged(
            "The fit did not converge: it was still improving at its last iteration. Raise "
            "max_iterations or --max-iterations, or try more restarts."
        )
    elif not posterior.converged:
        yield Note(
            "The fit did not converge: the circuit's responses change when it is simulated with "
            f"noise, and {posterior.passed:.0%} of the draws passed that check. Do not rely on its "
            "predictions. Try more restarts, or give a model file.",
            "not_converged",
            "alarm",
        )


def _on_epochs(epochs: Epochs) -> Iterator[Note]:
    if epochs.left_out > 0.01:
        yield Note(
            f"The circuit was fitted to the {MOST_SECONDS:g} s of waveforms that were repeated "
            f"most, which leaves out {epochs.left_out:.0%} of the time under stimuli. The activity "
            "uses all spikes.",
            "waveforms_left_out",
            "warning",
        )
    if not epochs.has_rest:
        yield Note(
            f"The recording has hardly any time {RECOVERY:g} s or more from a stimulus, so the "
            "resting rates and the shared input are rough. Include the time before each stimulus.",
            "no_rest",
            "warning",
        )
