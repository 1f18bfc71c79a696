"""The model that a fit uses when it is given none, with ranges and a start from the data."""

import math
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from latentpop.inference.moments import shared_fluctuations
from latentpop.inference.responses import default_stimulus
from latentpop.inference.timetable import Timetable
from latentpop.model.network import Network
from latentpop.recording import Recording

#: A few units cannot tell the size of a population, so it is assumed.
SIZE = 1000
_TAU_SYN, _TAU_MEM, _TAU_ADAPTATION = 0.005, 0.01, 0.1
_LARGEST_GAIN, _CEILING = 15.0, 1.0
#: A unit's gain, its bursts and its latency, in the order in which they matter.
_TRAITS = ("weight", "resting_potential", "tau_mem")
#: The M-step's cost grows with the cube of the number of units' own values.
_MOST_OFFSETS = 800

#: What joins the units: nothing, shared inputs alone, or those and coupling, with a spread.
Detail = Literal["independent", "driven", "full"]


def default_model(
    recording: Recording,
    population: np.ndarray,
    names: Sequence[str],
    step: float,
    detail: Detail,
    timetable: Timetable,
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
    for k, (name, rate) in enumerate(zip(names, rates, strict=True)):
        level, largest_jump = -float(log_rates[k].mean()), float(np.clip(40 / rate, 0.2, 4))
        jump = 0.03 * largest_jump
        ranges = {
            "tau_mem": (0.003, float(np.clip(1 / rate, 0.04, 0.2)), _TAU_MEM),
            "resting_potential": (-8, 24, 2),
            "threshold": (level - 10, level + 24, level + 1.5 - jump * _TAU_ADAPTATION * rate),
            "adaptation_jump": (0, largest_jump, jump),
            "adaptation_tau": (0.02, 1, _TAU_ADAPTATION),
        }
        if detail == "full":
            ranges["threshold_spread"] = (0, 3, max(float(log_rates[k].std()), 0.1))
        populations[name] = {"size": SIZE, "refractory": step, "tau_syn": _TAU_SYN}
        populations[name] |= {key: unknown(f"{name}.{key}", *ends) for key, ends in ranges.items()}

    inputs: dict[str, dict[str, Any]] = {}
    for j in range(0 if detail == "independent" else len(names)):
        source = f"input_{j + 1}" if len(names) > 1 else "input"
        while source in names or source in timetable.timings:
            source += "_"
        inputs[source] = {
            "tau": unknown(f"{source}.tau", 0.005, 5, scales[j]),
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
    for source in timetable.timings:
        table, limit, starts = default_stimulus(
            source, timetable, recording, population, len(names)
        )
        stimuli[source] = table | {"gain": {}}
        for name, course in zip(names, starts, strict=True):
            stimuli[source]["gain"][name] = [
                unknown(f"{name}.gain.{source}.{j + 1}", -limit, limit, start)
                for j, start in enumerate(course)
            ]
    return Network(populations, coupling, shared_inputs=inputs, stimuli=stimuli), guess


def default_traits(units: int) -> tuple[str, ...]:
    """What each recorded unit has of its own beside a threshold; less if there are very many."""
    return _TRAITS[: max(_MOST_OFFSETS // units - 1, 0)]


def default_names(labels: Sequence[str], count: int) -> list[str]:
    """The user's labels, then P1, P2... for as many populations as are still wanted."""
    spare = (f"P{number}" for number in range(1, 2 * count + 1))
    return [*labels, *(name for name in spare if name not in labels)][:count]
