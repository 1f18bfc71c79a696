"""When each known stimulus came in each trial of a recording."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from latentpop.model.circuit import Circuit
from latentpop.model.network import Network, signals_of
from latentpop.model.stimuli import Timing
from latentpop.recording import Recording

#: The column of a table whose times are on the file's clock, and not counted by trial.
CLOCK = "clock"
#: Seconds before a trial's start from which it keeps the stimuli, for their time course.
_REMEMBERED = 10.0


@dataclass(frozen=True)
class StimulusTimes:
    """`timings[name][trial]`, with trial ids as text; the key None stands for every trial."""

    timings: Mapping[str, Mapping[str | None, Timing]] = field(default_factory=dict)

    @classmethod
    def from_tables(
        cls, tables: Mapping[str, pd.DataFrame], recording: Recording | None
    ) -> "StimulusTimes":
        """From tables that are timed as the spikes were in their file, however those were cut."""
        return cls({name: _in_trials(table, recording) for name, table in tables.items()})

    def timing(self, name: str, trial: int | str) -> Timing:
        """A trial that is not listed had no stimulus."""
        trials = self.timings[name]
        nothing = Timing(np.zeros(0), np.zeros(0), next(iter(trials.values())).is_events)
        return trials.get(str(trial), trials.get(None, nothing))

    def in_trial(self, trial: int | str) -> dict[str, Timing]:
        return {name: self.timing(name, trial) for name in self.timings}

    def apply(self, circuit: Circuit, trial: int | str) -> Circuit:
        """The circuit with this trial's timing in place of its own."""
        signals = tuple(
            s._replace(timing=self.timing(s.name, trial)) if s.name in self.timings else s
            for s in circuit.stimuli
        )
        return replace(circuit, stimuli=signals)

    def alike(self, trials: Iterable[int | str]) -> list[np.ndarray]:
        """The places of the trials, in groups that had the same stimuli at the same times."""
        groups: dict[tuple[bytes, ...], list[int]] = {}
        for place, trial in enumerate(trials):
            timings = self.in_trial(trial).values()
            key = tuple(t.times.tobytes() + t.values.tobytes() for t in timings)
            groups.setdefault(key, []).append(place)
        return [np.array(places) for places in groups.values()]

    def with_those_of(self, model: Network) -> "StimulusTimes":
        """With the model's own timing of the stimuli that the data did not come with."""
        own = StimulusTimes({signal.name: {None: signal.timing} for signal in signals_of(model)})
        return StimulusTimes({**own.timings, **self.timings})

    def of_trials(self, trials: Sequence[int | str]) -> "StimulusTimes":
        """Without the other trials that the tables may list."""
        return StimulusTimes(
            {name: {str(t): self.timing(name, t) for t in trials} for name in self.timings}
        )

    def of_pieces(self, pieces: Iterable[tuple[int | str, int | str, float]]) -> "StimulusTimes":
        """For new trials, each given by its id, the trial it was cut from and its start there."""
        timings: dict[str, dict[str | None, Timing]] = {name: {} for name in self.timings}
        for piece, trial, start in pieces:
            for name in timings:
                whole = self.timing(name, trial)
                timings[name][str(piece)] = whole._replace(times=whole.times - start)
        return StimulusTimes(timings)


def time_column(table: pd.DataFrame) -> str:
    """The name of the column that has a stimulus's times."""
    return CLOCK if CLOCK in table else "time"


def offsets_of(table: pd.DataFrame, recording: Recording) -> np.ndarray:
    """(trials,) the time at which each trial starts, as the `table` counts."""
    return recording.starts - recording._zeros * (CLOCK not in table)


def _in_trials(table: pd.DataFrame, recording: Recording | None) -> dict[str | None, Timing]:
    listed = _by_trial(table)
    if recording is None:
        return listed
    offsets = offsets_of(table, recording)
    if None in listed and not np.ptp(offsets):
        return {None: listed[None]._replace(times=listed[None].times - offsets[0])}
    if not offsets.any() and recording._parents == recording.trial_ids:
        return listed
    timings: dict[str | None, Timing] = {}
    nothing = Timing(np.zeros(0), np.zeros(0), "value" not in table)
    trials = zip(recording.trial_ids, recording._parents, offsets, recording.durations, strict=True)
    for trial, parent, offset, duration in trials:
        times, values, is_events = listed.get(str(parent), listed.get(None, nothing))
        first, last = np.searchsorted(times, [offset - _REMEMBERED, offset + duration])
        kept = slice(max(first - (not is_events), 0), last)
        timings[str(trial)] = Timing((times[kept] - offset).round(9), values[kept], is_events)
    return timings


def _by_trial(table: pd.DataFrame) -> dict[str | None, Timing]:
    def timing(rows: pd.DataFrame) -> Timing:
        is_events = "value" not in rows
        values = np.ones(len(rows)) if is_events else rows["value"].to_numpy()
        return Timing(rows[time_column(rows)].to_numpy(), values, is_events)

    if "trial" not in table:
        return {None: timing(table)}
    return {str(trial): timing(rows) for trial, rows in table.groupby("trial", sort=False)}
