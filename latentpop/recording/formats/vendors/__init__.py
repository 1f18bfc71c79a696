"""The binary files of Plexon, NeuroExplorer, Blackrock, Spike2 and Neuralynx.

Their channels are not neurons: they also hold a neuron's waveforms, noise, markers and
measurements. Each reader accounts for every channel, and keeps the file's own clock.
"""

from pathlib import Path

from latentpop.recording.formats.vendors import neuralynx, plexon, through_neo
from latentpop.recording.formats.vendors.sorting import as_timeline
from latentpop.recording.options import Options
from latentpop.recording.timeline import Timeline

#: The bytes that a file starts with, after so many others, and the name of its format.
_SIGNATURES = {
    (b"PLEX", 0): "Plexon",
    (b"NEX1", 0): "NeuroExplorer",
    (b"NEURALEV", 0): "Blackrock",
    (b"BREVENTS", 0): "Blackrock",
    (b"(C) CED 87", 2): "Spike2",
    (b"######## Neuralynx", 0): "Neuralynx",
}


def vendor_of(start: bytes) -> str | None:
    """The format of a file that starts with these bytes, if it is a vendor's."""
    if b"\0" not in start[:2048] and not start.startswith(b"########"):
        return None  # a text that starts with such a word
    return next((name for mark, name in _SIGNATURES.items() if start.startswith(*mark)), None)


def read(path: Path, vendor: str, options: Options) -> Timeline:
    """The neurons in a file of this `vendor`."""
    options.with_unit("s", f"What is read from a {vendor} file")
    own = {"Plexon": plexon.read, "Neuralynx": neuralynx.read}.get(vendor)
    return as_timeline(own(path) if own else through_neo.read(path, vendor), vendor)
