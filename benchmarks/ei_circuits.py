"""Neuron-level E-I circuits under a shared input, half of them stabilised by inhibition.

Their neurons are unlike those that a fit assumes: other sizes, softnesses, resets, dead times and
delays, and one trace of adaptation.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

import latentpop as lp

TRIAL, ONSET, BIN = 1.5, 0.5, 0.01
#: The pulses' levels and seconds, each given 25 times.
PULSES = [(level, length) for level in (0.25, 0.6, 1.0) for length in (0.005, 0.01)] * 25
#: Weak enough to leave E firing in most circuits, so that its depth has to be predicted.
STEP = pd.DataFrame({"time": [ONSET, ONSET + 0.6], "value": [0.1, 0.0]})
#: Every second trial has a step, so that the circuit recovers between them; and trials in the dark.
_STEPS, _DARK = 200, 30


class Case(NamedTuple):
    is_stabilised: bool
    recording: lp.Recording  # 30 + 8 units under the pulses
    light: pd.DataFrame
    spontaneous: lp.Recording  # the same units without light
    truth: np.ndarray  # (bins, 2) Hz of all of E and of I, averaged over the steps


def _neurons(random: np.random.Generator) -> dict[str, dict]:
    u = random.uniform
    both = {"threshold": 12.0, "reset": u(0, 5), "delay": u(0.001, 0.002)}
    return {
        name: both
        | {
            "size": size,
            "tau_mem": u(*tau_mem),
            "softness": u(2, 4),
            "refractory": u(0.002, 0.004),
            "tau_syn": u(0.003, 0.008),
            "threshold_spread": u(1, 2.5),
            "adaptation_jump": u(*jump),
            "adaptation_tau": u(0.1, 0.4),
        }
        for name, size, tau_mem, jump in (
            ("E", 1600, (0.015, 0.025), (0.3, 1.2)),
            ("I", 400, (0.007, 0.012), (0.0, 0.2)),
        )
    }


def _operating_point(neuron: dict, rate: float) -> tuple[float, float]:
    """The input (mV) at which uncoupled neurons fire at this rate, and their slope (Hz per mV)."""
    drives = np.linspace(8, 36, 15)
    cells = {str(v): neuron | {"size": 10**6, "resting_potential": v} for v in drives}
    run = lp.simulate(lp.Network(cells), 0.2, level="meso", observe=0, step=0.001)
    rates = run.activity.groupby("population", sort=False)["rate"].mean().to_numpy()
    slopes = np.gradient(np.log(rates), drives)
    drive = np.interp(np.log(rate), np.log(rates), drives)
    return drive, rate * np.interp(drive, drives, slopes)


def _draw_circuit(is_stabilised: bool, random: np.random.Generator) -> tuple[dict, dict]:
    """The loop gain of excitation is above 1.3 once adapted, or else below 0.5 before that."""
    u, cells = random.uniform, _neurons(random)
    rates = {"E": u(4, 8), "I": u(8, 15)}
    gains = {
        "E": {"E": u(1.3, 2.2) if is_stabilised else u(0, 0.5), "I": -u(0.7, 2.5)},
        "I": {"E": u(0.7, 3), "I": -u(0.5, 2)},
    }
    coupling: dict[str, dict] = {}
    for name, cell in cells.items():
        drive, slope = _operating_point(cell, rates[name])
        if name == "E" and not is_stabilised:
            gains[name][name] *= (
                slope / _operating_point(cell | {"adaptation_jump": 0}, rates[name])[1]
            )
        potentials = {source: w * rates[name] / slope for source, w in gains[name].items()}
        coupling[name] = {s: v / (cell["tau_mem"] * rates[s]) for s, v in potentials.items()}
        cell["resting_potential"] = drive - sum(potentials.values())
    return cells, coupling


def _is_at_rest(cells: dict, coupling: dict) -> bool:
    """Whether it settles at a low, steady rate, without which neither verdict has a meaning."""
    many = lp.Network({name: cell | {"size": 10**7} for name, cell in cells.items()}, coupling)
    rates = lp.simulate(many, 1, level="meso", observe=0, bin=BIN).activity["rate"].to_numpy()[::2]
    return bool(3 < rates.mean() < 10 and rates.std() < 0.01 * rates.mean())


def circuit(seed: int, light: pd.DataFrame) -> lp.Network:
    """Odd seeds are stabilised by inhibition."""
    random = np.random.default_rng(seed)
    u, (cells, coupling) = random.uniform, _draw_circuit(bool(seed % 2), random)
    while not _is_at_rest(cells, coupling):
        cells, coupling = _draw_circuit(bool(seed % 2), random)
    cells["I"]["input_spread"] = u(0.2, 0.6)
    shared = {"tau": u(0.03, 0.3), "gain": {"E": u(0.5, 1.2), "I": u(0.2, 0.8)}}
    timing = {"times": light["time"].tolist(), "values": light["value"].tolist()}
    stimulus = timing | {"gain": {"I": u(35, 60)}}
    return lp.Network(cells, coupling, shared_inputs={"noise": shared}, stimuli={"light": stimulus})


def case(seed: int, alter: Callable[[dict], None] | None = None, steps: int = _STEPS) -> Case:
    """One long run of the same neurons: trials of pulses, some of rest, and then steps.

    `alter` changes the circuit's tables in place.
    """
    count = len(PULSES)
    rows = [
        (ONSET + lag, trial, value)
        for trial, (level, length) in enumerate(PULSES)
        for lag, value in ((0, level), (length, 0.0))
    ]
    light = pd.DataFrame(rows, columns=["time", "trial", "value"])
    whole = pd.concat([light, *(STEP.assign(trial=count + _DARK + 2 * j) for j in range(steps))])
    tables = circuit(seed, whole.assign(time=whole["time"] + TRIAL * whole["trial"])).to_dict()
    if alter:
        alter(tables)
    seconds, network = TRIAL * (count + _DARK + 2 * steps), lp.Network.from_dict(tables)
    run = lp.simulate(network, seconds, observe=30, bin=BIN, step=0.0005, seed=seed)

    spikes = run.recording.to_dataframe()
    units = run.units.groupby("population")["unit"]
    spikes = spikes[spikes["unit"].isin([*units.get_group("E"), *units.get_group("I")[:8]])]
    trial, spikes["time"] = np.divmod(spikes["time"], TRIAL)
    spikes["trial"] = trial.astype(int)
    lit, dark = (
        lp.Recording.from_dataframe(spikes[spikes["trial"].isin(part)], duration=TRIAL)
        for part in (range(count), range(count, count + _DARK))
    )
    rates = (
        run.activity["rate"].to_numpy().reshape(-1, round(TRIAL / BIN), len(network.populations))
    )
    return Case(bool(seed % 2), lit, light, dark, rates[count + _DARK :: 2].mean(0))


def predict_step(fit: lp.Fit) -> pd.DataFrame:
    with warnings.catch_warnings(action="ignore", category=lp.FitWarning):
        return fit.predict({"light": STEP}, TRIAL).activity
