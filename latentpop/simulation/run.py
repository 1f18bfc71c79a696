"""Simulate a network: check the arguments, run a back end, and put its result into tables.

A bin's activity is its count of spikes / (the population's size * the bin's seconds).
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from os import PathLike
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
import torch

from latentpop.errors import InputError, suggest
from latentpop.model.circuit import Circuit, build_circuit
from latentpop.model.network import Network
from latentpop.model.parameters import VARYING
from latentpop.recording import Recording
from latentpop.recording.timing import count_steps
from latentpop.simulation import meso, micro
from latentpop.simulation.compiled import simulate as compiled
from latentpop.simulation.protocol import Sample, draw_neurons, prelude_seconds
from latentpop.simulation.scheme import SIMULATION_POINTS
from latentpop.simulation.switching import LATENCY_REACH, draw_paths
from latentpop.simulation.tables import activity_table, clean_times
from latentpop.simulation.tuning import traits_of
from latentpop.support import outputs
from latentpop.support.arguments import check_seed, positive, whole
from latentpop.support.files import write_folder
from latentpop.support.memory import check_memory
from latentpop.support.processes import cores
from latentpop.support.spreadsheets import table_text

DEFAULT_BIN, DEFAULT_OBSERVED = 0.01, 10
#: Seconds, by level. A fast membrane gets a shorter step.
DEFAULT_STEP = {"micro": 0.00025, "meso": 0.0005}
_STEPS_PER_TAU_MEM = 20


@dataclass(frozen=True, repr=False, eq=False)
class Simulation:
    """A simulation is the record of what a network did.

    Attributes:
        recording: the spikes of the observed units, silent ones included; None if there are no
            such units.
        activity: `trial,time,population,rate`; the realised activity (Hz) in the bin that starts
            at `time`.
        units: `unit,population,threshold`, and each unit's value of whatever else varies.
            `preference` is the root mean square of its offsets in the states.
        network: the network that ran.
        level: "micro" or "meso".
        duration: seconds per trial.
        step: seconds per step of the computation.
    """

    recording: Recording | None
    activity: pd.DataFrame
    units: pd.DataFrame
    network: Network
    level: str
    duration: float
    step: float

    def save(self, directory: str | PathLike[str]) -> None:
        """Write spikes.csv, activity.csv, units.csv and model.toml, all of them or none."""
        spikes = pd.DataFrame(columns=["unit", "time", "population"])
        if self.recording is not None:
            spikes = self.recording.to_dataframe()
        tables = {"spikes.csv": spikes, "activity.csv": self.activity, "units.csv": self.units}
        files = {name: table_text(table) for name, table in tables.items()}
        write_folder(directory, outputs.SIMULATION, {**files, "model.toml": self.network.to_text()})

    def __repr__(self) -> str:
        trials = self.activity["trial"].nunique()
        length = f"{trials} trials of " * (trials > 1) + f"{self.duration:g} s"
        means = self.activity.groupby("population", sort=False)["rate"].mean()
        rates = ", ".join(f"{name} {rate:.3g} Hz" for name, rate in means.items())
        observed = f"{len(self.units)} observed unit{'s' * (len(self.units) != 1)}"
        return f"Simulation({self.level}, {length}; {rates}; {observed})"


def simulate(
    network: Network,
    duration: float,
    *,
    level: Literal["micro", "meso"] | str = "micro",
    observe: int | Mapping[str, int] | None = None,
    trials: int = 1,
    bin: float | None = None,
    step: float | None = None,
    seed: int = 0,
    device: torch.device | str | None = None,
    conserve: bool = True,
) -> Simulation:
    """Simulate a network whose values are all known. `latentpop.simulate` explains the arguments.

    >>> neuron = {"size": 50, "tau_mem": 0.02, "resting_potential": 14.4, "threshold": 10}
    >>> simulate(Network({"E": neuron}), duration=2, observe=3).activity.shape
    (200, 4)
    """
    check_level(level)
    if not isinstance(conserve, bool | np.bool_):
        raise InputError(f"conserve must be True or False, not {conserve!r}.")
    if level == "micro" and not conserve:
        raise InputError("conserve=False is a form of the population equation. Add level='meso'.")
    plan = plan_run(network, duration, level, observe, trials, bin, step, device)
    return run_plan(plan, np.random.default_rng(check_seed(seed)), conserve, SIMULATION_POINTS)


class Plan(NamedTuple):
    """These are the checked arguments of a simulation."""

    network: Network
    circuit: Circuit
    level: str
    duration: float
    trials: int
    bin: float
    longest_step: float
    observed: np.ndarray  # (populations,) units
    device: torch.device | str | None

    @property
    def sizes(self) -> np.ndarray:
        """These are the whole numbers of neurons (populations,)."""
        return _sizes_of(self.circuit)

    @property
    def simulated(self) -> np.ndarray:
        """These are the numbers of neurons (populations,) that are simulated one by one."""
        return self.sizes if self.level == "micro" else self.observed


def _sizes_of(circuit: Circuit) -> np.ndarray:
    return np.array(circuit.size[0].tolist()).round().astype(np.int64)


def plan_run(
    network: Network,
    duration: float,
    level: str,
    observe: int | Mapping[str, int] | None,
    trials: int,
    bin: float | None,
    step: float | None,
    device: torch.device | str | None = None,
) -> Plan:
    """Check the arguments of `simulate`, and refuse a run that is too large."""
    duration, trials = positive(duration, "duration"), whole(trials, "trials", 1)
    bin = min(positive(DEFAULT_BIN if bin is None else bin, "bin"), duration)
    circuit = build_circuit(network, _empty_values(device))
    observed = _count_observed(observe, network.populations, _sizes_of(circuit))
    longest = default_step(circuit, level) if step is None else positive(step, "step")
    plan = Plan(network, circuit, level, duration, trials, bin, longest, observed, device)
    _check_size(plan)
    return plan


def run_plan(plan: Plan, random: np.random.Generator, conserve: bool, points: int) -> Simulation:
    """Simulate. The population equation resolves each spread by so many `points`."""
    network, circuit, level, duration, trials, bin, longest, observed, device = plan
    steps_per_bin, step = split_bin(bin, longest)
    steps = count_steps(duration, step)
    # First, so that a seed gives the same states whatever is drawn for the neurons.
    paths = draw_paths(circuit, steps, step, trials, random)
    sample = draw_neurons(plan.simulated, observed, random, circuit)
    if level == "micro":
        run = compiled.simulate_neurons if device is None else micro.simulate_neurons
        counts, spikes = run(circuit, sample, steps, step, trials, random, None, paths)
    else:
        solve = compiled.simulate_populations if device is None else meso.simulate_populations
        form = (conserve, paths, points)
        counts, spikes = solve(circuit, sample, steps, step, trials, random, *form)

    rates = _bin_counts(counts[0], duration / step, steps_per_bin) / (step * plan.sizes)
    if not np.isfinite(rates).all():
        raise InputError(
            "The simulation overflowed. Check that the model's values are in s and mV."
        )
    activity = activity_table(range(trials), network.populations, bin, {"rate": list(rates)})
    units = _describe_units(network, circuit, sample.observed())
    fired = (spikes[:, 2] + 0.5) * step, spikes[:, 3], spikes[:, 1]
    recording = record_spikes(fired, units, trials, duration, step) if len(units) else None
    return Simulation(recording, activity, units, network, level, duration, step)


def check_level(level: object) -> None:
    """Refuse a level other than "micro" and "meso"."""
    if not isinstance(level, str) or level not in DEFAULT_STEP:
        raise InputError(f"level must be 'micro' or 'meso', not {level!r}.")


def split_bin(bin: float, longest: float) -> tuple[int, float]:
    """Return the number and length of the fewest steps of up to `longest` s that fill a bin."""
    count = math.ceil(bin / longest * (1 - 1e-6))  # rounding must not add a step
    return count, bin / count


def _empty_values(device: torch.device | str | None) -> torch.Tensor:
    """Return a tensor of no unknowns, which sets a circuit's device and precision."""
    try:
        place = torch.device("cpu" if device is None else device)
        precision = torch.float32 if place.type == "mps" else torch.float64
        return torch.zeros(1, 0, dtype=precision, device=place)
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        cause = str(error).splitlines()[0].rstrip(".")
        raise InputError(
            f"torch cannot use the device {device!r}: {cause}. Leave device out to run on the CPU."
        ) from None


