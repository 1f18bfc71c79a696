"""When each known stimulus came in each trial of a recording."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Self

import numpy as np
import pandas as pd

from latentpop.model.circuit import Circuit
from latentpop.model.network import Network, signals_of
from latentpop.model.stimuli import Signal, Timing, sample_signal
from latentpop.recording import Recording

#: The column of a table whose times are on the file's clock, and not counted by trial.
CLOCK = "clock"


@dataclass(frozen=True)
class StimulusTimes:
    """This holds `timings[name][trial]`, with ids as text. The key None stands for every trial."""

    timings: Mapping[str, Mapping[str | None, Timing]] = field(default_factory=dict)

    @classmethod
    def from_tables(cls, tables: Mapping[str, pd.DataFrame], recording: Recording | None) -> Self:
        """Time each trial by tables that count as the spikes' file did, however that was cut."""
        return cls({name: _in_trials(table, recording) for name, table in tables.items()})

    def timing(self, name: str, trial: int | str) -> Timing:
        """Return a stimulus's timing in a trial, which is empty if the trial is not listed."""
        trials = self.timings[name]
        nothing = Timing(np.zeros(0), np.zeros(0), next(iter(trials.values())).is_events)
        return trials.get(str(trial), trials.get(None, nothing))

    def in_trial(self, trial: int | str) -> dict[str, Timing]:
        """Return the timing of every stimulus in a trial."""
        return {name: self.timing(name, trial) for name in self.timings}

    def apply(self, circuit: Circuit, trial: int | str) -> Circuit:
        """Return the circuit with this trial's timing in place of its own."""
        signals = tuple(
            s._replace(timing=self.timing(s.name, trial)) if s.name in self.timings else s
            for s in circuit.stimuli
        )
        return replace(circuit, stimuli=signals)

    def lagged(
        self, signals: Sequence[Signal], trials: Mapping[int | str, int], bin: float
    ) -> np.ndarray:
        """Sample each signal at each lag (rows, bins), through `trials` of so many bins each."""
        usual_lags = (0.0, 0.02, 0.06, 0.14, 0.3, 0.62)  # s, for a signal without lags of its own
        lagged = [
            signal._replace(lags=lags)
            for signal in signals
            for lags in ([signal.lags] if signal.lags else pairwise(usual_lags))
        ]
        rows = np.zeros((len(lagged), sum(trials.values())))
        for row, signal in zip(rows, lagged, strict=True):
            parts = [np.zeros(0)]
            for trial, bins in trials.items():
                if signal.name in self.timings:
                    signal = signal._replace(timing=self.timing(signal.name, trial))
                parts.append(sample_signal(signal, bin * np.arange(bins + 1)))
            row[:] = np.concatenate(parts)
        return rows

    def alike(self, trials: Iterable[int | str]) -> list[np.ndarray]:
        """Group the places of the trials that had the same stimuli at the same times."""
        groups: dict[tuple[bytes, ...], list[int]] = {}
        for place, trial in enumerate(trials):
            timings = self.in_trial(trial).values()
            key = tuple(t.times.tobytes() + t.values.tobytes() for t in timings)
            groups.setdefault(key, []).append(place)
        return [np.array(places) for places in groups.values()]

    def with_those_of(self, model: Network) -> "StimulusTimes":
        """Add the model's timing of the stimuli that did not come with the data."""
        of_model = StimulusTimes({each.name: {None: each.timing} for each in signals_of(model)})
        return StimulusTimes({**of_model.timings, **self.timings})

    def of_trials(self, trials: Sequence[int | str]) -> "StimulusTimes":
        """Keep these trials, without the others that the tables may list."""
        return StimulusTimes({n: {str(t): self.timing(n, t) for t in trials} for n in self.timings})

    def of_pieces(self, pieces: Iterable[tuple[int | str, int | str, float]]) -> "StimulusTimes":
        """Time segments as new trials. Each is its id, its old trial, and its start (s) in that."""
        timings: dict[str, dict[str | None, Timing]] = {name: {} for name in self.timings}
        for segment, trial, start in pieces:
            for name, whole in self.in_trial(trial).items():
                timings[name][str(segment)] = whole._replace(times=whole.times - start)
        return StimulusTimes(timings)


def time_column(table: pd.DataFrame) -> str:
    """Name the column that has a stimulus's times."""
    return CLOCK if CLOCK in table else "time"


def offsets_of(table: pd.DataFrame, recording: Recording) -> np.ndarray:
    """Return the time (trials,) at which each trial starts, as the `table` counts."""
    return recording.starts - recording._zeros * (CLOCK not in table)


def _in_trials(table: pd.DataFrame, recording: Recording | None) -> dict[str | None, Timing]:
    """Time a stimulus from the start of each trial. Without a recording, the table does that."""
    remembered = 10.0  # s before a trial's start, from which stimuli may still act in it
    by_trial = table.groupby("trial", sort=False) if "trial" in table else [(None, table)]
    listed = {None if trial is None else str(trial): _timing(rows) for trial, rows in by_trial}
    if recording is None:
        return listed
    offsets = offsets_of(table, recording)
    if None in listed and not np.ptp(offsets):
        return {None: listed[None]._replace(times=listed[None].times - offsets[0])}
    if not offsets.any() and recording._parents == recording.trial_ids:
        return listed
    timings: dict[str | None, Timing] = {}
    otherwise = listed.get(None, _timing(table.iloc[:0]))
    trials = zip(recording.trial_ids, recording._parents, offsets, recording.durations, strict=True)
    for trial, parent, offset, duration in trials:
        times, values, is_events = listed.get(str(parent), otherwise)
        first, last = np.searchsorted(times, [offset - remembered, offset + duration])
        kept = slice(max(first - (not is_events), 0), last)
        timings[str(trial)] = Timing((times[kept] - offset).round(9), values[kept], is_events)
    return timings


def _timing(rows: pd.DataFrame) -> Timing:
    is_events = "value" not in rows
    values = np.ones(len(rows)) if is_events else rows["value"].to_numpy()
    return Timing(rows[time_column(rows)].to_numpy(), values, is_events)
