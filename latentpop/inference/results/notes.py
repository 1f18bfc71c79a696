"""The sentences in which a fit says what it assumed and what needs care."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from latentpop.inference.gains import Gain
from latentpop.inference.optimize.scoring import Optimum
from latentpop.inference.particles.problem import Problem, learnt_share
from latentpop.inference.posterior.check import Posterior
from latentpop.inference.problem.leaky_model import SIZE
from latentpop.inference.problem.moments import halves_correlation
from latentpop.inference.problem.stimulus_basis import MOST_SAMPLES
from latentpop.inference.problem.transform import Estimate
from latentpop.inference.results import diagnostics
from latentpop.model.network import Network
from latentpop.recording import Recording
from latentpop.simulation.run import simulate

#: Below this share of draws that pass their check, the guide does not describe the posterior.
_FEW_PASSED = 0.5
#: Bits per spike below which sharing is called small.
_SMALL = 0.03
_SURE = 0.9
ONE_UNIT = "One unit cannot tell shared activity from its own; the activity is a guess."
CLOSE_SPIKES = "The model cannot produce them, so they were left out"
#: Nats by which the best restart leads the next, if they found different optima.
_ALONE = 15.0


def listed(names: Iterable[object], most: int = 8) -> str:
    words = [str(name) for name in names]
    return ", ".join(words[:most]) + f" and {len(words) - most} more" * (len(words) > most)


def on_convergence(optimum: Optimum, posterior: Posterior) -> Iterator[str]:
    if optimum.is_direct:
        yield (
            "The likelihood is too rough for slopes, as in a circuit that locks into a rhythm. The "
            "estimate comes from a direct search, and its interval from the best points' scatter."
        )
    if optimum.is_direct and not optimum.converged:
        yield "The fit did not converge: the search resolved no peak. Narrow the ranges."
    elif not optimum.converged:
        cause = f"it had not read all spikes, or its Monte Carlo error was {optimum.error:.1f} sds"
        cause = f"it still moved by {optimum.moving:.1f} posterior sds" if optimum.moving else cause
        yield (
            f"The fit did not converge by iteration {len(optimum.history)}: {cause}. Go on from "
            "it with start= or --start-from, or raise max_iterations or --max-iterations. If that "
            "does not help, narrow the ranges or fix some values."
        )
    if not posterior.is_checked:
        yield (
            "The posterior did not converge: hardly any of its draws explain the spikes. Do not "
            "rely on the intervals or the draws. Narrow the ranges or fix some values."
        )
    elif posterior.passed < _FEW_PASSED:
        yield (
            f"The posterior is far from normal: {1 - posterior.passed:.0%} of its first draws "
            "explained the spikes badly, and were replaced by ones that do. The intervals are "
            "rough, and may be too narrow."
        )


def on_restarts(likelihoods: Sequence[float]) -> Iterator[str]:
    """`likelihoods` are those of the restarts, the highest first."""
    if len(likelihoods) > 1 and (gap := likelihoods[0] - likelihoods[1]) > _ALONE:
        yield (
            f"Only one of {len(likelihoods)} restarts found this optimum; the next is {gap:.0f} "
            "nats worse. More restarts may find a better one."
        )


def on_sampling(recording: Recording, problem: Problem) -> Iterator[str]:
    if learnt_share(recording) < 1:
        yield (
            f"The parameters come from an even sample of {problem.observations.seconds():.0f} of "
            f"the {recording.durations.sum():.0f} s. The activity uses all spikes."
        )


def on_stimuli(stimuli: Mapping[str, pd.DataFrame], *, is_default: bool) -> Iterator[str]:
    if not is_default and stimuli:
        yield f"The fitted circuit keeps the model's own timing of {listed(stimuli)}."
    elif partial := [n for n, t in stimuli.items() if "trial" in t or len(t) > MOST_SAMPLES]:
        yield (
            f"The fitted circuit holds {listed(partial)} as in the first trial that has it, up to "
            f"{MOST_SAMPLES} times. The fit used all of it."
        )


def on_spikes(recording: Recording, too_close: np.ndarray) -> Iterator[str]:
    if total := too_close.sum():
        units = listed(recording.unit_ids[unit] for unit in np.flatnonzero(too_close))
        yield (
            f"{total} of {recording.num_spikes} spikes ({total / recording.num_spikes:.2%}) came "
            "within the refractory period, or the same time step, of their unit's previous spike. "
            f"{CLOSE_SPIKES} (units {units})."
        )


def on_sharing(recording: Recording, shared: Gain | None, *, has_stimuli: bool) -> tuple[str, bool]:
    """The verdict on shared activity of a fit by particles, and whether the model found any."""
    if shared is None:
        return ONE_UNIT, False
    evidence = f"knowing half of the units gains {shared} in predicting the rest"
    if shared.is_clear:
        return on_found_sharing(shared, evidence), True
    # If units follow several signals, each half can do better alone than under one activity.
    if not has_stimuli and (r := halves_correlation(recording)):
        return (
            f"The units rise and fall together (r = {r:.2f} between two halves' summed spikes), "
            f"but not as the model says: {evidence}. They may follow several signals; try more "
            "populations, or the units of one area. Do not rely on the band or the parameters."
        ), False
    hint = ' Units that take turns need populations="auto".' * (not has_stimuli)
    return on_no_sharing(evidence, has_stimuli=has_stimuli) + hint, False


def on_found_sharing(shared: Gain, evidence: str) -> str:
    small = ", but the gain is small" * (shared.value < _SMALL)
    return f"The units share activity{small}: {evidence}."


def on_no_sharing(evidence: str, *, has_stimuli: bool) -> str:
    if has_stimuli:
        rest = "The activity shows their response, but not how it varies between trials."
        return f"Beyond the stimuli, no shared activity was found: {evidence}. {rest}"
    return f"No shared activity was found: {evidence}. Do not rely on the activity."


def on_units(recording: Recording, units: pd.DataFrame, parameters: pd.DataFrame) -> Iterator[str]:
    if "probability" in units and len(unsure := units["unit"][units["probability"] < _SURE]):
        yield f"The population of these units is in doubt: {listed(unsure)}."
    if len(lone := parameters["name"][parameters["flag"] == diagnostics.ONE_UNIT]):
        yield f"A spread needs two or more units of a population; do not rely on {listed(lone)}."
    labels = {label for label in recording.populations if label is not None}
    if not labels <= set(units["population"]):
        yield f"The labels {listed(sorted(labels))} were pooled into the one population asked for."


def on_free_running(
    problem: Problem, estimate: Estimate, random: np.random.Generator
) -> Iterator[str]:
    """Spikes hold a filter in place, so a circuit can fit well and yet run away when left alone."""
    transform, observations = problem.transform, problem.observations
    network = transform.network.fix(transform.named_values(estimate.point))
    longest = max((s.origin + s.steps) * observations.step for s in observations.segments)
    run = simulate(
        network,
        min(longest, 5.0),
        level="meso",
        observe=0,
        trials=16,
        step=observations.step,
        seed=int(random.integers(2**32)),
    )
    rates = run.activity.groupby("population", sort=False)["rate"].mean().to_numpy()
    free, recorded = rates[transform.population].mean(), observations.rates.mean()
    if not 1 / 3 < free / recorded < 3:
        yield (
            f"Left to run freely, the fitted circuit fires at {free:.3g} Hz, against "
            f"{recorded:.3g} Hz in the recording. Do not rely on its simulations."
        )


def on_parameters(parameters: pd.DataFrame) -> Iterator[str]:
    names, flags = parameters["name"], parameters["flag"]
    if len(loose := names[flags == diagnostics.AT_PRIOR]):
        yield f"The data say little about {listed(loose)}: the interval is mostly the prior's."
    if len(pressed := names[flags.isin([diagnostics.AT_LOW, diagnostics.AT_HIGH])]):
        yield f"Pressed against an end of the range: {listed(pressed)}."


def on_assumptions(recording: Recording, network: Network, *, is_default: bool) -> Iterator[str]:
    if is_default:
        yield (
            f"Each population is assumed to have {SIZE} neurons. Its potentials are in units of "
            "the softness (1 mV), and describe the spikes rather than measure the cells."
        )
    elif len(network.populations) > 1 and not any(recording.populations):
        yield "No unit had a label, so populations that the model treats alike may be swapped."
    if not recording.duration_stated:
        yield "No duration was given, so each trial was taken to end at its last spike."
