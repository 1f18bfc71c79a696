"""The sentences in which a default fit says what it found and what needs care."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from latentpop.inference import notes
from latentpop.inference.findings import Findings
from latentpop.inference.gains import Gain
from latentpop.inference.switching.optimise import Optimum
from latentpop.inference.switching.problem import Problem
from latentpop.inference.switching.search import Comparisons, plain_sharing
from latentpop.inference.switching.settings import Settings
from latentpop.support.notes import Note
from latentpop.support.wording import counted, listed


def _on_convergence(final: Optimum, settings: Settings) -> Iterator[Note]:
    if final.converged:
        return
    cause = f"its last round still gained {final.remaining:.2g} times the tolerance"
    cause = cause if np.isfinite(final.remaining) else "those are too few to judge convergence"
    more = max(4 * settings.max_iterations, Settings.max_iterations)
    taken = counted(len(final.history), "iteration")
    yield notes.not_converged(
        f"The fit did not converge in {taken}: {cause}. Go on from here "
        "with start=fit (--start-from DIR), and allow more iterations, such as with "
        f"max_iterations={more} (--max-iterations)."
    )


def _on_sharing(problem: Problem, shared: Gain | None, slight: float = 0.03) -> Note:
    """Say whether the units share any activity. Below `slight` bits per spike, it is small."""
    if shared is None:
        text = "One unit cannot tell shared activity from its own; the activity is a guess."
        return Note(text, "one_unit", "alarm")
    evidence = f"modelling the units together gains {shared} on held-out data"
    if shared.shows_sharing:
        small = ", but the gain is small" * (shared.value < slight)
        return Note(f"The units share activity{small}: {evidence}.", "shared_activity")
    if r := plain_sharing(problem):
        return Note(
            f"The units share activity (r = {r:.2f} between two halves' summed spikes), but much "
            f"of what each does is its own: {evidence}. They may follow several signals, so the "
            "circuit is a rough summary. Try more populations, or the units of one area.",
            "shared_activity",
        )
    opening, rest = "No", "Do not rely on the activity."
    if problem.design.states == 1:
        rest = "The fit is of independent units."
    elif problem.stimuli:
        opening = "Beyond the stimuli, no"
        rest = "The activity shows their response, but not how it varies between trials."
    text = f"{opening} shared activity was found: {evidence}. {rest}"
    return Note(text, "no_shared_activity", "alarm")


def _on_dynamics(comparisons: Comparisons) -> Note:
    recovery, recurrence = comparisons.recovery, comparisons.recurrence
    verdict = (
        "An input with more states could still stand in for the coupling; only a perturbation can "
        "tell them apart."
        if recurrence.is_clear
        else "The spikes are explained as well without it, so the coupling was not measured."
    )
    return Note(
        f"On held-out spikes, recovery (the effect of a unit's last spike) adds {recovery} to a "
        f"shared input alone, and recurrence another {recurrence}. {verdict}",
        "dynamics",
    )


def _on_correction(correction: pd.DataFrame, slight: float = 0.1) -> Iterator[Note]:
    """Say how leaving units out changed the activity and its band, unless that was `slight`."""
    checked = correction[correction["checked"]]
    if len(unchecked := correction["population"][~correction["checked"]]):
        yield Note(
            f"The activity of {listed(unchecked)} was not checked against left-out units, which "
            "takes 3 units that fire and 100 spikes.",
            "unchecked",
        )
    if checked.empty:
        return
    is_changed = (checked["change"] > slight) | (checked["widening"] > 1 + slight)
    if not is_changed.any():
        text = "Leaving units out changed the activity and its band by less than a tenth."
        yield Note(text, "correction")
        return
    changes = [
        f"{row.population} by {row.change:.0%} of its sd ({row.spike_weight:.0%} of it is now "
        f"smoothed spikes, and its band is {row.widening:.2f} times as wide)"
        for row in checked[is_changed].sort_values("change", ascending=False).itertuples()
    ]
    text = f"Leaving units out changed the activity of {', and of '.join(changes[:3])}"
    yield Note(f"{text}{', and of the others by less' * (len(changes) > 3)}.", "correction")


def notes_on(
    result: Findings, problem: Problem, final: Optimum, comparisons: Comparisons, settings: Settings
) -> tuple[Note, ...]:
    """Return all notes of a fit, beginning with whether the units share any activity."""
    recording, is_default = result.recording, result.is_default
    has_input = problem.design.states > 1
    steps = sum(batch.lengths.sum() for batch in problem.everything)
    return (
        _on_sharing(problem, comparisons.sharing),
        *_on_convergence(final, settings),
        *notes.on_units(recording, result.units, result.parameters),
        *([*_on_correction(result.correction), _on_dynamics(comparisons)] if has_input else ()),
        *notes.on_parameters(result.parameters),
        *notes.on_assumptions(recording, result.model, is_default=is_default),
        *notes.on_sampling(recording, problem.design.step * steps),
        *notes.on_stimuli(result.stimuli, is_default=is_default),
    )
