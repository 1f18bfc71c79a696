"""From a table with a row for each spike, or for each bin, to a record."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from latentpop.errors import InputError
from latentpop.recording import binned, ids, signs, timing
from latentpop.recording.assembly import check_layout, record_of
from latentpop.recording.coded import Coded
from latentpop.recording.options import Options, flag
from latentpop.recording.record import Record, with_labels_by_id
from latentpop.recording.tables.columns import Column, missing, name_columns
from latentpop.recording.tables.identity import Identity, identify
from latentpop.recording.tables.names import NAMING, RARE_UNITS, TIME_UNITS, is_named, is_remark
from latentpop.recording.tables.table import Cells, Request, Table
from latentpop.recording.timeline import Timeline
from latentpop.support.wording import listed

_SUMMARY = re.compile("(grand )?total|sum|mean|average|median|count", re.IGNORECASE)
#: Axion names an electrode by its well, and by its column and row there.
_ELECTRODE = re.compile(r"([A-P][0-9]{1,2})_[1-8]{2}")


def time_column(table: Table, options: Options) -> Column:
    for column in name_columns(table, options):
        if column.role == "time":
            return column
    raise missing("time", table.names)


def read_table(
    table: Table, options: Options, notes: Sequence[str] = (), *, has_clock: bool = False
) -> Record | Timeline:
    """Read the spikes or counts, with errors that name the row.

    A table that `has_clock` needs no units, and without trials it need not start at 0.
    """
    time, columns = time_column(table, options), name_columns(table, options)
    by_role = {column.role: column for column in columns}
    unit = options.with_unit(time.time_unit, f"The column {time.name!r}")
    if options.bin_width and not has_clock and not by_role.keys() & {*NAMING, "count"}:
        return _from_wide_counts(table, columns, time, unit, notes)
    numbers = {time.position: unit}
    if length := by_role.get("duration"):
        # Were a bare duration in seconds beside times in ms, the spikes would overrun it and
        # be refused. The opposite reading would go wrong in silence.
        numbers[length.position] = unit
        if length.time_unit:
            rate = None if length.time_unit in (*TIME_UNITS, *RARE_UNITS) else options.sample_rate
            source = f"The column {length.name!r}"
            numbers[length.position] = Options(sample_rate=rate).with_unit(length.time_unit, source)
    if (count := by_role.get("count")) and options.bin_width:
        numbers[count.position] = Options()
    cells, others, unread = read_columns(table, columns, numbers, options)
    times = cells.numbers[time.position]
    if not times.size:
        raise InputError("There are no spikes: the table has a header but no rows.")
    if not has_clock and not options.bin_width:
        timing.check_finite(times, table.locate)
    found = identify(table, times, others, options, needs_unit=not has_clock)
    _check_last_row(table, found.units)
    found = _in_order(found._replace(notes=[*notes, *found.notes, *unread]))
    units, trials, labels, notes, has_doubts, by_trial = found
    wells = [_ELECTRODE.fullmatch(str(value)) for value in units.values]
    if "channel" in by_role and all(wells):
        labels["well"] = [well and well[1] for well in wells]

    if length:
        ends = _trial_durations(table, length.name, cells.numbers[length.position], trials)
        options = _with_durations(options, ends, length.name)
    if options.bin_width:
        counts = cells.numbers[count.position] if count else None
        return with_labels_by_id(_from_long_counts(times, counts, found, options), by_trial)
    if count and count in others:
        _check_not_counts(count.name, table.as_ids(others[count]), units.paired(trials))
    if options.layout is None:
        has_reason = has_doubts or options.ignore_column is not None
        check_layout(times, units, trials, is_in_order=not has_reason)
    if has_clock and trials is None:
        seconds, index = times.astype(np.float64, copy=False), units.codes.astype(np.int64)
        return Timeline(seconds, index, units.values, labels=labels, notes=notes)
    record = record_of(times, units, trials, options, labels, notes, locate=table.locate)
    return with_labels_by_id(record, by_trial)


def read_columns(
    table: Table, columns: list[Column], numbers: dict[int, Options], options: Options
) -> tuple[Cells, dict[Column, Coded], list[str]]:
    """The numbers, the columns that could be ids or labels, and a note on the measurements."""
    asked = options.population_label or ""
    others = [
        column
        for column in columns
        if column.position not in numbers
        and (column.role != "harmless" or is_named(column.name, asked))
    ]
    # Beside another column that can name the units, an id may just number millions of rows.
    is_alone = not any(column.role in NAMING and column.role != "id" for column in others)
    roles = ("unit", "trial", "population", *["id"] * is_alone)
    essential = [column.position for column in others if column.role in roles]
    doubtful = [column.position for column in others if column.role not in roles]
    cells = table.read(Request(numbers, essential, doubtful))
    coded = {c: cells.coded[c.position] for c in others if c.position in cells.coded}
    unread = [repr(column.name) for column in others if column not in coded]
    coded = {
        column: own
        for column, own in coded.items()
        if column.role in roles or list(own.values) != [""]
    }
    return cells, coded, [f"Did not use the measurements {listed(unread, 30)}."] * bool(unread)


def _check_last_row(table: Table, units: Coded) -> None:
    last = units.codes[-1]
    if _SUMMARY.fullmatch(str(units.values[last])) and (units.codes == last).sum() == 1:
        raise InputError(
            f"The last row, {table.locate(len(units.codes) - 1)}, is called "
            f"{units.values[last]!r} and looks like a summary, not a spike. Remove it."
        )


def _in_order(found: Identity) -> Identity:
    """Sort the units, with their labels, and the trials."""
    units, places = found.units.in_natural_order(), {v: p for p, v in enumerate(found.units.values)}
    labels = {name: [own[places[v]] for v in units.values] for name, own in found.labels.items()}
    trials = found.trials and found.trials.in_natural_order()
    return found._replace(units=units, trials=trials, labels=dict(labels))


def _check_not_counts(name: str, counts: Coded, trains: Coded) -> None:
    """Refuse a column of counts, unless it only repeats each train's total on its rows."""
    is_total = counts.by(trains) is not None and len(trains.codes) >= 2 * len(trains.values)
    if list(counts.values) != [1] and (not is_total or 0 in counts.values):
        raise InputError(
            f"The column {name!r} looks like counts, so that a row is a bin and not a spike. Give "
            f"the seconds in each bin as {flag('bin_width')}, or give "
            f"{flag('ignore_column', name)}."
        )


