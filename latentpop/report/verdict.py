"""What a reader should know about a fit before its figures, in plain words."""

from typing import TYPE_CHECKING, Literal, NamedTuple

from latentpop.inference.tables import AT_HIGH, AT_LOW, AT_PRIOR, DOUBTS, ONE_UNIT, WITHIN_BIN
from latentpop.model.network import chain_of
from latentpop.report.estimates import (
    final_runs,
    has_intervals,
    listed_parameters,
    tradeoffs_of,
    unmeasured_of,
)
from latentpop.report.wording import number
from latentpop.results.record import Result
from latentpop.support.wording import counted, listed

if TYPE_CHECKING:
    from latentpop.validation.review import Review

#: The notes that leave a doubt about the model, though they do not condemn it.
_DOUBTS = {"pause": "A likely pause", "reference_failed": "Not compared with the default model"}
#: What each flag of an unknown means.
_REASONS = {
    **dict.fromkeys(DOUBTS, "Not to be trusted, from this recording"),
    **dict.fromkeys([AT_LOW, AT_HIGH], "Pressed against an end of the range"),
    WITHIN_BIN: "Finer than the bins of the counts, so unmeasured",
    AT_PRIOR: "Left at the prior, so unmeasured",
    ONE_UNIT: "Too few units for a spread",
}
_SURE = 0.9  # the probability from which a unit's population is taken as known
#: Standard errors from which a difference is called clear.
_CLEAR = 2
_HELD_OUT = "Neither method was fitted to the spikes that it predicts."
UNMEASURED = "The coupling was not measured: a shared input explains the spikes as well."


class Finding(NamedTuple):
    """One question, its short answer and the evidence. `clause` continues "The fit ..."."""

    question: str
    state: Literal["good", "caution", "bad", "unknown"]
    answer: str
    lines: list[str]
    clause: str = ""


def notes_on(fit: Result, *codes: str) -> list[str]:
    """Return the fit's notes that have one of these codes."""
    return [note for note in fit.notes if note.code in codes]


def facts_of(fit: Result) -> list[str]:
    """State the size of the recording and of the model."""
    recording, seconds = fit.recording, f"{number(fit.recording.durations.sum(), 4)} s"
    chain = chain_of(fit.model)
    return [
        counted(recording.num_units, "unit"),
        counted(recording.num_spikes, "spike"),
        seconds + f" in {recording.num_trials:,} trials" * (recording.num_trials > 1),
        counted(len(fit.model.populations), "population"),
        *([counted(len(chain.next), "input state")] if chain else []),
        counted(len(listed_parameters(fit)), "unknown"),
    ]


def findings_of(fit: Result, review: "Review | None") -> list[Finding]:
    """Answer the four questions with which the page opens."""
    prediction, misfits = on_prediction(review), on_misfits(fit, review)
    if fit._fitted.wording.quick_activity and review is not None:
        prediction.lines.insert(1, fit._fitted.wording.quick_activity)
    if fit._fitted.of_trials is not fit._fitted and review is not None:
        prediction = _of_default(prediction)
        misfits = _of_default(misfits) if misfits.state == "good" else misfits
    return [on_convergence(fit), prediction, on_determination(fit), misfits]


def _of_default(finding: Finding) -> Finding:
    """Reword a check that was made of the model that infers single trials, not of the circuit."""
    line = f"The default model infers the activity, and was tested: {finding.answer.lower()}."
    found = finding._replace(answer="Not tested for the circuit", lines=[line, *finding.lines])
    return found if finding.state == "bad" else found._replace(state="unknown", clause="")


def headline_of(findings: list[Finding]) -> str:
    """Write one sentence that gives the good news, and then the rest."""
    good, other = (
        " and ".join(f.clause for f in findings if f.clause and (f.state == "good") == is_good)
        for is_good in (True, False)
    )
    return f"The fit {', but '.join(filter(None, (good, other)))}."


def on_convergence(fit: Result) -> Finding:
    """Say whether the estimate settled."""
    question = "Did the fit converge?"
    iterations = sum(len(objective) for _, objective in final_runs(fit))
    after = f" after {counted(iterations, 'iteration')}" * (iterations > 0)
    if not fit.converged:
        said = notes_on(fit, "not_converged")
        lines = said or ["Treat every value as provisional, and compare another seed."]
        return Finding(question, "bad", f"Not converged{after}", lines, "did not converge")
    line = "The estimate settled at one optimum. For an important result, compare a second seed."
    return Finding(question, "good", f"Converged{after}", [line], "converged")


