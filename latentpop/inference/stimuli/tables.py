"""Read the stimuli that a user gives, and settle the clock on which they are timed."""

import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from latentpop.errors import InputError, suggest
from latentpop.inference.stimuli.epochs import absent_stimuli
from latentpop.inference.stimuli.times import CLOCK, StimulusTimes, offsets_of, time_column
from latentpop.recording import Recording, intervals
from latentpop.recording.formats import open_table
from latentpop.recording.options import Options
from latentpop.recording.tables.names import RARE_UNITS, TIME_UNITS, Meaning, recognise, words_of
from latentpop.recording.tables.table import Arrays, Request, Table
from latentpop.support.notes import Note
from latentpop.support.wording import counted

#: By name: a time, a list of times, a dict from trial to times, a table or the path of one.
Stimuli = Mapping[str, Any]
_FORMS = (
    "Give a time or a list of times (s) for every trial, a dict from trial to times, or a table "
    "with the columns time[,trial][,value]."
)


def check_stimuli(stimuli: Any, recording: Recording) -> dict[str, pd.DataFrame]:
    """Return each stimulus as a table `time[,trial][,value]` in rising time, or refuse it.

    Its column is `clock` instead, if its times are on the clock that runs through all trials.
    """
    if stimuli is None:
        return {}
    return _each_table(stimuli, lambda table: _check_against(table, recording))


def check_protocol(stimuli: Any, duration: float) -> dict[str, pd.DataFrame]:
    """Return tables as `check_stimuli` does, for unrecorded trials of `duration` seconds."""

    def check(table: pd.DataFrame) -> pd.DataFrame:
        if CLOCK in table or (table["time"] < 0).any():
            raise InputError("it has a negative time or a clock. Count from each trial's start.")
        _check_onset(table["time"].min(), duration)
        return table

    return _each_table(stimuli, check)


def _check_onset(first: float, end: float) -> None:
    if first >= end:
        raise InputError(
            f"it first comes at {first:g} s, after the trials' end. Give seconds from the start of "
            "each trial."
        )


def _each_table(
    stimuli: Any, check: Callable[[pd.DataFrame], pd.DataFrame]
) -> dict[str, pd.DataFrame]:
    if not isinstance(stimuli, Mapping):
        raise InputError('stimuli must be a dict from a name to times, such as {"click": 0.5}.')
    tables = {}
    for name, given in stimuli.items():
        if not isinstance(name, str) or not name or name != name.strip():
            raise InputError(f"A stimulus needs a word as its name, not {name!r}.")
        try:
            table = check(_parse_table(_as_table(given)))
            if "value" in table and table.drop(columns="value").duplicated().any():
                raise InputError("it has two values at one time. Add a trial column, or drop one.")
        except InputError as error:
            file = f" in {os.fspath(given)}" if isinstance(given, str | os.PathLike) else ""
            raise InputError(f"The stimulus {name!r}{file}: {error}") from None
        tables[name] = table.sort_values(time_column(table), kind="stable", ignore_index=True)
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
    """Recognise a column as in a table of spikes, except that an onset is a time too."""
    if re.fullmatch(r"values?(\W*[(\[].*)?", name.strip(), re.IGNORECASE):
        return Meaning("value")
    synonym = CLOCK if words_of(name)[:1] == [CLOCK] else "onsets?"
    return recognise(re.sub(synonym, "time", name, count=1, flags=re.IGNORECASE))


def _header_score(names: Sequence[str]) -> float:
    return float(any(_role_of(name).role == "time" for name in names))


def _parse_table(table: Table) -> pd.DataFrame:
    """Read the columns `time` (s) or `clock` (s), and `trial` and `value` if they are there."""
    known = ("time", "trial", "value")
    places: dict[str, int] = {}
    for place, name in enumerate(map(str.strip, table.names)):
        if not name or name.startswith("Unnamed: "):  # the index of pandas or R
            continue
        if (role := _role_of(name).role) not in known or role in places:
            advice = suggest(name, known)
            raise InputError(f"it has an extra column {name!r}. Remove or rename it. {advice}")
        places[role] = place
    if "time" not in places:
        raise InputError(f"it has no times. {_FORMS}")
    name = table.names[places["time"]].strip()
    if (unit := _role_of(name).time_unit) not in (None, *TIME_UNITS, *RARE_UNITS):
        raise InputError(f"its column {name!r} is in {unit}. Convert it to seconds.")
    units = {"time": Options().with_unit(unit, name), "value": Options()}
    numbers = {places[role]: options for role, options in units.items() if role in places}
    read = table.read(Request(numbers, [places["trial"]] if "trial" in places else []))
    rows = pd.DataFrame({r: read.numbers[places[r]].astype(float) for r in units if r in places})
    if rows.empty:
        raise InputError(f"it has no times. {_FORMS}")
    for role, is_finite in np.isfinite(rows).items():
        if not is_finite.all():
            where = table.locate(int(is_finite.argmin()))
            raise InputError(f"each {role} must be a finite number, but that at {where} is not.")
    if "trial" in places:
        trials = table.required_ids(read.coded[places["trial"]], "trial")
        rows["trial"] = np.array([*map(str, trials.values)], object)[trials.codes]
    return rows.rename(columns={"time": CLOCK}) if words_of(name)[0] == CLOCK else rows


