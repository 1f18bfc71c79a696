"""The particle method's model for a fit that is given none, with ranges and a start."""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import Any, Literal

import numpy as np
from scipy.special import ndtri

from latentpop.inference.particles.problem import step_for_spikes
from latentpop.inference.problem.moments import shared_fluctuations
from latentpop.inference.problem.stimulus_basis import default_stimulus
from latentpop.inference.problem.stimulus_times import StimulusTimes
from latentpop.model.network import Network
from latentpop.recording import Recording
from latentpop.simulation.scheme import SHARPNESS

#: A few units cannot tell the size of a population, so it is assumed.
SIZE = 1000
#: Seconds, as is usual in cortex. Saved fits and `priors` rely on this model, so it stays as it is.
_TAU_SYN, _SLOWEST_SYNAPSE, _TAU_MEM, _TAU_ADAPTATION = 0.02, 0.2, 0.01, 0.1
#: In mV and in sds: enough for an input to silence a population, and to level off in an up state.
_LARGEST_GAIN, _CEILING = 20.0, 1.0
#: The usual step (s), and the fewest steps within the time scale of the shared activity.
_STEP, _STEPS_PER_SCALE = 0.002, 60
#: A unit's gain, its bursts and its latency, in the order in which they matter.
_TRAITS = ("weight", "resting_potential", "tau_mem")
#: The M-step's cost grows with the cube of the number of units' own values.
_MOST_OFFSETS = 800

#: What joins the units: shared inputs alone, or those and coupling, with a spread.
Detail = Literal["driven", "full"]


def default_model(
    recording: Recording,
    population: np.ndarray,
    names: Sequence[str],
    step: float,
    detail: Detail,
    stimulus_times: StimulusTimes,
) -> tuple[Network, dict[str, float]]:
    """The network, and a guess at each unknown.

    Population k hears inputs 1 to k, which allows any correlation between the populations and
    leaves no rotation of the inputs undetermined.
    """
    guess: dict[str, float] = {}

    def unknown(name: str, low: float, high: float, start: float) -> dict[str, float]:
        guess[name] = start
        return {"low": float(f"{low:.3g}"), "high": float(f"{high:.3g}")}

    seconds = recording.durations.sum()
    log_rates = [
        np.log(recording.rates[population == k] + 0.5 / seconds) for k in range(len(names))
    ]
    rates = [float(np.exp(own).mean()) for own in log_rates]
    covariance, scales = shared_fluctuations(recording, population, len(names))
    strengths, axes = np.linalg.eigh(covariance)
    gains = 1.5 * np.linalg.cholesky(axes * np.clip(strengths, 0.04, 4) @ axes.T)

    populations: dict[str, dict[str, Any]] = {}
    shortest = max(0.003, step)
    for k, (name, rate) in enumerate(zip(names, rates, strict=True)):
        level, largest_jump = -float(log_rates[k].mean()), float(np.clip(40 / rate, 0.2, 4))
        jump = 0.03 * largest_jump
        ranges = {
            "tau_mem": (shortest, float(np.clip(1 / rate, 0.04, 0.2)), max(_TAU_MEM, 2 * shortest)),
            "resting_potential": (-8, 24, 2),
            "threshold": (level - 10, level + 34, level + 1.5 - jump * _TAU_ADAPTATION * rate),
            "adaptation_jump": (0, largest_jump, jump),
            "adaptation_tau": (0.02, 1, _TAU_ADAPTATION),
        }
        if detail == "full":
            ranges["threshold_spread"] = (0, 3, max(float(log_rates[k].std()), 0.1))
            # Slow inhibition ends a burst of the population, and so shapes its onset.
            ranges["tau_syn"] = (step, _SLOWEST_SYNAPSE, _TAU_SYN)
        populations[name] = {"size": SIZE, "refractory": step, "tau_syn": _TAU_SYN}
        populations[name] |= {key: unknown(f"{name}.{key}", *ends) for key, ends in ranges.items()}

    inputs: dict[str, dict[str, Any]] = {}
    for j in range(len(names)):
        source = f"input_{j + 1}" if len(names) > 1 else "input"
        while source in names or source in stimulus_times.timings:
            source += "_"
        inputs[source] = {
            "tau": unknown(f"{source}.tau", 0.005, 10, scales[j]),
            "ceiling": unknown(f"{source}.ceiling", -2, 3, _CEILING),
            "gain": {
                name: unknown(
                    f"{name}.gain.{source}",
                    -_LARGEST_GAIN if k > j else 0,
                    _LARGEST_GAIN,
                    gains[k, j],
                )
                for k, name in enumerate(names)
                if k >= j
            },
        }

    coupling: dict[str, dict[str, Any]] = {}
    for target in names if detail == "full" else ():
        coupling[target] = {}
        for name, rate in zip(names, rates, strict=True):
            # At its mean rate, the strongest source moves the log hazard by about three.
            limit = min(3 / (_TAU_MEM * rate * math.sqrt(len(names))), 300)
            coupling[target][name] = unknown(f"{target}.coupling.{name}", -limit, limit, 0)

    stimuli: dict[str, dict[str, Any]] = {}
    for source in stimulus_times.timings:
        table, limit, starts = default_stimulus(
            source, stimulus_times, recording, population, len(names)
        )
        stimuli[source] = table | {"gain": {}}
        for name, course in zip(names, starts, strict=True):
            stimuli[source]["gain"][name] = [
                unknown(f"{name}.gain.{source}.{j + 1}", -limit, limit, start)
                for j, start in enumerate(course)
            ]
    return Network(populations, coupling, shared_inputs=inputs, stimuli=stimuli), guess