def _count_observed(
    observe: int | Mapping[str, int] | None, names: tuple[str, ...], sizes: np.ndarray
) -> np.ndarray:
    """Return the number of units (populations,) to record."""
    if observe is None:
        return np.minimum(sizes, DEFAULT_OBSERVED)
    wanted = observe if isinstance(observe, Mapping) else dict.fromkeys(names, observe)
    for name, count in wanted.items():
        if name not in names:
            raise InputError(
                f"observe names the population {name!r}, which the model lacks. "
                f"{suggest(str(name), names)}"
            )
        size = sizes[names.index(name)]
        if whole(count, "observe", 0) > size:
            raise InputError(
                f"Cannot observe {count} neurons of {name}, whose size is {size}. "
                f"Observe at most {size}."
            )
    return np.array([wanted.get(name, 0) for name in names], dtype=np.int64)


def default_step(circuit: Circuit, level: str) -> float:
    """Return the longest step (s) that a simulation takes unless it is told otherwise."""
    return min(DEFAULT_STEP[level], float(circuit.tau_mem.min()) / _STEPS_PER_TAU_MEM)


def size_of_trial(circuit: Circuit, seconds: float, step: float) -> tuple[float, int, int]:
    """Return a trial's steps with its prelude, its time series, and the rough bytes per neuron."""
    dead_time = float(circuit.refractory.max() + circuit.delay.max())
    dead_time += 2 * LATENCY_REACH * float(circuit.latency_spread.max())
    steps = (seconds + 2 * prelude_seconds(circuit) + dead_time) / step
    series = circuit.size.shape[1] + circuit.input_tau.shape[1] + len(circuit.stimuli)
    return steps, series, 300 + 50 * (circuit.state_dwell.shape[1] + circuit.recovery_jump.shape[2])


