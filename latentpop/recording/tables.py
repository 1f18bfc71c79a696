"""From the columns of a table, whether a file's or a DataFrame's, to a recording."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from latentpop.errors import InputError
from latentpop.recording import ids, indexing, timing
from latentpop.recording.cells import as_text, parse_numbers
from latentpop.recording.columns import RARE_UNITS, TIME_UNITS, Column, find_columns, roles_in
from latentpop.recording.frames import is_pandas
from latentpop.recording.ids import Id, Locate
from latentpop.recording.options import Options, flag
from latentpop.recording.record import Kind
from latentpop.support import limits

_SUMMARY = re.compile("(grand )?total|sum|mean|average|median|count", re.IGNORECASE)
_WHOLE_WITH_COMMA = re.compile(r"\s*(-?[0-9]+),(0+)\s*")


@dataclass(frozen=True)
class Table:
    """The recognised columns of a table with one row per spike.

    Attributes:
        columns: the column that plays each role.
        cells: (rows,) the values under each role, as text or as numbers.
        locate: names a row in the user's terms.
        comma_is_decimal: whether the table's form rules out a comma between thousands.
    """

    columns: dict[str, Column]
    cells: dict[str, NDArray[Any]]
    locate: Locate
    comma_is_decimal: bool = False

    def seconds(self, role: str, options: Options) -> NDArray[np.floating]:
        """(rows,) the time or duration column in seconds, NaN where it is blank."""
        column = self.columns[role]
        # Were a bare duration in seconds beside times in ms, the spikes would overrun it and
        # be refused. The opposite reading would go wrong in silence.
        unit = column.time_unit or self.columns["time"].time_unit or options.time_unit
        if unit in RARE_UNITS:
            return self._numbers(role, 0) * RARE_UNITS[unit]
        if unit in TIME_UNITS or (unit is None and not options.sample_rate):
            return self._numbers(role, TIME_UNITS[unit or "s"])
        if not options.sample_rate:
            raise InputError(
                f"The column {column.name!r} is in {unit}. Convert it to seconds, or for a file "
                f"give their rate in Hz as {flag('sample_rate')}."
            )
        return self._numbers(role, 0).astype(np.float64) / options.sample_rate

    def _numbers(self, role: str, shift: int) -> NDArray[np.floating]:
        name, cells = self.columns[role].name, self.cells[role]
        if cells.dtype == object and str in set(map(type, cells)):
            import pandas as pd

            cells = np.where(pd.isna(cells), "", cells).astype(str)
        if cells.dtype.kind in "TU":
            return parse_numbers(
                cells if cells.dtype.kind == "T" else as_text(cells.tolist()),
                name,
                self.locate,
                shift=shift,
                comma_is_decimal=self.comma_is_decimal,
            )
        numbers = timing.as_seconds(cells, f"The column {name!r}")
        return numbers if cells.dtype.kind == "m" else numbers / 10**shift

    def ids(self, role: str) -> tuple[NDArray[np.int64], list[Id]]:
        """Each row's index (rows,) into a list of the distinct unit or trial ids."""
        codes, names = ids.required_ids(self.cells[role], role, self.locate)
        distinct: dict[Id, int] = {}
        merged = [distinct.setdefault(self._whole(name), len(distinct)) for name in names]
        return np.array(merged, dtype=np.int64)[codes], list(distinct)

    def _whole(self, name: Id) -> Id:
        """Where 0,5 is a half, the id 7,0 is 7."""
        match = _WHOLE_WITH_COMMA.fullmatch(name) if isinstance(name, str) else None
        if match and (self.comma_is_decimal or len(match[2]) != 3):
            whole = ids.as_id(f"{match[1]}.0", "unit")
            return whole if isinstance(whole, int) else name
        return name


def from_dataframe(make: Callable[..., Kind], frame: Any, duration: Any) -> Kind:
    """The recording in a DataFrame. A named index may supply a role that no column plays."""
    if not is_pandas(frame, "DataFrame"):
        raise InputError(
            f"table must be a pandas DataFrame, but got {type(frame).__name__}. "
            "Use read for a file, and Recording(times, units) for arrays."
        )
    names = [str(name) for name in frame.columns]
    series = [frame.iloc[:, position] for position in range(len(names))]
    taken = roles_in(names)
    for level, name in enumerate(frame.index.names):
        if roles_in([str(name)]) - taken:
            names.append(str(name))
            series.append(frame.index.get_level_values(level))
    columns = find_columns(names)
    cells = {role: np.asarray(series[column.position]) for role, column in columns.items()}
    table = Table(columns, cells, lambda row: f"row {frame.index[row]}")
    return build(make, table, Options(duration))