def on_determination(fit: Result) -> Finding:
    """Say which values the spikes left open."""
    question, table = "What could the data not determine?", listed_parameters(fit)
    lines, doubtful = [], []
    if "probability" in fit.units:
        doubtful = fit.units["unit"][fit.units["probability"] < _SURE].tolist()
    if doubtful:
        lines.append(f"Units whose population is in doubt: {listed(doubtful, 5)}.")
    unmeasured = [UNMEASURED] * bool(unmeasured_of(fit))
    if fit.parameters.empty:
        state: Literal["caution", "unknown"] = "caution" if doubtful else "unknown"
        return Finding(question, state, "No unknowns", ["Every value was given.", *lines])

    flagged = table["name"][table["flag"] != ""]
    by_reason = flagged.groupby(table["flag"].replace(_REASONS), sort=False)
    lines[:0] = [f"{reason}: {listed(names, 5)}." for reason, names in by_reason]
    if not has_intervals(fit.parameters):
        lines.insert(0, "This fit has point estimates only, so it cannot say how sure they are.")
        return Finding(question, "unknown", "Uncertainty not measured", unmeasured + lines)

    pairs = [f"{row.first} with {row.second}" for row in tradeoffs_of(fit).itertuples()]
    if pairs:
        lines.append(f"Determined only in combination: {listed(pairs, 3)}.")
    if len(flagged):
        answer = f"{len(flagged)} of {counted(len(table), 'unknown')} in doubt"
    elif lines:
        answer = "Some values trade off" if pairs else "Some units' populations"
    elif unmeasured:
        return Finding(question, "unknown", "Only the coupling", unmeasured)
    else:
        line = "The spikes moved or narrowed every unknown from its prior."
        return Finding(question, "good", "Nothing stands out", [line])
    return Finding(question, "caution", answer, unmeasured + lines)


def on_prediction(review: "Review | None") -> Finding:
    """Say whether the activity predicts left-out units better than smoothed spikes do."""
    question = "Does it beat smoothing on left-out units?"
    if review is None:
        return Finding(question, "unknown", "Not tested", ["No checks were run for this page."])
    found = review.prediction
    if found is None:
        return Finding(question, "unknown", "Cannot tell", ["There are too few units or spikes."])
    lead, error = found.model - found.smoothing, found.difference_error
    lines = [
        f"Activity inferred from some units predicts the others with a gain of {found}. "
        f"The difference is {lead:.3f} ± {error:.3f}.",
        _HELD_OUT if review.is_held_out else review.scope,
    ]
    if lead < -_CLEAR * error:
        clause = "predicts left-out units worse than smoothing"
        return Finding(question, "bad", "Worse than smoothing", lines, clause)
    # Smoothing can score below zero, and then a model that predicts nothing would lead it.
    if not found.model > _CLEAR * found.model_error:
        clause = "does not clearly predict left-out units"
        return Finding(question, "caution", "No clear prediction", lines, clause)
    if lead > _CLEAR * error and not review.is_held_out:
        return Finding(question, "unknown", "Ahead on seen spikes, not tested on new ones", lines)
    if lead > _CLEAR * error:
        return Finding(question, "good", "Better than smoothing", lines, "beats smoothing")
    clause = "is not clearly better than smoothing"
    return Finding(question, "caution", "No clear difference", lines, clause)


def on_misfits(fit: Result, review: "Review | None") -> Finding:
    """List the checks that clearly failed, and the fit's own warnings against using its results."""
    question = "Does the model clearly miss something?"
    alarms: list[str] = [note for note in fit.notes if note.severity == "alarm"]
    misfits = [] if review is None else list(review.warnings)
    missed = notes_on(fit, "misses")
    if misfits or alarms:
        counts = {"clear misfit": len(misfits), "warning": len(alarms)}
        answer = " and ".join(counted(count, noun) for noun, count in counts.items() if count)
        return Finding(question, "bad", answer, alarms + misfits + missed, f"has {answer}")
    if missed:
        return Finding(question, "caution", "It misses some statistics", missed)
    if doubts := [note for note in fit.notes if note.code in _DOUBTS]:
        return Finding(question, "caution", _DOUBTS[doubts[0].code], [*doubts])
    if review is None:
        return Finding(question, "unknown", "Not tested", ["No checks were run for this page."])
    lines = ["No check fails by a wide margin. Small misfits can pass, more so with few spikes."]
    if len(odd := review.units["unit"][review.units["misfit"]]):
        lines.append(f"Spike timing is missed for {counted(len(odd), 'unit')}: {listed(odd, 5)}.")
    return Finding(question, "good", "No clear misfit overall", lines)
