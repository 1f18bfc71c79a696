"""Push a circuit at a set time or in a set state, beside a control that meets the same noise.

Each trial first runs untouched, which gives its onset and its control. A copy from before the
onset then runs again for each amplitude, and so equals the control until the push begins.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from latentpop.errors import InputError
from latentpop.model.circuit import Circuit, build_circuit
from latentpop.model.network import Network
from latentpop.simulation.age_bins import choose_age_bins
from latentpop.simulation.compiled.lanes import LANES
from latentpop.simulation.compiled.runs import NeuronRun, PopulationRun, Push
from latentpop.simulation.conditions import Condition
from latentpop.simulation.protocol import draw_neurons, plan_prelude
from latentpop.simulation.scheme import sample_stimuli
from latentpop.simulation.switching import draw_paths
from latentpop.support.threads import map_threads

#: The onset of a trial in which the condition never held.
NEVER = -1
_CHECKS_PER_SEGMENT = 32

Run = NeuronRun | PopulationRun


class Plan(NamedTuple):
    """A plan describes a perturbation. Times are in steps, unless a comment gives another unit."""

    gain: np.ndarray  # (populations,) the share of the amplitude that each one gets
    amplitudes: np.ndarray  # (amplitudes,) mV, without the control
    length: float  # infinite for a step input
    earliest: int
    latest: int
    condition: Condition | None
    window: int
    before: int  # bins
    after: int  # bins
    bin: int
    step: float  # seconds

    @property
    def steps(self) -> int:
        """This is the most steps that a trial may last."""
        return self.latest + self.after * self.bin


class Outcome(NamedTuple):
    """An outcome says when each trial was pushed, and what it did around that time."""

    onsets: np.ndarray  # (trials,) steps, or NEVER
    rates: np.ndarray  # (1 + amplitudes, trials with an onset, bins, populations) Hz; control first


def whole_circuit(network: Network, values: np.ndarray | None) -> Circuit:
    """Return the circuit for `values` (sets, unknowns), with whole numbers of neurons."""
    circuit = build_circuit(network, values)
    return replace(circuit, size=circuit.size.round().clamp(min=1))


def run_trials(
    network: Network, values: np.ndarray, plan: Plan, level: str, random: np.random.Generator
) -> Outcome:
    """Run a trial for each row of `values` (trials, unknowns). Micro draws new neurons for each."""
    width = 1 if level == "micro" else LANES
    firsts = range(0, len(values), width)

    def run_batch(task: tuple[int, np.random.Generator]) -> Outcome:
        first, generator = task
        circuit = whole_circuit(network, values[first : first + width])
        run = _start_run(circuit, plan, level, generator)
        return _respond(run, plan, circuit.size.numpy(), network.populations)

    tasks = zip(firsts, random.spawn(len(firsts)), strict=True)
    onsets, rates = zip(*map_threads(run_batch, tasks, len(firsts)), strict=True)
    outcome = Outcome(np.concatenate(onsets), np.concatenate(rates, 1))
    if not np.isfinite(outcome.rates).all():
        raise InputError(
            "The simulation overflowed. Check that the amplitude and the model are in s and mV."
        )
    return outcome


def _start_run(circuit: Circuit, plan: Plan, level: str, random: np.random.Generator) -> Run:
    paths = draw_paths(circuit, plan.steps, plan.step, 1, random)
    if level == "micro":
        sizes = circuit.size[0].numpy().astype(np.int64)
        sample = draw_neurons(sizes, 0 * sizes, random, circuit)
        return NeuronRun(circuit, sample, plan.steps, plan.step, random, paths)
    age_bins, prelude = choose_age_bins(circuit, plan.step), plan_prelude(circuit, plan.step)
    stimulus = sample_stimuli(circuit, plan.step, -prelude.free_steps, plan.steps)
    return PopulationRun(circuit, plan.step, age_bins, prelude, paths, random, stimulus)


def _respond(run: Run, plan: Plan, sizes: np.ndarray, names: tuple[str, ...]) -> Outcome:
    """Follow a run whose trials have `sizes` (trials, populations) through all its branches."""
    run.advance(0)
    counts = np.zeros((run.trials, plan.steps, len(names)), dtype=np.float32)
    onsets, origin = _await_onsets(run, plan, counts, sizes, names)
    pushed = np.flatnonzero(onsets != NEVER)
    shape = (len(pushed), plan.before + plan.after, plan.bin, len(names))
    rates = np.zeros((1 + len(plan.amplitudes), *shape[:2], len(names)))
    if not len(pushed):
        return Outcome(onsets, rates)

    end = onsets.max() + plan.after * plan.bin
    shown = onsets[pushed, None] + np.arange(-plan.before * plan.bin, plan.after * plan.bin)
    # As for any stimulus: the mean between the centres of neighbouring steps.
    since = np.arange(origin.now, end + 1)[:, None] - 0.5 - np.where(onsets == NEVER, end, onsets)
    signal = np.diff(since.clip(0, plan.length), axis=0)
    for row, amplitude in enumerate([None, *plan.amplitudes]):
        if amplitude is None:
            _record(run, max(end, run.now), counts)
        else:
            _record(origin.fork(), end, counts, Push(amplitude * plan.gain, signal))
        rates[row] = counts[pushed[:, None], shown].reshape(shape).sum(2, dtype=float)
    return Outcome(onsets, rates / (plan.bin * plan.step * sizes[pushed, None]))


def _record(run: Run, until: int, counts: np.ndarray, push: Push | None = None) -> None:
    start = run.now
    counts[:, start:until] = run.advance(int(until), push).counts


def _await_onsets(
    run: Run, plan: Plan, counts: np.ndarray, sizes: np.ndarray, names: tuple[str, ...]
) -> tuple[np.ndarray, Run]:
    """Run until every trial has its onset; return those and a copy from before the first."""
    _record(run, plan.earliest, counts)
    origin = run.fork()
    if plan.condition is None:
        return np.full(run.trials, plan.earliest), origin

    onsets, checks = np.full(run.trials, NEVER), range(plan.earliest, plan.latest + 1, plan.bin)
    for first in range(0, len(checks), _CHECKS_PER_SEGMENT):
        waiting = np.flatnonzero(onsets == NEVER)
        if not len(waiting):
            break
        if len(waiting) == run.trials:
            origin = run.fork()
        times = np.array(checks[first : first + _CHECKS_PER_SEGMENT])
        _record(run, times[-1], counts)
        seen = counts[waiting, times[0] - plan.window : times[-1]].cumsum(1, dtype=float)
        seen, starts = np.pad(seen, ((0, 0), (1, 0), (0, 0))), times - times[0]
        recent = seen[:, starts + plan.window] - seen[:, starts]
        recent /= plan.window * plan.step * sizes[waiting, None]
        for trial, states in zip(waiting, recent.tolist(), strict=True):
            for time, state in zip(times, states, strict=True):
                if _holds(plan.condition, dict(zip(names, state, strict=True))):
                    onsets[trial] = time
                    break
    return onsets, origin


def _holds(condition: Condition, rates: dict[str, float]) -> bool:
    answer = condition(rates)
    if not isinstance(answer, bool | np.bool_):
        raise InputError(
            f"The condition must return True or False, not {answer!r}. Compare the rates with "
            "something, as in lambda rates: rates['E'] > 10."
        )
    return bool(answer)
