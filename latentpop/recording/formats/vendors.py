"""The binary files of Plexon, NeuroExplorer, Blackrock, Spike2 and Neuralynx, read by neo.

The reader is chosen here, by the file's first bytes. neo's own choice would include its pickles.
"""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from latentpop.errors import InputError
from latentpop.recording import ids
from latentpop.recording.options import Options, counted, require
from latentpop.recording.timeline import Timeline
from latentpop.support import limits

#: The bytes that a file starts with, after so many others, and neo's name for its format.
_SIGNATURES = {
    (b"PLEX", 0): "Plexon",
    (b"NEX1", 0): "NeuroExplorer",
    (b"NEURALEV", 0): "Blackrock",
    (b"BREVENTS", 0): "Blackrock",
    (b"(C) CED 87", 2): "Spike2",
    (b"######## Neuralynx", 0): "Neuralynx",
}
_NEURALYNX = (".nse", ".nst", ".ntt")


def vendor_of(start: bytes) -> str | None:
    if b"\0" not in start[:2048] and not start.startswith(b"########"):
        return None  # a text that starts with such a word
    return next((name for mark, name in _SIGNATURES.items() if start.startswith(*mark)), None)


def neuralynx_files(folder: Path) -> list[str]:
    return sorted(file.name for file in folder.iterdir() if file.suffix.lower() in _NEURALYNX)


def read(path: Path, vendor: str, options: Options) -> Timeline:
    rawio = require("neo.rawio", "neo", f"Reading a {vendor} file")
    options.with_unit("s", f"What neo reads from a {vendor} file")
    source: dict[str, Any] = {"filename": str(path)}
    notes = []
    if vendor == "Neuralynx":
        folder = path if path.is_dir() else path.parent
        files = neuralynx_files(folder)
        source = {
            "dirname": str(folder),
            "include_filenames": files if path.is_dir() else [path.name],
        }
        if others := len(set(files) - set(source["include_filenames"])):
            notes.append(f"Left out {counted(others, 'other file')}. To read all, give the folder.")
    elif vendor == "Plexon":
        source["progress_bar"] = False
    try:
        with warnings.catch_warnings(action="ignore"):
            reader = getattr(rawio, f"{vendor}RawIO")(**source)
            reader.parse_header()
            names, trains, spans = _spikes(reader)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # neo's parsers raise whatever a bad byte leads to
        raise InputError(
            f"neo cannot read this {vendor} file ({error}). It may be damaged, or of a version "
            "that neo does not know. Export the spikes as text."
        ) from None
    if not any(map(len, trains)):
        raise InputError(f"This {vendor} file has no spikes. Detect or sort them first.")
    if vendor != "NeuroExplorer":
        notes.append("Each channel's unit 0, if it has one, holds the spikes that were not sorted.")
    if (spans[1:, 0] < spans[:-1, 1] - 1e-3).any():
        raise InputError(
            "The file's clock starts again in each segment. Load it with neo, and use "
            "Recording.from_neo, which makes them trials."
        )
    observed = dict.fromkeys(names, spans) if len(spans) > 1 else {}
    return Timeline.from_trains(trains, names, observed=observed, notes=notes)


def _spikes(reader: Any) -> tuple[tuple[ids.Id, ...], list[np.ndarray], np.ndarray]:
    """The units' ids and their trains, and the segments' starts and stops, in seconds."""
    channels, segments = reader.header["spike_channels"], range(reader.segment_count(0))
    limits.check_count(len(channels), limits.UNITS, "units")
    places = range(len(channels))
    limits.check_spikes(sum(reader.spike_count(0, s, unit) for s in segments for unit in places))

    def train(unit: int) -> np.ndarray:
        stamps = np.concatenate([reader.get_spike_timestamps(0, s, unit) for s in segments])
        return reader.rescale_spike_timestamp(stamps, "float64")

    spans = [(reader.segment_t_start(0, s), reader.segment_t_stop(0, s)) for s in segments]
    names = ids.first_distinct([channels["name"], channels["id"]], "unit")
    return names, [train(unit) for unit in places], np.array(spans, np.float64)