def _from_long_counts(
    times: NDArray[np.floating],
    counts: NDArray[np.floating] | None,
    found: Identity,
    options: Options,
) -> Record:
    """Read a row for each unit and bin. Without a column of counts, each row is one spike."""
    own = np.ones(len(times)) if counts is None else counts
    binned.check_counts(own)
    bins = binned.bins_at(times, found.trials, options.bin_width or 0, is_dense=not own.all())
    trains = found.units.paired(found.trials)
    if counts is not None:
        _check_once(trains, bins)
    elif signs.is_lattice(times, trains.codes):
        raise InputError(
            "Every unit has a row for every bin, but there is no column of counts. Call that "
            "column 'count'. Rates cannot be fitted."
        )
    return binned.scatter(bins, own, found.units, found.trials, options, found.labels, found.notes)


def _from_wide_counts(
    table: Table, columns: list[Column], time: Column, options: Options, notes: Sequence[str]
) -> Record:
    """Read a table with a row for each bin and a column for each unit."""
    marks = [c for c in columns if c.role in ("trial", "repeat", "condition")]
    own = [c for c in columns if c not in (time, *marks) and table.names[c.position].strip()]
    own = [c for c in own if not is_remark(c.name) and not c.name.startswith("Unnamed: ")]
    if not own:
        raise missing("unit", table.names)
    numbers = {time.position: options} | {column.position: Options() for column in own}
    cells, others, _ = read_columns(table, marks, numbers, options)
    times = cells.numbers[time.position]
    if not times.size:
        raise InputError("There are no counts: the table has a header but no rows.")
    found = _in_order(identify(table, times, others, options, needs_unit=False))
    counts = np.column_stack([cells.numbers[column.position] for column in own])
    binned.check_counts(counts)
    bins = binned.bins_at(times, found.trials, options.bin_width or 0, is_dense=True)
    _check_once(found.units.paired(found.trials), bins)
    rows, places = np.nonzero(counts)
    units = Coded(places, ids.id_list([column.name for column in own], "unit", "The header"))
    trials = found.trials and Coded(found.trials.codes[rows], found.trials.values)
    notes = [*notes, *found.notes, f"Took each of the columns {listed(units.values)} as a unit."]
    bins = bins._replace(starts=bins.starts[rows])
    record = binned.scatter(bins, counts[rows, places], units, trials, options, {}, notes)
    return with_labels_by_id(record, found.trial_labels)


def _check_once(trains: Coded, bins: binned.Bins) -> None:
    order = np.lexsort((bins.starts, trains.codes))
    if ((np.diff(bins.starts[order]) == 0) & (np.diff(trains.codes[order]) == 0)).any():
        raise InputError(
            "A unit has two counts for one bin, as if trials were laid over each other. Name their "
            f"column as {flag('trial_column')}."
        )


def _trial_durations(
    table: Table, name: str, seconds: NDArray[np.floating], trials: Coded | None
) -> dict[ids.Id, float]:
    """Each trial's length from a duration column (rows,), filled in at least once a trial."""
    trial_index, trial_ids = trials or Coded.constant(0, len(seconds))
    rows = np.flatnonzero(~np.isnan(seconds))
    bad = rows[(seconds[rows] <= 0) | np.isinf(seconds[rows])]
    if bad.size:
        raise InputError(
            f"The column {name!r} has {seconds[bad[0]]} s at {table.locate(int(bad[0]))}. "
            "The length of a trial must be positive and finite."
        )
    known, firsts = np.unique(trial_index[rows], return_index=True)
    lengths = np.full(len(trial_ids), np.nan)
    lengths[known] = seconds[rows[firsts]]
    bad = rows[np.abs(seconds[rows] - lengths[trial_index[rows]]) > timing.ROUNDING]
    if bad.size:
        row, trial = int(bad[0]), trial_index[bad[0]]
        raise InputError(
            f"The column {name!r} gives {lengths[trial]} s for trial {trial_ids[trial]!r}, but "
            f"{seconds[row]} s at {table.locate(row)}. It must hold one length per trial; if it "
            f"means something else, give {flag('ignore_column', name)}."
        )
    return {trial_ids[trial]: float(lengths[trial]) for trial in known}


def _with_durations(options: Options, ends: dict[ids.Id, float], name: str) -> Options:
    """Add the lengths that a column lists to the options. Any stated ones must agree."""
    duration = options.duration
    if duration is None or not ends:
        return replace(options, duration=ends or duration)
    lengths = timing.stated_durations(timing.by_trial_id(duration), list(ends))
    for (trial, own), stated in zip(ends.items(), lengths, strict=True):
        if abs(own - stated) > timing.ROUNDING:
            raise InputError(
                f"The column {name!r} gives {own} s for trial {trial!r}, but the stated duration "
                f"is {stated} s. Give only one of the two."
            )
    return options
