"""Read a spike file."""

import os
import warnings
from pathlib import Path

from latentpop.errors import InputError
from latentpop.recording.columns import TIME_UNITS
from latentpop.recording.container import Duration, Recording
from latentpop.recording.decoding import read_text
from latentpop.recording.delimited import split_table
from latentpop.recording.tables import build


def read(
    path: str | os.PathLike[str], *, duration: Duration = None, time_unit: str | None = None
) -> Recording:
    """Read a CSV or TSV file, gzipped or not, with one row per spike.

    The columns are `unit`, `time` and optionally `trial`, `population` and `duration`, in any
    order and under any of their usual names. Other columns are ignored.

    Args:
        path: the file.
        duration: the length of each trial, always in seconds, in any form that `Recording` takes.
            Without it or a duration column, each trial ends at its own last spike.
        time_unit: "s", "ms" or "us", for a header that does not state one. Seconds by default.

    Raises:
        InputError: if the file cannot be used. The message names the cause and any bad line.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(
            f"path must be the name of a file, but got {type(path).__name__}. "
            "For a pandas table, use Recording.from_dataframe."
        )
    if time_unit not in (None, *TIME_UNITS):
        raise InputError(f"time_unit must be 's', 'ms' or 'us', but got {time_unit!r}.")
    try:
        text, code_page_assumed = read_text(Path(os.path.expanduser(path)))
        recording = build(Recording, split_table(text), duration, time_unit)
    except InputError as error:
        raise InputError(f"{os.fspath(path)}: {error}") from None
    if code_page_assumed:
        names = (*recording.unit_ids, *recording.trial_ids, *recording.populations)
        if doubtful := [name for name in names if not str(name).isascii()]:
            warnings.warn(
                f"{os.fspath(path)} is not UTF-8 and was read as Windows-1252. If names such as "
                f"{doubtful[0]!r} look wrong, save the file as UTF-8.",
                stacklevel=2,
            )
    return recording