def _check_size(plan: Plan) -> None:
    """Refuse a job whose arrays would not fit. The factors are rough bytes per entry."""
    _, circuit, _, duration, trials, bin, longest, observed, device = plan
    step, simulated = min(longest, bin), plan.simulated
    populations, units = len(observed), float(observed.sum())
    steps, series, neuron_bytes = size_of_trial(circuit, duration, step)
    # The compiled path runs one trial per thread and keeps spikes as events, here at 20 Hz.
    together, raster = (min(trials, cores() + 1), 4096) if device is None else (trials, steps)
    needed = (
        steps * series * (24 * trials + 32)
        + duration * trials * (80 * populations / bin + 20 * 150 * units)
        + together * (neuron_bytes * simulated.sum(dtype=float) + raster * units)
    )
    check_memory(
        needed,
        f"Simulating {simulated.sum(dtype=float):.3g} neurons for {trials * steps:.3g} steps of "
        f"{step:.3g} s",
        "Shorten the duration, use fewer trials or wider bins, or take level 'meso' for large "
        "populations. All times, also the model's, are in seconds.",
    )


def _bin_counts(counts: np.ndarray, length: float, steps_per_bin: int) -> np.ndarray:
    """Return mean counts per step (trials, bins, populations), for trials of `length` steps.

    `counts` is (trials, steps, populations). A step that the trial's end cuts counts in part.
    """
    steps = np.arange(counts.shape[1])
    inside, starts = np.minimum(np.round(length - steps, 9), 1)[:, None], steps[::steps_per_bin]
    return np.add.reduceat(counts * inside, starts, 1) / np.add.reduceat(inside, starts)


def _describe_units(network: Network, circuit: Circuit, sample: Sample) -> pd.DataFrame:
    """Return a row for each neuron, with a column for whatever varies in any population."""
    offsets = circuit.offset_sd[:, sample.population] * circuit.size.new_tensor(sample.scores)
    values = circuit.own_values(sample.population, offsets)[0].cpu().numpy()
    populations = pd.Index(network.populations)[sample.population]
    table = pd.DataFrame({"unit": np.arange(len(values)), "population": populations})
    for column, name in enumerate(VARYING):
        varies = circuit.varies[sample.population, column]
        if name == "threshold" or circuit.varies[:, column].any():
            # Where nothing varies, the unit has the model's number and not a near miss of it.
            table[name] = np.where(varies, values[:, column], values[:, column].round(10))
    if not circuit.has_switching_or_recovery:
        return table
    traits = traits_of(circuit, sample)
    columns = {
        "gain": (traits.gain, circuit.gain_spread),
        "latency": (traits.latency, circuit.latency_spread),
        "preference": (traits.preference.square().mean(-1).sqrt(), circuit.preference_spread),
    }
    for j, spread in enumerate(circuit.recovery_scatter.unbind(-1)):
        columns[f"recovery_jump.{j + 1}"] = (traits.recovery_jump[..., j], spread)
    for name, (trait, spread) in columns.items():
        if spread.any():
            table[name] = trait[0].cpu().numpy()
    return table


def record_spikes(
    spikes: Iterable[np.ndarray], units: pd.DataFrame, trials: int, duration: float, step: float
) -> Recording:
    """Make the recording of the `units`, from the times (s), units and trials of their `spikes`."""
    times, unit, trial = spikes
    times = clean_times(times, step)
    inside = times <= duration
    recording = Recording(
        times[inside],
        unit[inside],
        trials=trial[inside] if trials > 1 else None,
        populations=dict(enumerate(units["population"])),
        duration=duration,
        unit_ids=range(len(units)),
        trial_ids=range(trials) if trials > 1 else None,
    )
    return recording.screen(keep="all")