def build(make: Callable[..., Kind], table: Table, options: Options) -> Kind:
    """Check a table row by row, so that errors can name the row, and make it a recording."""
    if not table.cells["time"].size:
        raise InputError("There are no spikes: the table has a header but no rows.")
    _check_stated_unit(table.columns["time"], options)
    times = table.seconds("time", options)
    # A negative start says that the trials are aligned to an event. They then begin there, or
    # at the earliest spike until the range is cut.
    origin = 0.0
    if options.start is not None and options.start < 0 and (times < -timing.ROUNDING).any():
        origin = float(np.min(times, initial=options.start, where=np.isfinite(times)))
    timing.check_times(times - origin if origin else times, table.locate)

    unit_index, unit_ids = table.ids("unit")
    limits.check_count(len(unit_ids), limits.UNITS, "units")
    last = unit_index[-1]
    if _SUMMARY.fullmatch(str(unit_ids[last])) and (unit_index == last).sum() == 1:
        raise InputError(
            f"The last row, {table.locate(times.size - 1)}, is called {unit_ids[last]!r} and looks "
            "like a summary, not a spike. Remove it."
        )
    populations = trials = None
    if "population" in table.cells:
        populations = indexing.labels_from_spikes(
            table.cells["population"], unit_index, unit_ids, table.locate
        )
    trial_ids: list[Id] = [0]
    trial_index = np.zeros(times.size, dtype=np.int64)
    if "trial" in table.cells:
        trial_index, trial_ids = table.ids("trial")
        limits.check_count(len(trial_ids), limits.TRIALS, "trials")
        trials = np.array(trial_ids, dtype=object)[trial_index]
    listed = {}
    if "duration" in table.cells:
        listed = _trial_durations(table, table.seconds("duration", options), trial_index, trial_ids)

    duration = (listed or None) if options.duration is None else options.duration
    if origin and duration is not None:
        duration = _lengthened(duration, -origin, trial_ids)
    recording = make(
        times - origin if origin else times,
        np.array(unit_ids, dtype=object)[unit_index],
        trials=trials,
        populations=populations,
        duration=duration,
    )
    for trial, stated in zip(recording.trial_ids, recording.durations + origin, strict=True):
        if abs(listed.get(trial, stated) - stated) > timing.ROUNDING:
            raise InputError(
                f"The column {table.columns['duration'].name!r} gives {listed[trial]} s for trial "
                f"{trial!r}, but the stated duration is {stated} s. Give only one of the two."
            )
    if origin:
        recording.__setstate__(vars(recording) | {"starts": [origin] * recording.num_trials})
    return recording


def _check_stated_unit(time: Column, options: Options) -> None:
    if time.time_unit and options.time_unit not in (None, time.time_unit):
        raise InputError(
            f"The column {time.name!r} is in {time.time_unit}, but time_unit is "
            f"{options.time_unit!r}. Leave time_unit out, or correct the header."
        )
    if options.sample_rate and time.time_unit in (*TIME_UNITS, *RARE_UNITS):
        raise InputError(
            f"The column {time.name!r} is in {time.time_unit}, not in samples. "
            "Leave the sample rate out, or correct the header."
        )


def _lengthened(duration: Any, seconds: float, trial_ids: list[Id]) -> dict[Id, float]:
    """Durations that count from 0, with the time before 0 added."""
    names = ids.natural_order(trial_ids)
    if hasattr(duration, "items"):
        duration = ids.keyed_by_id(duration, "trial", "duration")
        names = tuple(duration)
    return dict(zip(names, timing.stated_durations(duration, names) + seconds, strict=True))


def _trial_durations(
    table: Table, seconds: NDArray[np.floating], trial_index: NDArray[np.int64], trial_ids: list[Id]
) -> dict[Id, float]:
    """Each trial's length from a duration column (rows,), filled in at least once a trial."""
    name = table.columns["duration"].name
    rows = np.flatnonzero(~np.isnan(seconds))
    bad = rows[(seconds[rows] <= 0) | np.isinf(seconds[rows])]
    if bad.size:
        raise InputError(
            f"The column {name!r} has {seconds[bad[0]]} s at {table.locate(int(bad[0]))}. "
            "The length of a trial must be positive and finite."
        )
    trials, firsts = np.unique(trial_index[rows], return_index=True)
    lengths = np.full(len(trial_ids), np.nan)
    lengths[trials] = seconds[rows[firsts]]
    bad = rows[np.abs(seconds[rows] - lengths[trial_index[rows]]) > timing.ROUNDING]
    if bad.size:
        row, trial = int(bad[0]), trial_index[bad[0]]
        raise InputError(
            f"The column {name!r} gives {lengths[trial]} s for trial {trial_ids[trial]!r}, but "
            f"{seconds[row]} s at {table.locate(row)}. It must hold one length per trial; "
            "rename the column if it means something else."
        )
    return {trial_ids[trial]: float(lengths[trial]) for trial in trials}
