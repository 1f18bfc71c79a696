"""`perturb`, and the `Response` that it returns."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from latentpop.api.results import save_files, warn_of
from latentpop.errors import InputError
from latentpop.model.network import Network
from latentpop.simulation import responses
from latentpop.simulation.perturbation import NEVER, Plan, run_trials, whole_circuit
from latentpop.simulation.planning import plan_perturbation
from latentpop.simulation.run import check_level
from latentpop.simulation.tables import clean_times
from latentpop.support import outputs
from latentpop.support.arguments import check_seed, check_type, whole
from latentpop.support.wording import counted, summary_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from latentpop.results.record import Result


@dataclass(frozen=True, repr=False, eq=False)
class Response:
    """How a circuit answered a perturbation. Make one with `perturb`.

    Attributes:
        activity: `amplitude,trial,time,population,rate`; the realised activity (Hz) in the bin
            that starts `time` seconds after the onset. Amplitude 0 is the trial left alone.
        average: `amplitude,time,population,rate,lower,upper,effect,effect_lower,effect_upper`;
            the mean over trials and the range that holds 90% of them. `effect` is a trial's rate
            less that of its control.
        onsets: `trial,onset[,draw]`; seconds from the trial's start, missing if the condition
            never held, and the row of the fit's `draws` that the trial used.
        description: what was done, in a sentence.
        notes: sentences on what needs care.
        duration: seconds of the pulse; None for a step.
        bin: seconds per bin.
    """

    activity: pd.DataFrame
    average: pd.DataFrame
    onsets: pd.DataFrame
    description: str
    notes: tuple[str, ...]
    duration: float | None
    bin: float

    def summary(self) -> str:
        """Return the mean effect of each amplitude on each population, and the notes, as text."""
        title = (
            f"Mean rate (Hz) in the {self.activity['time'].max() + self.bin:g} s from the onset. "
            "The effect is the excess over the control,\nwith its standard error and the range "
            "of 90% of the trials"
        )
        tables = {title: responses.overall_effects(self.activity)}
        return summary_text(self.description, tables, self.notes)

    def plot(
        self,
        population: str | Sequence[str] | None = None,
        *,
        effect: bool = False,
        ax: "Axes | Sequence[Axes] | None" = None,
    ) -> "Figure":
        """Plot each amplitude's mean rate, or `effect`, and the range of 90% of the trials.

        Each population, or each one named, gets a panel. `ax` supplies those panels.
        """
        from latentpop.report.evoked_plots import plot_response

        return plot_response(self.average, self.bin, self.duration, population, effect, ax)

    def save(self, directory: str | PathLike[str]) -> None:
        """Write the three tables, the summary and the figure, all of them or none."""
        contents = self.activity, self.average, self.onsets, self.summary() + "\n", self.plot()
        save_files(directory, outputs.RESPONSE, contents)

    def __repr__(self) -> str:
        return f"Response({self.description.removesuffix('.')})"


def perturb(
    circuit: "Network | Result",
    target: str | Sequence[str] | Mapping[str, float],
    amplitude: float | Sequence[float],
    *,
    duration: float | None = None,
    at: float = 0.5,
    when: str | Callable[[Mapping[str, float]], bool] | None = None,
    window: float | None = None,
    wait: float | None = None,
    before: float | None = None,
    after: float = 1.0,
    trials: int = 100,
    level: Literal["micro", "meso"] | str = "meso",
    bin: float | None = None,
    step: float | None = None,
    seed: int = 0,
) -> Response:
    """Apply a pulse or a step to a circuit, and return the distribution of its responses.

    Args:
        circuit: a `Network` with every value known, or a `Fit`, of whose posterior each trial
            takes a draw.
        target: the populations that get the input, or a factor on the amplitude by population.
        amplitude: mV added to the targets' input, as if to their resting potential. Several
            amplitudes share their trials, onsets and noise with each other and with the control.
        duration: seconds of the pulse. By default the input is a step, and stays on.
        at: seconds from the trial's start to the onset; with `when`, to the earliest onset.
        when: text such as "E1 - E2 > 10", or a function of a dict of rates (Hz) by population
            that returns True or False. It is checked once a bin, and the input begins as soon as
            it holds. A function must keep no state, for several trials call it at once.
        window: seconds over which the rates for `when` are averaged; 0.1 by default.
        wait: the most seconds after `at` to wait for `when`; 10 by default.
        before: seconds kept before the onset; 0.2 by default, or `at` if that is less.
        after: seconds kept from the onset.
        trials: independent runs.
        level: "meso" follows the population equation, and "micro" every neuron.
        bin: seconds per bin; 0.01 by default.
        step: the longest step of the computation, in seconds.
        seed: the same seed and arguments give the same result.

    Raises:
        InputError: if the arguments cannot be used, or the condition held in no trial.

    Warns:
        FitWarning: for each of the notes, such as trials in which the condition never held.

    >>> cell = {"size": 500, "tau_mem": 0.02, "resting_potential": 14.4, "threshold": 10}
    >>> perturb(Network({"E": cell}), "E", [5, 10], duration=0.004, trials=8)
    Response(A pulse of 0.004 s and 5, 10 mV to E, at 0.5 s; 8 meso trials)
    """
    check_level(level)
    trials, random = whole(trials, "trials", 1), np.random.default_rng(check_seed(seed))
    network, draws, notes = _unpack(circuit)
    names = network.populations
    plan = plan_perturbation(
        whole_circuit(network, draws),
        names,
        level,
        trials,
        target=target,
        amplitude=amplitude,
        duration=duration,
        at=at,
        when=when,
        window=window,
        wait=wait,
        before=before,
        after=after,
        bin=bin,
        step=step,
    )
    chosen = np.resize(random.permutation(len(draws)), trials)
    starts, rates = run_trials(network, draws[chosen], plan, level, random)

    condition = "" if when is None else repr(when) if isinstance(when, str) else "the condition"
    pushed = np.flatnonzero(starts != NEVER)
    if len(pushed) < trials:
        notes.append(_on_missed_onsets(plan, condition, len(pushed), trials))
        if not len(pushed):
            raise InputError(notes[-1])
    warn_of(notes)

    width = float(f"{plan.bin * plan.step:.12g}")
    times = clean_times(np.arange(-plan.before, plan.after) * width, width)
    amplitudes = np.append(0.0, plan.amplitudes)
    onset = np.where(starts == NEVER, np.nan, clean_times(starts * plan.step, plan.step))
    onsets = pd.DataFrame({"trial": range(trials), "onset": onset})
    runs = counted(len(pushed), f"{level} trial")
    if network.unknowns:
        onsets["draw"] = chosen
        runs += f" over {counted(len(set(chosen[pushed])), 'posterior draw')}"
    return Response(
        activity=responses.trial_table(rates, amplitudes, pushed, times, names),
        average=responses.average_table(rates, amplitudes, times, names),
        onsets=onsets,
        description=f"{_describe(plan, names, duration, condition)}; {runs}.",
        notes=tuple(notes),
        duration=None if duration is None else float(duration),
        bin=width,
    )


def _unpack(circuit: Any) -> tuple[Network, np.ndarray, list[str]]:
    """Return the network, the values (draws, unknowns) that its trials take, and notes on them."""
    if isinstance(circuit, Network):
        return circuit, np.zeros((1, 0)), []
    from latentpop.inference.notes import UNSETTLED
    from latentpop.results.record import Result

    advice = "Read a model file with Network.from_toml(path), or a saved fit with load(folder)."
    advice += " Of a fit across conditions, give fit.condition(name)."
    check_type(circuit, Result, "circuit must be a Network or a Fit", advice)
    notes = [] if circuit.converged else [UNSETTLED]
    if not circuit.model.unknowns:
        return circuit.model, np.zeros((1, 0)), notes
    return circuit.model, circuit.draws[list(circuit.model.unknowns)].to_numpy(float), notes


def _on_missed_onsets(plan: Plan, condition: str, pushed: int, trials: int) -> str:
    start, stop = plan.earliest * plan.step, plan.latest * plan.step
    never = f"{condition} never held from {start:g} to {stop:g} s"
    if pushed:
        return (
            f"In {trials - pushed} of {trials} trials, {never}, so they have no response. Raise "
            "wait to include them."
        )
    return (
        f"In all {trials} trials, {never}, so nothing was perturbed. Check it against the rates "
        "(Hz) that simulate gives, or raise wait."
    )


def _describe(plan: Plan, names: tuple[str, ...], duration: float | None, condition: str) -> str:
    shape = "step of" if duration is None else f"pulse of {duration:g} s and"
    amplitudes = ", ".join(f"{amplitude:g}" for amplitude in plan.amplitudes)
    targets = ", ".join(
        name if factor == 1 else f"{name} (times {factor:g})"
        for name, factor in zip(names, plan.gain, strict=True)
        if factor
    )
    onset = f"at {plan.earliest * plan.step:g} s"
    if condition:
        onset = f"when {condition} held over {plan.window * plan.step:g} s"
    return f"A {shape} {amplitudes} mV to {targets}, {onset}"