def default_step(recording: Recording) -> float:
    """2 ms, or longer if the shared activity is slow, and shorter if spikes would share a step."""
    (scale,) = shared_fluctuations(recording, np.zeros(recording.num_units, int), 1)[1]
    doublings = int(np.clip(np.log2(scale / _STEPS_PER_SCALE / _STEP), 0, 2))
    return step_for_spikes(recording, _STEP * 2**doublings)


def vary_inputs(
    network: Network, guess: Mapping[str, float], rates: np.ndarray
) -> Iterator[dict[str, float]]:
    """Guesses with stronger, faster or slower inputs and other ceilings, at the same `rates` (Hz).

    Covariances cannot tell up and down states from rare bursts, and EM rarely crosses over.
    """
    inputs = network.to_dict()["shared_inputs"]
    levels = ndtri((np.arange(400) + 0.5) / 400)
    for strength, ceiling, slowness in product((1, 2, 4), (0.0, 1.0, 2.0), (0.4, 1, 2.5)):
        varied = dict(guess)
        for source in inputs:
            varied[f"{source}.ceiling"] = ceiling
            varied[f"{source}.tau"] *= slowness
        bent = levels - np.logaddexp(0, SHARPNESS * (levels - ceiling)) / SHARPNESS
        for name, rate in zip(network.populations, rates, strict=True):
            gains = [key for source in inputs if (key := f"{name}.gain.{source}") in guess]
            varied |= {
                key: float(np.clip(strength * guess[key], -_LARGEST_GAIN, _LARGEST_GAIN))
                for key in gains
            }
            drive = np.linalg.norm([varied[key] for key in gains]) * bent
            # The reset leaves a neuron about a membrane time constant between spikes.
            dead = min(guess[f"{name}.tau_mem"], 0.05 / rate)
            shifts = np.linspace(-10, 45, 221)
            means = (1 / (dead + np.exp(shifts[:, None] - drive) / rate)).mean(1)
            varied[f"{name}.threshold"] += 0.5 + shifts[np.argmax(means < rate)]
        yield varied


def default_traits(units: int) -> tuple[str, ...]:
    """What each recorded unit has of its own beside a threshold; less if there are very many."""
    return _TRAITS[: max(_MOST_OFFSETS // units - 1, 0)]


def default_names(labels: Sequence[str], count: int) -> list[str]:
    """The user's labels, then P1, P2... for as many populations as are still wanted."""
    spare = (f"P{number}" for number in range(1, 2 * count + 1))
    return [*labels, *(name for name in spare if name not in labels)][:count]
