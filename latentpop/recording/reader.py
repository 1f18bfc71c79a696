"""Read spikes from a file, a folder or another library's objects."""

import os
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from latentpop.errors import InputError
from latentpop.recording import formats, plausibility, selection
from latentpop.recording.container import Duration, Recording, from_record
from latentpop.recording.cropping import check_range
from latentpop.recording.frames import is_pandas
from latentpop.recording.ids import Id
from latentpop.recording.options import Options, flag
from latentpop.recording.record import revise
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
    start: float | None = None,
    stop: float | None = None,
    population_label: str | None = None,
    intervals: str | None = None,
    variable: str | None = None,
    sheet: str | None = None,
) -> Recording:
    """Read spikes from a table, NWB, Phy or Kilosort, Klusters, MATLAB, NEST or a list of trains.

    A table (CSV, TSV or xlsx) has the columns `unit`, `time` and optionally `trial`, `population`
    and `duration`. The result's `notes` count whatever was left out. See docs/formats.md.

    Args:
        path: the file, or a sorter's folder.
        duration: the length of each trial, always in seconds, in any form that `Recording` takes.
            If neither it nor the file says, each trial ends at its own last spike.
        time_unit: "s", "ms" or "us", for a file that does not state one.
        sample_rate: Hz, for times that are sample numbers.
        units: the ids to keep, as a list or as a text such as "3,7,10-20".
        quality: the qualities to keep, such as "good" or "good,mua", or "all". By default, noise
            is left out, unless `units` are named.
        trials: the ids to keep, like `units`.
        start: seconds on the file's clock, or within each trial of a table, from which to keep.
        stop: likewise, up to which to keep.
        population_label: the kind of label, such as "location", that names the populations.
        intervals: the table of an NWB file that gives the trials, or "none"; "trials" by default.
        variable: where the spikes are in a MATLAB file, such as "data.times".
        sheet: the name of an Excel sheet.

    Raises:
        InputError: if the file cannot be used. The message names the cause and any bad line.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(
            f"path must be the name of a file, but got {type(path).__name__}. "
            "For a pandas table, use Recording.from_dataframe."
        )
    check_range(start, stop)
    options = Options(duration, time_unit, sample_rate, start, variable, sheet, intervals)
    try:
        loaded = formats.load(Path(os.path.expanduser(path)), options)
        recording = _choose_units(loaded, options, units, quality)
        recording = selection.choose_time(recording, trials, start, stop)
        if population_label is not None:
            recording = selection.label_populations(recording, population_label)
        if (seconds := recording.durations.sum()) > limits.DURATION:
            raise InputError(
                f"The recording lasts {seconds / 86_400:.4g} days, and the limit is "
                f"{limits.DURATION / 86_400:g}. State the unit of its times with "
                f"{flag('time_unit')}, or if its clock does not start at 0 give {flag('start')}."
            )
    except InputError as error:
        raise InputError(f"{os.fspath(path)}: {error}") from None
    except OSError as error:
        cause = f"{error.filename or 'It'} cannot be opened: {error.strerror}."
        raise InputError(f"{os.fspath(path)}: {cause}") from None
    if loaded.code_page_assumed:
        names = (*recording.unit_ids, *recording.trial_ids, *recording.populations)
        if doubtful := [name for name in names if not str(name).isascii()]:
            warnings.warn(
                f"{os.fspath(path)} is not UTF-8 and was read as Windows-1252. If names such as "
                f"{doubtful[0]!r} look wrong, save the file as UTF-8.",
                stacklevel=2,
            )
    return revise(recording, notes=[*recording.notes, *plausibility.on_silences(recording)])


def _choose_units(loaded: formats.Loaded, options: Options, units: Any, quality: Any) -> Recording:
    """Units come before time, because they decide how much of it all of them were observed."""
    source = loaded.source
    train, trusted = source.unit_index, not loaded.seconds_assumed or options.duration is not None
    if isinstance(source, Recording):
        train = train + source.num_units * source.trial_index
        trusted = trusted or source.duration_stated
    doubts = plausibility.check_unit(source.times, train, trusted)
    kept, notes = selection.choose_units(source, units, quality)
    chosen = source if kept == list(source.unit_ids) else source.select(kept)
    if isinstance(source, Timeline) and isinstance(chosen, Timeline):
        extent = source.extent(options.duration, options.start)
        chosen = from_record(cut(chosen, options.duration, extent))
    assert isinstance(chosen, Recording)
    return revise(chosen, notes=[*notes, *chosen.notes, *doubts])


def to_recording(spikes: Any) -> Recording:
    """A recording from itself, a path, a pandas table, or the spikes of neo or pynapple."""
    if isinstance(spikes, Recording):
        return spikes
    if isinstance(spikes, str | os.PathLike):
        return read(spikes)
    if is_pandas(spikes, "DataFrame"):
        return Recording.from_dataframe(spikes)
    from latentpop.recording import exchange

    if exchange.comes_from(spikes, "pynapple"):
        return Recording.from_pynapple(spikes)
    first = spikes
    for _ in range(2):  # trains may be listed by trial, then by unit
        first = first[0] if isinstance(first, list | tuple) and first else first
    if exchange.comes_from(first, "neo"):
        return Recording.from_neo(spikes)
    raise InputError(
        "Expected a Recording, a pandas table, a neo or pynapple object or the name of a spike "
        f"file, but got a {type(spikes).__name__}. For arrays, use Recording(times, units)."
    )
