"""When each known stimulus came in each trial of a recording."""

import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from latentpop.errors import InputError, suggest
from latentpop.model.circuit import Circuit
from latentpop.model.network import Network, signals_of
from latentpop.model.stimuli import Timing
from latentpop.recording import Recording
from latentpop.recording.formats import open_table
from latentpop.recording.options import Options
from latentpop.recording.tables.names import RARE_UNITS, TIME_UNITS, Meaning, recognise
from latentpop.recording.tables.table import Arrays, Request, Table

#: By name: a time, a list of times, a dict from trial to times, a table or the path of one.
Stimuli = Mapping[str, Any]
_COLUMNS = ("time", "trial", "value")
_FORMS = (
    "Give a time or a list of times (s) for every trial, a dict from trial to times, or a table "
    "with the columns time[,trial][,value]."
)


@dataclass(frozen=True)
class StimulusTimes:
    """`timings[name][trial]`, with trial ids as text; the key None stands for every trial."""

    timings: Mapping[str, Mapping[str | None, Timing]] = field(default_factory=dict)

    @classmethod
    def from_tables(
        cls, tables: Mapping[str, pd.DataFrame], recording: Recording | None
    ) -> "StimulusTimes":
        origin = 0.0 if recording is None else _origin(recording)
        return cls(
            {name: _by_trial(t.assign(time=t["time"] - origin)) for name, t in tables.items()}
        )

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


def _origin(recording: Recording) -> float:
    """Without trials, stimuli keep the file's clock, even if the recording was cropped."""
    return 0.0 if recording.has_trials else float(recording.starts[0])


def _by_trial(table: pd.DataFrame) -> dict[str | None, Timing]:
    def timing(rows: pd.DataFrame) -> Timing:
        is_events = "value" not in rows
        values = np.ones(len(rows)) if is_events else rows["value"].to_numpy()
        return Timing(rows["time"].to_numpy(), values, is_events)

    if "trial" not in table:
        return {None: timing(table)}
    return {str(trial): timing(rows) for trial, rows in table.groupby("trial", sort=False)}


def check_stimuli(stimuli: Any, recording: Recording) -> dict[str, pd.DataFrame]:
    """Each stimulus as a table `time[,trial][,value]` in rising time, if it suits the recording."""
    if stimuli is None:
        return {}
    return _each_table(stimuli, lambda table: _check_against(table, recording))


def check_protocol(stimuli: Any, duration: float) -> dict[str, pd.DataFrame]:
    """Likewise for trials of this many seconds that have not been recorded."""

    def check(table: pd.DataFrame) -> None:
        _check_onset(table["time"], duration)

    return _each_table(stimuli, check)


def _each_table(stimuli: Any, check: Callable[[pd.DataFrame], None]) -> dict[str, pd.DataFrame]:
    if not isinstance(stimuli, Mapping):
        raise InputError('stimuli must be a dict from a name to times, such as {"click": 0.5}.')
    tables = {}
    for name, given in stimuli.items():
        if not isinstance(name, str) or not name or name != name.strip():
            raise InputError(f"A stimulus needs a word as its name, not {name!r}.")
        try:
            check(table := _parse_table(_as_table(given)))
            tables[name] = _in_order(table)
        except InputError as error:
            file = f" in {os.fspath(given)}" if isinstance(given, str | os.PathLike) else ""
            raise InputError(f"The stimulus {name!r}{file}: {error}") from None
    return tables


def _as_table(given: Any) -> Table:
    if isinstance(given, str | os.PathLike):
        return open_table(Path(given).expanduser(), _header_score)
    try:
        if isinstance(given, Mapping):
            rows = [(k, time) for k, times in given.items() for time in np.atleast_1d(times)]
            given = pd.DataFrame(rows, columns=["trial", "time"])
        elif not isinstance(given, pd.DataFrame):
            given = pd.DataFrame({"time": np.atleast_1d(given)})
    except (TypeError, ValueError):
        raise InputError(f"its form is not known. {_FORMS}") from None
    columns = [(str(name), given.iloc[:, place]) for place, name in enumerate(given.columns)]
    return Arrays(columns, lambda row: f"row {given.index[row]}")


