"""A fitted circuit's response to a new protocol, over its posterior."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from latentpop.errors import InputError, suggest
from latentpop.inference import request
from latentpop.inference.notes import UNSETTLED
from latentpop.inference.stimuli.epochs import BIN, bouts, waveform
from latentpop.inference.stimuli.tables import check_protocol
from latentpop.inference.stimuli.times import StimulusTimes
from latentpop.model.network import signals_of
from latentpop.model.stimuli import Timing
from latentpop.recording.timing import count_steps
from latentpop.results.record import Result
from latentpop.simulation.evoked import run_protocols
from latentpop.simulation.perturbation import whole_circuit
from latentpop.simulation.run import default_step, split_bin
from latentpop.simulation.scheme import sample_stimuli
from latentpop.support.memory import check_memory
from latentpop.support.threads import in_threads

#: The most draws that are simulated, and the longest step (s) for a circuit with a step of its own.
_DRAWS, _STEP = 40, 0.001
#: Trials for each draw. With their control variate, they add little to the interval.
_REPEATS = 16
#: Up to this share, draws that run away are left out, since one would swamp the mean of the rest.
_FEW_RUNAWAYS = 0.25


class Protocol(NamedTuple):
    """A protocol is the stimuli in each trial of an experiment that is to be predicted."""

    trial_ids: list[int | str]
    stimulus_times: StimulusTimes  # of every stimulus that the fit was given
    conditions: list[np.ndarray]  # the places of the trials that have the same stimuli
    duration: float

    @property
    def firsts(self) -> list[int | str]:
        """These are the first trials of the conditions."""
        return [self.trial_ids[places[0]] for places in self.conditions]

    def onset(self) -> float:
        """Return the earliest onset (s) of a stimulus in any trial."""
        timings = map(self.stimulus_times.in_trial, self.firsts)
        return min((start for t in timings for start, _ in bouts(t, self.duration)), default=0.0)


class Forecast(NamedTuple):
    """A forecast is the simulated activity under each condition of a protocol."""

    means: np.ndarray  # (draws, conditions, bins, populations) Hz
    trials: np.ndarray  # (trials, conditions, bins, populations), each from another draw in turn
    notes: list[str]


def plan_protocol(fit: Result, stimuli: object, duration: float) -> Protocol:
    """Check the new `stimuli`. One that the fit was given, and that they lack, does not come."""
    kinds = {signal.name: signal.timing.is_events for signal in signals_of(fit.model)}
    if not kinds:
        raise InputError(
            "The fit had no stimulus, so it cannot predict the response to one. Fit again with "
            "stimuli= or --stimulus, or use perturb for a current of known size."
        )
    for name in stimuli if isinstance(stimuli, Mapping) else ():
        if name not in kinds:
            raise InputError(f"The fit never had a stimulus {name!r}. {suggest(str(name), kinds)}")
    if not (tables := check_protocol(stimuli, duration)):
        raise InputError(f"Give the new times of at least one stimulus: {', '.join(kinds)}.")
    given = StimulusTimes.from_tables(tables, None)
    request.check_stimulus_times(given, fit.model)
    absent: dict[str, Mapping[str | None, Timing]] = {
        n: {None: Timing(np.zeros(0), np.zeros(0), kinds[n])} for n in fit.stimuli
    }
    stimulus_times = StimulusTimes({**absent, **given.timings})
    trial_ids = _trial_ids(tables)
    return Protocol(trial_ids, stimulus_times, stimulus_times.alike(trial_ids), duration)


def _trial_ids(tables: Mapping[str, pd.DataFrame]) -> list[int | str]:
    texts = {text for table in tables.values() if "trial" in table for text in table["trial"]}
    ids = [int(t) if t.lstrip("-").isdecimal() and str(int(t)) == t else t for t in texts]
    return sorted(ids, key=lambda each: (isinstance(each, str), each)) or [0]


def forecast(
    fit: Result, protocol: Protocol, bin: float, trials: int, random: np.random.Generator
) -> Forecast:
    """Simulate the protocol with each of several draws, and keep so many single `trials`."""
    names, fitted = fit.model.populations, fit._fitted
    # A model without unknowns has one draw, whose runs then differ by their noise alone.
    is_point = fitted.values.size == 0 or len(fitted.values) == 1
    values = fitted.values[:1].repeat(_DRAWS, 0) if is_point else fitted.values[:_DRAWS]
    circuits = whole_circuit(fit.model, values)
    step = fitted.circuit_step
    longest = default_step(circuits, "meso") if step is None else min(step, _STEP)
    (bin_steps, step), bins = split_bin(bin, longest), count_steps(protocol.duration, bin)
    kept = math.ceil(trials / len(values) / (1 - _FEW_RUNAWAYS))
    entries = (len(protocol.conditions) + 1) * bins * len(names)
    check_memory(
        entries * (40 * max(_REPEATS, kept) * bin_steps + 24 * (len(values) + trials))
        + 400 * len(protocol.trial_ids) * bins * len(names) * (1 + trials),
        f"Predicting {len(protocol.trial_ids)} trials of {protocol.duration:g} s",
        "Check that the duration is in seconds, and ask for fewer trials or wider bins.",
    )
    timed = [protocol.stimulus_times.apply(circuits, trial) for trial in protocol.firsts]
    stimuli = [sample_stimuli(each, step, 0, bins * bin_steps) for each in timed]
    recorded = pd.Series(fit.recording.rates).groupby(fit.units["population"].to_numpy()).mean()
    rates = recorded.reindex(names).fillna(recorded.mean()).to_numpy() + 0.1

    def run(task: tuple[int, np.random.Generator]) -> tuple[np.ndarray, np.ndarray]:
        sizes = (bins * bin_steps, bin_steps, step, max(_REPEATS, kept))
        found = run_protocols(circuits.select(task[0]), rates, stimuli, *sizes, task[1])
        return np.array(found.means()), np.stack(found.evoked, 1)[:kept]

    runs = in_threads(run, enumerate(random.spawn(len(values))))
    means, single = (np.array(part) for part in zip(*runs, strict=True))
    is_on = np.array([each.reshape(bins, -1).any(1) for each in stimuli])
    has_run_away = runs_away(means, is_on, rates, bin)
    notes = [UNSETTLED] * (not fit.converged)
    notes += [*on_extrapolation(fit, protocol), *on_runaways(has_run_away)]
    used = ~has_run_away if has_run_away.mean() <= _FEW_RUNAWAYS else slice(None)
    if not np.isfinite(means[used]).all():
        raise InputError("The simulation overflowed. Check the stimuli's values against the fit's.")
    single = single[used].swapaxes(0, 1).reshape(kept * len(means[used]), *means.shape[1:])
    return Forecast(means[used], single[:trials], notes)


def runs_away(means: np.ndarray, is_on: np.ndarray, rates: np.ndarray, bin: float) -> np.ndarray:
    """Mark the draws (draws,) of `Forecast.means` that keep firing fast when no stimulus `is_on`.

    Fast is far above the recorded `rates` (Hz), and for longer than any rebound lasts.
    """
    seconds, factor, least_rate = 0.1, 8.0, 40.0
    window = max(round(seconds / bin), 1)
    is_calm = ~maximum_filter1d(is_on, window + 2, axis=1)
    is_high = uniform_filter1d(means, window, axis=2) > np.maximum(factor * rates, least_rate)
    return (is_high & is_calm[..., None]).any((1, 2, 3)) | ~np.isfinite(means).all((1, 2, 3))


def on_runaways(has_run_away: np.ndarray) -> Iterator[str]:
    """Say how many draws ran away, and what that means for the prediction."""
    found = (
        f"In {has_run_away.sum()} of {len(has_run_away)} posterior draws the circuit runs away, "
        "and keeps firing fast without a stimulus."
    )
    if has_run_away.mean() > _FEW_RUNAWAYS:
        yield f"{found} Do not rely on this prediction. Fit with stimuli that are more like these."
    elif has_run_away.any():
        yield f"{found} The prediction is that of the other draws."


def _extent(timings: Sequence[Timing], durations: Sequence[float]) -> tuple[float, float, float]:
    """Return a stimulus's highest and lowest value, and the largest integral of one bout."""
    charges, values = [0.0], [0.0]
    for timing, duration in zip(timings, durations, strict=True):
        values += timing.values[timing.times < duration].tolist()
        size = timing._replace(values=abs(timing.values))
        for start, end in bouts({"": timing}, duration):
            edges = np.array([start, end + BIN * timing.is_events])
            charges.append(float(waveform(size, edges, BIN)[0] * np.diff(edges)[0]))
    return max(values), min(values), max(charges)


def on_extrapolation(fit: Result, protocol: Protocol) -> Iterator[str]:
    """Say which stimuli are far stronger, or last far longer, than any that were fitted."""
    stronger, longer = 1.5, 3.0
    fitted, recording = fit._fitted.stimulus_times.with_those_of(fit.model), fit.recording
    for name in protocol.stimulus_times.timings:
        old = [fitted.timing(name, trial) for trial in recording.trial_ids]
        new = [protocol.stimulus_times.timing(name, trial) for trial in protocol.firsts]
        *old_peaks, old_charge = _extent(old, recording.durations.tolist())
        *new_peaks, new_charge = _extent(new, [protocol.duration] * len(new))
        beyond = []
        for reached, known in zip(new_peaks, old_peaks, strict=True):
            if abs(reached) > stronger * abs(known):
                beyond.append(f"reaches {reached:.3g}, where the fitted one reached {known:.3g}")
        if new_charge > longer * old_charge > 0:
            beyond.append(f"delivers {new_charge / old_charge:.0f} times as much without a pause")
        if beyond:
            yield (
                f"The new {name!r} goes far beyond what was fitted: it {', and '.join(beyond)}. "
                "The prediction rests on the circuit's form, and its interval may be too narrow."
            )
