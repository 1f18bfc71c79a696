"""The flags and the sentences in which a fit by moments says what it found and what needs care."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from latentpop.inference import notes, tables
from latentpop.inference.bursts import BIN
from latentpop.inference.findings import Findings
from latentpop.inference.moments.posterior import Posterior
from latentpop.inference.moments.prior import Prior
from latentpop.inference.moments.simulator import Simulator
from latentpop.inference.moments.statistics import shares_activity, window_sums
from latentpop.inference.moments.target import Target
from latentpop.model.circuit import Circuit
from latentpop.recording import Recording
from latentpop.simulation.compiled.lanes import LANES
from latentpop.support.notes import Note
from latentpop.support.threads import in_threads


def doubt_about(target: Target) -> tuple[str, Note | None]:
    """Return a flag for every unknown, and an alarm, if the recording cannot settle a circuit."""
    few_seconds, few_bursts = 30.0, 5  # with less, the statistics are too noisy for intervals
    seconds, advice = target.bins * BIN, "Do not rely on the circuit."
    bursts = round(target.burst_rate * seconds - 0.5)
    if not any(shares_activity(counts.halves) for counts in target.counts) and not target.signals:
        text = "No shared activity was found: one half of the units says nothing about the other."
        text += f" Any circuit that fires steadily explains that. {advice}"
        flag = tables.UNSHARED
    elif seconds < few_seconds:
        text = f"The recording lasts only {seconds:.3g} s, which is too short for slow statistics."
        flag, text = tables.TOO_SHORT, f"{text} {advice} Record for some minutes."
    elif bursts < few_bursts and not target.signals:
        text = f"The recording holds too few bursts ({bursts}) to say what makes them."
        flag, text = tables.FEW_BURSTS, f"{text} {advice} Record for longer."
    else:
        return "", None
    return flag, Note(text, flag.replace(" ", "_"), "alarm")


def parameter_table(prior: Prior, posterior: Posterior, doubt: str) -> pd.DataFrame:
    """Tabulate the unknowns as in `Fit.parameters`. A `doubt` becomes the flag of every row."""
    names, estimate = list(prior.network.unknowns), prior.values(posterior.estimate[None])[0]
    lower, upper = tables.interval(prior.values(posterior.places))
    flags = [doubt or tables.flag_of(u, 0.5, 12**-0.5) for u in posterior.places.T[: len(names)]]
    return pd.DataFrame(
        {"name": names, "estimate": estimate, "lower": lower, "upper": upper, "flag": flags}
    )


def notes_on(
    result: Findings, complete: Recording, simulator: Simulator, posterior: Posterior, origin: Note
) -> Iterator[Note]:
    """Yield all notes of a fit, whose statistics came from the `complete` part of the spikes."""
    if not posterior.converged:
        yield _on_convergence(posterior, simulator.settings.least_kept)
    yield origin
    subject = "The circuit's statistics come from"
    yield from notes.on_complete_part(result.recording, complete, subject)
    if any("initial_rate" in keys for keys in result.model.to_dict()["populations"].values()):
        text = (
            "A fit by moments simulates the trials as parts of one run, so initial_rate had no "
            'effect. For trials that start from it, give method="particle" or --method particle.'
        )
        yield Note(text, "initial_rate_unused", "warning")
    yield from _on_misses(simulator.target, posterior)
    assert result.correction is not None
    for row in result.correction[result.correction["checked"]].to_dict("records"):
        yield Note(
            f"The activity of {row['population']} comes {1 - row['spike_weight']:.0%} from the "
            f"circuit and {row['spike_weight']:.0%} from smoothed spikes. That mix predicts "
            "left-out units best.",
            "correction",
        )
    fewest, most = tables.interval(simulator.prior.pickup(posterior.places).neurons)
    if fewest > 1.2:  # clearly more than one
        yield Note(
            f"A unit stands for {fewest:.2g} to {most:.2g} of the circuit's neurons. The activity "
            "is given at the units' mean rate, which is that many times a neuron's.",
            "pickup",
        )
    yield from notes.on_parameters(result.parameters)
    yield from notes.on_counting(result.recording)
    yield from notes.on_stimuli(result.stimuli, is_default=False)


def _on_convergence(posterior: Posterior, least_kept: float) -> Note:
    cause = f"its draws still moved by {posterior.drift:.1f} posterior sds"
    if posterior.kept < least_kept:
        cause = f"only {posterior.kept:.0%} of its draws were like the recording when simulated"
    elif not np.isfinite(posterior.drift):
        cause = "those are too few to judge convergence"
    return notes.not_converged(
        f"The fit did not converge in {len(posterior.history)} rounds: {cause}. Raise "
        "max_iterations or --max-iterations. If that does not help, narrow the ranges or fix some "
        "values."
    )


def _on_misses(target: Target, posterior: Posterior) -> Iterator[Note]:
    """Name the statistics that the estimate misses by `margin` tolerances plus twice their sd."""
    margin, most_named = 0.2, 4
    excess = abs(np.median(posterior.misses, 0)) - 2 * posterior.misses.std(0)
    worst = np.argsort(-excess / target.tolerances)
    if missed := [target.labels[j] for j in worst if excess[j] > margin * target.tolerances[j]]:
        named = ", and ".join([*dict.fromkeys(missed)][:most_named])
        yield Note(f"The circuit misses {named}. Its intervals are wider for that.", "misses")


def on_origin(simulator: Simulator, posterior: Posterior, random: np.random.Generator) -> Note:
    """Say whether the draws still burst without their inputs, and without their coupling."""
    least = 0.3  # the share of its activity's relative variance with which a circuit still bursts
    recorded = [sampling.population for sampling in simulator.target.samplings]

    def variance(task: tuple[Circuit, np.random.Generator]) -> np.ndarray:
        sweep = simulator.sweep(*task)
        summed = window_sums(sweep.by_population(sweep.run(BIN))[:, recorded], 3) + 1e-9
        return (summed.var(2) / summed.mean(2) ** 2).sum(1)

    circuits = []
    for places in (posterior.places[:LANES], posterior.places[-LANES:]):
        full = simulator.prior.circuit(places)
        closed = replace(full, input_gain=0 * full.input_gain, stimulus_gain=0 * full.stimulus_gain)
        circuits += [full, closed, replace(full, coupling=0 * full.coupling)]
    found = in_threads(variance, zip(circuits, random.spawn(len(circuits)), strict=True))
    intact, without_input, without_coupling = (np.concatenate(found[k::3]) for k in range(3))
    is_intrinsic = without_input > least * intact
    is_driven = ~is_intrinsic & (without_coupling > least * intact)
    needing_both = 1 - (is_intrinsic | is_driven).mean()
    shares = {
        "come from its own dynamics: they go on without any input": is_intrinsic.mean(),
        "are driven by its input: they go on without any coupling": is_driven.mean(),
        "are set off by its input and made by its coupling, and need both": needing_both,
    }
    cause, share = max(shares.items(), key=lambda item: item[1])
    text = f"The circuit's bursts {cause}. That holds in {share:.0%} of the posterior draws."
    return Note(text, "origin")
