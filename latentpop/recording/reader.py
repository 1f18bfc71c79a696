"""Read spikes from a file, a folder or another library's objects."""

import os
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from latentpop.errors import InputError
from latentpop.recording import exchange, formats, plausibility, selection
from latentpop.recording.container import Duration, Recording
from latentpop.recording.cropping import check_range, subset
from latentpop.recording.ids import Id
from latentpop.recording.options import Names, Options, flag
from latentpop.recording.record import Record, revise, with_notes
from latentpop.recording.screening import kinds_to_keep
from latentpop.recording.screening.absences import on_pauses
from latentpop.recording.signs import ENOUGH
from latentpop.recording.timeline import Timeline, cut
from latentpop.support import limits


def read(
    path: str | os.PathLike[str],
    *,
    duration: Duration = None,
    time_unit: str | None = None,
    sample_rate: float | None = None,
    units: Iterable[Id] | Id | None = None,
    quality: Iterable[str] | str | None = None,
    trials: Iterable[Id] | Id | None = None,
    trial_table: Any = None,
    where: Any = None,
    start: float | None = None,
    stop: float | None = None,
    exclude: ArrayLike | str | None = None,
    observed: Any = None,
    keep: Names = None,
    population_label: str | None = None,
    intervals: str | None = None,
    variable: str | None = None,
    sheet: str | None = None,
    layout: str | None = None,
    bin_width: float | None = None,
    time_column: str | None = None,
    unit_column: Names = None,
    trial_column: Names = None,
    ignore_column: Names = None,
    by: str | None = None,
) -> Recording:
    """Read spikes, or counts in bins, from a file or a sorter's folder of any known format.

    A table has the columns `unit`, `time` and optionally `trial`, `population` and `duration`. The
    result's `notes` say whatever was left out or assumed. See docs/formats.md.

    Args:
        path: the file, or a sorter's folder.
        duration: the length of each trial, always in seconds, in any form that `Recording` takes.
            If neither it nor the file says, each trial ends at its own last spike.
        time_unit: "s", "ms" or "us", for a file that does not state one.
        sample_rate: Hz, for times that are sample numbers.
        units: the ids to keep, as a list or as a text such as "3,7,10-20" or "A1_*".
        quality: the qualities to keep, such as "good" or "good,mua", or "all". By default, noise
            is left out, unless `units` are named.
        trials: the ids to keep, like `units`. Those that a table lacks are kept as empty ones.
        trial_table: the trials' labels, as for `Recording.with_trial_labels`.
        where: the labels of the trials to keep, as for `Recording.select`, or as "state=awake".
        start: seconds on the file's clock, or within each trial of a table, from which to keep.
        stop: seconds on the same clock, up to which to keep.
        exclude: stretches of that clock to leave out, as `[(14, 26), (90, 95)]` or "14-26,90-95".
        observed: when some units were observed, as for `Recording.with_observed`.
        keep: what not to take for the sorter's or the rig's doing, as for `Recording.screen`.
        population_label: the kind of label, such as "location", that names the populations.
        intervals: the table of an NWB file that gives the trials, or "none"; "trials" by default.
        variable: where the spikes are in a MATLAB, NumPy or NWB file, such as "data.times".
        sheet: the name of an Excel sheet.
        layout: "spikes" for a row per spike; "rows", "named-rows" or "columns" for a train in
            each; or what each column or axis is, such as "unit,time" or "unit,trial,bin".
        bin_width: seconds per bin, for a file of counts.
        time_column: the column or vector that holds the times.
        unit_column: the one that names the units, or several whose ids are to be joined.
        trial_column: the one that names the trials, or several.
        ignore_column: those that say nothing about who fired, or in which trial.
        by: the column of conditions, in each of which the clock or the trials' ids may restart.

    Raises:
        InputError: if the file cannot be used. The message names the cause and any bad line.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(
            f"path must be the name of a file, but got {type(path).__name__}. "
            "For a pandas table, use Recording.from_dataframe."
        )
    check_range(start, stop)
    kinds_to_keep(keep)
    options = Options(
        *(duration, time_unit, sample_rate, start, variable, sheet, intervals, population_label),
        *(layout, bin_width, time_column, unit_column, trial_column, ignore_column, by),
    )
    try:
        file = Path(os.path.expanduser(path))
        source, states_unit, code_page_assumed, is_simulated = formats.load(file, options)
        recording = _choose_units(source, states_unit, options, units, quality)
        omits_trials = isinstance(source, Record) and source.bin_width is None
        del source
        if omits_trials:
            recording = selection.with_empty_trials(recording, trials)
        if trial_table is not None:
            recording = recording.with_trial_labels(trial_table)
        others = {"where": where, "start": start, "stop": stop, "exclude": exclude}
        recording = selection.choose_time(recording, trials, **others)
        if population_label is not None:
            recording = selection.label_populations(recording, population_label)
        if (seconds := recording.durations.sum()) > limits.DURATION:
            fixes = [f"State the unit of its times with {flag('time_unit')}."] * (not states_unit)
            fixes += [f"If its clock does not start at 0, give {flag('start')}."] * (start is None)
            raise InputError(
                f"The recording lasts {seconds / 86_400:.4g} days, and the limit is "
                f"{limits.DURATION / 86_400:g}. {' '.join(fixes) or 'Check the time unit.'}"
            )
        if observed is not None:
            recording = recording.with_observed(observed)
        recording = recording.screen("all" if is_simulated else keep)
    except InputError as error:
        raise InputError(f"{os.fspath(path)}: {error}") from None
    except OSError as error:
        cause = f"{error.filename or 'It'} cannot be opened: {error.strerror}."
        raise InputError(f"{os.fspath(path)}: {cause}") from None
    if code_page_assumed:
        names = (*recording.unit_ids, *recording.trial_ids, *recording.populations)
        if doubtful := [name for name in names if not str(name).isascii()]:
            warnings.warn(
                f"{os.fspath(path)} is not UTF-8 and was read as Windows-1252. If names such as "
                f"{doubtful[0]!r} look wrong, save the file as UTF-8.",
                stacklevel=2,
            )
    return with_notes(recording, *on_pauses(recording), *plausibility.on_units(recording))


def _choose_units(
    source: Timeline | Record, states_unit: bool, options: Options, units: Any, quality: Any
) -> Recording:
    """Units come before time, because they decide how much of it was observed."""
    train, trusted = source.unit_index[:ENOUGH], states_unit or options.duration is not None
    if isinstance(source, Record):
        train = train + source.num_units * source.trial_index[:ENOUGH]
        trusted = trusted or source.duration_stated
    doubts = plausibility.check_unit(
        source.times[:ENOUGH], source.unit_index[:ENOUGH], train, trusted
    )
    kept, notes = selection.choose_units(source, units, quality)
    is_all = kept == list(source.unit_ids)
    if isinstance(source, Timeline):
        extent = source.extent(options.duration, options.start)
        chosen = cut(source if is_all else source.select(kept), options.duration, extent)
    else:
        chosen = source if is_all else subset(source, kept)
    return revise(Recording._sharing(chosen), notes=[*notes, *chosen.notes, *doubts])


def to_recording(spikes: Any) -> Recording:
    """A recording from itself, a path, a pandas table, or another library's spikes."""
    if isinstance(spikes, Recording):
        return spikes
    if isinstance(spikes, str | os.PathLike):
        return read(spikes)
    if isinstance(spikes, pd.DataFrame):
        return Recording.from_dataframe(spikes)
    if exchange.comes_from(spikes, "pynapple"):
        return Recording.from_pynapple(spikes)
    if exchange.comes_from(spikes, "spikeinterface"):
        return Recording.from_spikeinterface(spikes)
    first = spikes
    for _ in range(2):  # trains may be listed by trial, then by unit
        first = first[0] if isinstance(first, list | tuple) and first else first
    if exchange.comes_from(first, "neo"):
        return Recording.from_neo(spikes)
    raise InputError(
        "Expected a Recording, a pandas table, a neo, pynapple or SpikeInterface object or the "
        f"name of a spike file, but got a {type(spikes).__name__}. For arrays, use "
        "Recording(times, units)."
    )
