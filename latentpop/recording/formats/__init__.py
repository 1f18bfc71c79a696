"""Tell a file's format from its content, and hand it to that format's reader."""

import glob
from pathlib import Path
from typing import NamedTuple

from latentpop.errors import InputError
from latentpop.recording.container import Recording
from latentpop.recording.decoding import read_text
from latentpop.recording.delimited import split_table
from latentpop.recording.formats import excel, klusters, matlab, nest, nwb, phy, trains
from latentpop.recording.options import Options, flag, listed
from latentpop.recording.tables import build
from latentpop.recording.timeline import Timeline

#: The options that only one format has a use for.
_OWNERS = {"variable": "MATLAB", "sheet": "Excel", "intervals": "NWB"}
_HDF5 = b"\x89HDF\r\n\x1a\n"


class Loaded(NamedTuple):
    """A file's spikes, and what had to be assumed to read them."""

    source: Timeline | Recording
    seconds_assumed: bool = False
    code_page_assumed: bool = False


def load(path: Path, options: Options) -> Loaded:
    """The spikes at `path`, before any selection."""
    kind = _recognise(path)
    for name, owner in _OWNERS.items():
        if getattr(options, name) is not None and kind != owner:
            raise InputError(f"{flag(name)} is for {owner} files only. Leave it out.")
    if kind == "NEST":
        return Loaded(nest.read_many(_nest_files(path), options))
    if kind == "Phy":
        return Loaded(phy.read(path if path.is_dir() else path.parent, options))
    if kind == "Klusters":
        return Loaded(klusters.read(path, options))
    if kind != "text":
        reader = {"NWB": nwb.read, "MATLAB": matlab.read, "Excel": excel.read}[kind]
        return Loaded(reader(path, options), not options.states_unit)
    text, code_page_assumed = read_text(path)
    if nest.recognises(path, text):
        return Loaded(nest.read_one(path, text, options))
    if trains.recognises(text):
        return Loaded(trains.read(text, options))
    table = split_table(text)
    del text  # as large as the recording itself
    stated = options.states_unit or table.columns["time"].time_unit
    return Loaded(build(Recording, table, options), not stated, code_page_assumed)


def _recognise(path: Path) -> str:
    if not path.exists():
        if "*" in path.name and _nest_files(path):
            return "NEST"
        raise InputError("There is no such file. Check the path and its spelling.")
    if path.is_dir():
        return _recognise_folder(path)
    if not path.is_file():
        return "text"  # a pipe can be read only once
    with path.open("rb") as file:
        start = file.read(2048 + len(_HDF5))
    if start.startswith((b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT")) or (
        start[124:128] in (b"\x00\x01IM", b"\x01\x00MI", b"\x00\x02IM")
    ):
        return "MATLAB"
    if any(start.startswith(_HDF5, place) for place in (0, 512, 1024, 2048)):
        return "NWB"
    if start.startswith(b"PK\x03\x04"):
        return "Excel"
    if klusters.NAME.fullmatch(path.name) or path.suffix == ".xml":
        return "Klusters"
    own = {"params.py", *phy.CLUSTERS, *(name for own in phy.CLUSTERS.values() for name in own)}
    if path.name in own and any((path.parent / name).exists() for name in phy.CLUSTERS):
        return "Phy"
    return "text"


def _recognise_folder(folder: Path) -> str:
    names = sorted(file.name for file in folder.iterdir() if not file.name.startswith("."))
    if any(name in phy.CLUSTERS for name in names):
        return "Phy"
    if any(map(klusters.NAME.fullmatch, names)):
        return "Klusters"
    if _nest_files(folder):
        return "NEST"
    raise InputError(
        "This is a folder without the files of Phy, Kilosort, Klusters or NEST. Give the path of "
        f"a spike file or of a sorter's own folder. This one holds {listed(names) or 'nothing'}."
    )


def _nest_files(path: Path) -> list[Path]:
    """NEST's files in a folder, or those that match a name with * in it."""
    pattern = "*".join(map(glob.escape, filter(None, f"/{path.name}/".split("*")))).strip("/")
    files = path.iterdir() if path.is_dir() else path.parent.glob(pattern)
    return sorted(file for file in files if nest.NAME.fullmatch(file.name))
