"""Check the arguments of a perturbation, and turn them into a plan in steps."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from latentpop.errors import InputError, suggest
from latentpop.model.circuit import Circuit
from latentpop.model.values import check_number
from latentpop.simulation.compiled.lanes import LANES
from latentpop.simulation.conditions import parse_condition
from latentpop.simulation.perturbation import Plan
from latentpop.simulation.run import DEFAULT_BIN, default_step, size_of_trial, split_bin
from latentpop.support.arguments import positive
from latentpop.support.memory import check_memory
from latentpop.support.processes import cores

DEFAULT_BEFORE, DEFAULT_WINDOW, DEFAULT_WAIT = 0.2, 0.1, 10.0
_LARGEST_INPUT = 1e6  # mV; keeps single precision finite


def plan_perturbation(
    circuit: Circuit,
    names: tuple[str, ...],
    level: str,
    trials: int,
    *,
    target: Any,
    amplitude: Any,
    duration: Any,
    at: Any,
    when: Any,
    window: Any,
    wait: Any,
    before: Any,
    after: Any,
    bin: Any,
    step: Any,
) -> Plan:
    """Return the plan for the keyword arguments, which are those of `latentpop.perturb`."""
    gain, amplitudes = _read_target(target, names), _read_amplitudes(amplitude)
    if float(abs(gain).max()) * float(abs(amplitudes).max()) > _LARGEST_INPUT:
        raise InputError(f"The input exceeds {_LARGEST_INPUT:g} mV. Give the amplitude in mV.")
    at, after = _not_negative(at, "at"), positive(after, "after")
    length = math.inf if duration is None else positive(duration, "duration")
    if duration is not None and length > after:
        raise InputError(
            f"The pulse of {length:g} s outlasts the {after:g} s that are followed. Give its "
            "duration in seconds, raise after, or leave duration out for a step."
        )
    bin = min(positive(DEFAULT_BIN if bin is None else bin, "bin"), after)
    longest = default_step(circuit, level) if step is None else positive(step, "step")

    if when is None:
        if window is not None or wait is not None:
            raise InputError("window and wait belong to a condition. Add when, or leave them out.")
        window = wait = 0.0
    else:
        if not (isinstance(when, str) or callable(when)):
            raise InputError(
                f"when must be text such as '{names[0]} > 10' or a function of the rates, not "
                f"{when!r}. For a set time, use at."
            )
        when = parse_condition(when, names) if isinstance(when, str) else when
        window = positive(DEFAULT_WINDOW if window is None else window, "window")
        wait = _not_negative(DEFAULT_WAIT if wait is None else wait, "wait")
        at = max(at, window)
    before = min(DEFAULT_BEFORE, at) if before is None else _not_negative(before, "before")
    if before > at:
        raise InputError(
            f"before is {before:g} s, but the onset can come {at:g} s into the trial. "
            "Raise at, or lower before."
        )
    rows = (1 + len(amplitudes)) * trials * len(names) * (before + after) / bin
    _check_size(circuit, level, trials, (at + wait + after), min(longest, bin), rows)

    steps_per_bin, step = split_bin(bin, longest)
    window = max(round(window / step), int(when is not None))
    earliest = max(round(at / step), window)
    return Plan(
        gain=gain,
        amplitudes=amplitudes,
        length=length / step,
        earliest=earliest,
        latest=earliest + round(wait / step),
        condition=when,
        window=window,
        before=min(math.ceil(round(before / bin, 6)), earliest // steps_per_bin),
        after=math.ceil(round(after / bin, 6)),
        bin=steps_per_bin,
        step=step,
    )


def _not_negative(value: Any, name: str) -> float:
    if check_number(value, name) < 0:
        raise InputError(f"{name} must be 0 or more seconds, not {value!r}.")
    return float(value)


def _listed(value: Any) -> list[Any]:
    value = value.tolist() if isinstance(value, np.ndarray) else value
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def _read_target(target: Any, names: tuple[str, ...]) -> np.ndarray:
    pairs = target.items() if isinstance(target, Mapping) else [(x, 1) for x in _listed(target)]
    gain = np.zeros(len(names))
    for name, factor in pairs:
        if not isinstance(name, str) or name not in names:
            raise InputError(
                f"target names the population {name!r}, which the model lacks. "
                f"{suggest(str(name), names)}"
            )
        gain[names.index(name)] = check_number(factor, f"The factor for {name}")
    if not gain.any():
        raise InputError(f"target reaches no population. Name one of {', '.join(names)}.")
    return gain


def _read_amplitudes(amplitude: Any) -> np.ndarray:
    if isinstance(amplitude, Mapping):
        raise InputError("amplitude must be numbers. Give a factor for each population in target.")
    values = [check_number(value, "amplitude") for value in _listed(amplitude)]
    if len(set(values)) < len(values):
        raise InputError(f"amplitude lists a value twice: {values}. Raise trials for repeats.")
    if not any(values):
        raise InputError("Give an amplitude other than 0. The control, at 0, always runs.")
    return np.array([value for value in values if value])


def _check_size(
    circuit: Circuit, level: str, trials: int, seconds: float, step: float, rows: float
) -> None:
    """Refuse a job whose arrays would not fit. The factors are rough bytes per entry."""
    steps, series, neuron_bytes = size_of_trial(circuit, seconds, step)
    neurons, lanes = (float(circuit.size.sum(1).max()), 1) if level == "micro" else (0, LANES)
    run = (200 + neuron_bytes) * neurons + steps * lanes * (16 * series + 32)
    check_memory(
        120 * rows + 200 * trials + min(trials, cores()) * run,
        f"Perturbing {trials} trials of up to {steps:.3g} steps of {step:.3g} s",
        "Use fewer trials or amplitudes, shorter times or wider bins, or take level 'meso' for "
        "large populations. All times are in seconds.",
    )
