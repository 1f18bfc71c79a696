"""The flags and the sentences in which a fit by moments says what it found and what needs care."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from latentpop.inference import tables as diagnostics
from latentpop.inference.bursts import BIN
from latentpop.inference.moments.posterior import LEAST_KEPT, Posterior
from latentpop.inference.moments.simulator import Simulator
from latentpop.inference.moments.statistics import shares_activity, window_sums
from latentpop.inference.moments.target import Target
from latentpop.inference.notes import not_converged
from latentpop.inference.tables import FEW_BURSTS, TOO_SHORT, UNSHARED
from latentpop.model.circuit import Circuit
from latentpop.model.network import Network
from latentpop.simulation.compiled.lanes import LANES
from latentpop.support.notes import Note
from latentpop.support.threads import in_threads

#: With fewer seconds or bursts than these, the statistics are too noisy for their intervals.
_FEW_SECONDS, _FEW_BURSTS = 30.0, 5
#: A statistic is missed if the estimate is off by this many tolerances, beyond twice its scatter.
_MISSED = 0.2
_MOST_NAMED = 4
#: A changed circuit keeps its bursts if it keeps this share of its activity's relative variance.
_KEPT_VARIANCE = 0.3


def doubt_about(target: Target) -> tuple[str, str]:
    """The flag of every unknown, and a caution, if the recording cannot settle a circuit."""
    seconds, advice = target.bins * BIN, "Do not rely on the circuit."
    if not any(shares_activity(counts.halves) for counts in target.counts) and not target.signals:
        return UNSHARED, (
            "No shared activity was found: one half of the units says nothing about the other. "
            f"Any circuit that fires steadily explains that. {advice}"
        )
    if seconds < _FEW_SECONDS:
        caution = (
            f"The recording lasts only {seconds:.3g} s, which is too short for slow statistics."
        )
        return TOO_SHORT, f"{caution} {advice} Record for some minutes."
    bursts = round(target.burst_rate * seconds - 0.5)
    if bursts < _FEW_BURSTS and not target.signals:
        caution = f"The recording holds too few bursts ({bursts}) to say what makes them."
        return FEW_BURSTS, f"{caution} {advice} Record for longer."
    return "", ""


def on_model(network: Network) -> Iterator[Note]:
    """What a model file states, and this method cannot use."""
    if any("initial_rate" in keys for keys in network.to_dict()["populations"].values()):
        text = (
            "A fit by moments simulates the trials as pieces of one run, so initial_rate had no "
            'effect. For trials that start from it, give method="particle" or --method particle.'
        )
        yield Note(text, "initial_rate_unused", "warning")


def parameter_table(simulator: Simulator, posterior: Posterior, doubt: str) -> pd.DataFrame:
    """`name,estimate,lower,upper,flag`, with 90% intervals. A `doubt` flags every row."""
    prior, names = simulator.prior, list(simulator.prior.network.unknowns)
    lower, upper = diagnostics.interval(prior.values(posterior.places))
    flags = [
        doubt or diagnostics.flag_of(shares, 0.5, 12**-0.5)
        for shares in posterior.places.T[: len(names)]
    ]
    estimate = prior.values(posterior.estimate[None])[0]
    return pd.DataFrame(
        {"name": names, "estimate": estimate, "lower": lower, "upper": upper, "flag": flags}
    )


def on_convergence(posterior: Posterior) -> Iterator[Note]:
    if posterior.converged:
        return
    cause = f"its draws still moved by {posterior.drift:.1f} posterior sds"
    if posterior.kept < LEAST_KEPT:
        cause = f"only {posterior.kept:.0%} of its draws were like the recording when simulated"
    elif not np.isfinite(posterior.drift):
        cause = "that is too few to tell"
    yield not_converged(
        f"The fit did not converge in {len(posterior.history)} rounds: {cause}. Raise "
        "max_iterations or --max-iterations. If that does not help, narrow the ranges or fix some "
        "values."
    )


def on_misses(target: Target, posterior: Posterior) -> Iterator[Note]:
    excess = abs(np.median(posterior.misses, 0)) - 2 * posterior.misses.std(0)
    worst = np.argsort(-excess / target.tolerances)
    missed = [target.labels[j] for j in worst if excess[j] > _MISSED * target.tolerances[j]]
    if missed:
        named = ", and ".join([*dict.fromkeys(missed)][:_MOST_NAMED])
        yield Note(f"The circuit misses {named}. Its intervals are wider for that.", "misses")


def on_origin(
    simulator: Simulator, posterior: Posterior, random: np.random.Generator
) -> Iterator[Note]:
    """Whether the draws still burst without their shared inputs, and without their coupling."""
    recorded = [sampling.population for sampling in simulator.target.samplings]

    def variance(task: tuple[Circuit, np.random.Generator]) -> np.ndarray:
        sweep = simulator.sweep(*task)
        summed = window_sums(sweep.by_population(sweep.run(BIN))[:, recorded], 3) + 1e-9
        return (summed.var(2) / summed.mean(2) ** 2).sum(1)

    circuits = []
    for places in (posterior.places[:LANES], posterior.places[-LANES:]):
        whole = simulator.prior.circuit(places)
        closed = replace(
            whole, input_gain=0 * whole.input_gain, stimulus_gain=0 * whole.stimulus_gain
        )
        circuits += [whole, closed, replace(whole, coupling=0 * whole.coupling)]
    found = in_threads(variance, zip(circuits, random.spawn(len(circuits)), strict=True))
    intact, without_input, without_coupling = (np.concatenate(found[k::3]) for k in range(3))
    is_own = without_input > _KEPT_VARIANCE * intact
    is_driven = ~is_own & (without_coupling > _KEPT_VARIANCE * intact)
    shares = {
        "come from its own dynamics: they go on without any input": is_own.mean(),
        "are driven by its input: they go on without any coupling": is_driven.mean(),
        "are set off by its input and made by its coupling, and need both": 1
        - (is_own | is_driven).mean(),
    }
    likeliest = max(shares, key=shares.__getitem__)
    yield Note(
        f"The circuit's bursts {likeliest}. That holds in {shares[likeliest]:.0%} of the posterior "
        "draws.",
        "origin",
    )


def on_share(correction: pd.DataFrame) -> Iterator[Note]:
    """How much of each recorded population's reported activity is the circuit's."""
    for row in correction[correction["checked"]].to_dict("records"):
        yield Note(
            f"The activity of {row['population']} is {1 - row['spike_weight']:.0%} the circuit's "
            f"and {row['spike_weight']:.0%} smoothed spikes, the mix that predicts left-out units "
            "best.",
            "correction",
        )


def on_pickup(simulator: Simulator, posterior: Posterior) -> Iterator[Note]:
    lower, upper = diagnostics.interval(simulator.prior.pickup(posterior.places).neurons)
    if lower > 1.2:
        yield Note(
            f"A unit stands for {lower:.2g} to {upper:.2g} of the circuit's neurons. The activity "
            "is given at the units' mean rate, which is that many times a neuron's.",
            "pickup",
        )