def _role_of(name: str) -> Meaning:
    """As in a table of spikes, but an onset is a time too."""
    if re.fullmatch(r"values?(\W*[(\[].*)?", name.strip(), re.IGNORECASE):
        return Meaning("value")
    return recognise(re.sub("onsets?", "time", name, count=1, flags=re.IGNORECASE))


def _header_score(cells: Sequence[str]) -> float:
    return float(any(_role_of(cell).role == "time" for cell in cells))


def _parse_table(table: Table) -> pd.DataFrame:
    places: dict[str, int] = {}
    for place, name in enumerate(map(str.strip, table.names)):
        if not name or name.startswith("Unnamed: "):  # the index of pandas or R
            continue
        if (role := _role_of(name).role) not in _COLUMNS or role in places:
            advice = suggest(name, _COLUMNS)
            raise InputError(f"it has an extra column {name!r}. Remove or rename it. {advice}")
        places[role] = place
    if "time" not in places:
        raise InputError(f"it has no times. {_FORMS}")
    name = table.names[places["time"]].strip()
    if (unit := _role_of(name).time_unit) not in (None, *TIME_UNITS, *RARE_UNITS):
        raise InputError(f"its column {name!r} is in {unit}. Convert it to seconds.")
    units = {"time": Options().with_unit(unit, name), "value": Options()}
    numbers = {places[role]: own for role, own in units.items() if role in places}
    cells = table.read(Request(numbers, [places["trial"]] if "trial" in places else []))
    checked: dict[str, Any] = {
        r: cells.numbers[places[r]].astype(float) for r in units if r in places
    }
    if not checked["time"].size:
        raise InputError(f"it has no times. {_FORMS}")
    for quantity, column in checked.items():
        if not np.isfinite(column).all():
            where = table.locate(int(np.argmin(np.isfinite(column))))
            raise InputError(
                f"each {quantity} must be a finite number, but that at {where} is not."
            )
    if "trial" in places:
        trials = table.required_ids(cells.coded[places["trial"]], "trial")
        checked["trial"] = np.array([*map(str, trials.values)], object)[trials.codes]
    if (checked["time"] < 0).any():
        raise InputError("it has a negative time. Count times from the start of each trial.")
    return pd.DataFrame(checked)


def _check_against(table: pd.DataFrame, recording: Recording) -> None:
    times, ends = table["time"], np.full(len(table), recording.durations.max())
    if "trial" in table:
        durations = dict(zip(map(str, recording.trial_ids), recording.durations, strict=True))
        trials = table["trial"].tolist()
        # Other trials may be listed too, to be inferred later.
        if not durations.keys() & set(trials):
            raise InputError(
                f"it names none of the recording's trials; its first is {trials[0]!r} and the "
                f"recording's is {recording.trial_ids[0]!r}. Use the same ids."
            )
        ends = np.array([durations.get(trial, -np.inf) for trial in trials])
    if list(table.columns) == ["time"] and recording.num_trials > 1 and (times > ends).any():
        raise InputError(
            f"it has an event at {times.max():g} s, which no trial reaches. Count times "
            "from the start of each trial, and add a trial column if they differ."
        )
    _check_onset(times, ends + _origin(recording))


def _check_onset(times: pd.Series, ends: np.ndarray | float) -> None:
    if not (times < ends).any():
        raise InputError(
            f"it first comes at {times.min():g} s, after the trials' end. "
            "Give seconds from the start of each trial."
        )


def _in_order(table: pd.DataFrame) -> pd.DataFrame:
    result = table.sort_values("time", kind="stable", ignore_index=True)
    if "value" in result and result.drop(columns="value").duplicated().any():
        raise InputError("it has two values at one time. Add a trial column, or remove one.")
    return result