def _is_inside(table: pd.DataFrame, recording: Recording) -> np.ndarray:
    """Mark the rows (rows,) whose time falls into a recorded trial that they apply to."""
    offsets, times = offsets_of(table, recording), table[time_column(table)].to_numpy()
    # The last instant is left out, since nothing is recorded after it.
    bounds = np.column_stack([offsets, offsets + recording.durations - 1e-6])
    if "trial" not in table:
        return intervals.locate(times, intervals.union(bounds)) >= 0
    is_inside, rows = np.zeros(len(table), bool), table.groupby("trial", sort=False).indices
    for parent, (start, stop) in zip(map(str, recording._parents), bounds, strict=True):
        named = rows.get(parent, [])
        is_inside[named] |= (times[named] >= start - 1e-9) & (times[named] <= stop)
    return is_inside


def _check_against(table: pd.DataFrame, recording: Recording) -> pd.DataFrame:
    """Name the trials as the spikes' file did, and move the times to `clock` if more then fit."""
    if "trial" in table:
        table = _by_parents(table, recording)
    is_inside, times = _is_inside(table, recording), table[time_column(table)]
    is_listed = _is_listed(table, recording)
    if CLOCK not in table and is_inside[is_listed].mean() < 0.5 and recording._zeros.any():
        on_clock = table.rename(columns={"time": CLOCK})
        if _is_inside(on_clock, recording).sum() > is_inside.sum():
            return on_clock
    ends = offsets_of(table, recording) + recording.durations
    _check_onset(times[is_listed].min(), ends.max())
    is_shared = list(table.columns) == ["time"] and len(set(recording._parents)) > 1
    if is_shared and np.mean(times > ends.max()) > 0.5:
        raise InputError(
            f"it has an event at {times.max():g} s, which no trial reaches. Count times "
            "from the start of each trial, and add a trial column if they differ."
        )
    return table


def _is_listed(table: pd.DataFrame, recording: Recording) -> np.ndarray:
    """Mark the rows (rows,) of recorded trials. Others may be listed, to be inferred later."""
    if "trial" not in table:
        return np.ones(len(table), bool)
    return table["trial"].isin({*map(str, recording._parents)}).to_numpy()


def _by_parents(table: pd.DataFrame, recording: Recording) -> pd.DataFrame:
    """Move rows that name a part of a trial, such as 7_part2, to the whole trial and its times."""
    parts = pd.DataFrame(
        {"parent": [*map(str, recording._parents)], "offset": recording.starts - recording._zeros},
        index=[*map(str, recording.trial_ids)],
    )
    if table["trial"].isin(parts.index.difference(parts["parent"])).any():
        part, column = parts.reindex(table["trial"]).set_index(table.index), time_column(table)
        shifted = table[column] + part["offset"].fillna(0) * (column != CLOCK)
        table = table.assign(**{column: shifted}, trial=part["parent"].fillna(table["trial"]))
    if not _is_listed(table, recording).any():
        raise InputError(
            f"it names none of the recording's trials; its first is {table['trial'].iloc[0]!r} and "
            f"the recording's is {recording.trial_ids[0]!r}. Use the same ids."
        )
    return table


def on_timing(tables: Mapping[str, pd.DataFrame], recording: Recording) -> Iterator[Note]:
    """Note on which clock each stimulus was read, and the events that the recording misses."""
    for name, table in tables.items():
        read = f"The times of {name!r} were read on the clock of the spike times in their file"
        if CLOCK in table:
            yield Note(f"{read}, which runs on through all trials.", "stimulus_clock")
        elif (offsets := offsets_of(table, recording)).any():
            yield Note(f"{read}. The fitted part begins at {offsets[0]:.10g} s.", "stimulus_clock")
        is_listed = _is_listed(table, recording)
        outside = np.count_nonzero(is_listed & ~_is_inside(table, recording))
        if "value" not in table and outside:
            yield Note(
                f"{outside:,} of the {counted(len(table), 'event')} of {name!r} fall outside the "
                "recorded time. Check that they are on the spikes' clock, and in seconds.",
                "events_outside",
                "warning",
            )
        if "value" not in table and (others := int((~is_listed).sum())):
            text = f"{counted(others, 'event')} of {name!r} are in trials that were not fitted."
            yield Note(text, "events_in_other_trials")


def admit_stimuli(
    tables: Mapping[str, pd.DataFrame], recording: Recording, *, is_default: bool
) -> None:
    """Refuse a stimulus that never comes, or whose effect the default model cannot tell."""
    stimulus_times = StimulusTimes.from_tables(tables, recording)
    for name in absent_stimuli(recording, stimulus_times):
        raise InputError(
            f"The stimulus {name!r} never comes, or is 0, in all of the recorded time, so its "
            "effect cannot be fitted. Check its times, values and trial ids, or leave it out."
        )
    if not is_default or recording.num_trials > 1:
        return
    for name, (times, values, is_events) in stimulus_times.in_trial(recording.trial_ids[0]).items():
        first, last = np.searchsorted(times, [0, recording.durations[0]], "right")
        if not is_events and first and not np.ptp(values[first - 1 : last]):
            raise InputError(
                f"The stimulus {name!r} never changes in the recorded time, so its effect cannot "
                "be told from the units' rates. Check its times, or leave it out."
            )
