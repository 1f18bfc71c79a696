"""Tell a file's format from its content, and hand it to that format's reader."""

import zipfile
from pathlib import Path
from typing import NamedTuple

from latentpop.errors import InputError
from latentpop.recording.decoding import CODE_PAGE, open_text
from latentpop.recording.formats import (
    excel,
    hdf5,
    klusters,
    nest,
    nwb,
    parquet,
    phy,
    sonata,
    spikeinterface,
    text,
    vendors,
)
from latentpop.recording.formats.variables import matlab, numpy_files, spikes
from latentpop.recording.formats.vendors import neuralynx
from latentpop.recording.options import Options, flag
from latentpop.recording.record import Record
from latentpop.recording.tables.delimited import Delimited
from latentpop.recording.tables.header import Score, find_header
from latentpop.recording.tables.spikes import read_table, time_column
from latentpop.recording.tables.table import Table
from latentpop.recording.timeline import Timeline
from latentpop.support.wording import listed

#: The formats whose layout is the writer's own, and the options that only some have a use for.
_FREE = ("text", "Excel", "Parquet", "MATLAB", "NumPy")
_OWNERS = {"variable": ("MATLAB", "NumPy", "NWB"), "sheet": ("Excel",), "intervals": ("NWB",)}
_OWNERS |= dict.fromkeys(
    ("layout", "bin_width", "time_column", "unit_column", "trial_column", "ignore_column"), _FREE
)
_HDF5 = b"\x89HDF\r\n\x1a\n"


class Loaded(NamedTuple):
    """A file's spikes, and whether the unit of their times and the code page were known."""

    source: Timeline | Record
    states_unit: bool = True
    code_page_assumed: bool = False
    is_simulated: bool = False  # then no sorter or rig has added anything


def load(path: Path, options: Options) -> Loaded:
    """The spikes at `path`, before any selection."""
    kind = _recognise(path)
    for name, owners in _OWNERS.items():
        if getattr(options, name) is not None and kind not in owners:
            raise InputError(f"{flag(name)} is for {listed(owners)} files only. Leave it out.")
    match kind:
        case "text":
            content = open_text(path)
            if nest.recognises(path, content) and options.layout is None:
                return Loaded(nest.read_one(path, content, options), is_simulated=True)
            return Loaded(*text.read(content, options), content.encoding == CODE_PAGE)
        case "Excel":
            return Loaded(*excel.read(path, options))
        case "Parquet":
            table = parquet.open_table(path)
            is_stated = options.states_unit or bool(time_column(table, options).time_unit)
            return Loaded(read_table(table, options), is_stated)
        case "MATLAB":
            with matlab.opened(path) as variables:
                return Loaded(*spikes.read(variables, options, 1))
        case "NumPy":
            with numpy_files.opened(path) as variables:
                if spikeinterface.is_npz(variables):
                    return Loaded(spikeinterface.read_npz(variables, options))
                return Loaded(*spikes.read(variables, options, 0))
        case "NWB":
            with hdf5.opened(path, "HDF5 or NWB") as store:
                if sonata.groups_of(store):
                    return Loaded(sonata.read(store, options), is_simulated=True)
                return Loaded(nwb.read(store, options), options.states_unit)
        case "NEST":
            return Loaded(nest.read_many(nest.files_at(path), options), is_simulated=True)
        case "Phy":
            return Loaded(phy.read(path, options))
        case "Klusters":
            return Loaded(klusters.read(path, options))
        case "SpikeInterface":
            return Loaded(spikeinterface.read(path, options))
    return Loaded(vendors.read(path, kind, options))


def open_table(path: Path, score: Score) -> Table:
    """A table of something other than spikes, in any form that one of spikes may have."""
    kind = _recognise(path) if path.is_file() else "text"
    if kind == "Parquet":
        return parquet.open_table(path)
    content = excel.open_sheet(path, None, score)[0] if kind == "Excel" else open_text(path)
    return Delimited(content, find_header(content.start, score))


def _recognise(path: Path) -> str:
    if not path.exists():
        if "*" in path.name and nest.files_at(path):
            return "NEST"
        raise InputError("There is no such file. Check the path and its spelling.")
    if path.is_dir():
        return _recognise_folder(path)
    if not path.is_file():
        return "text"  # a pipe can be read only once
    with path.open("rb") as file:
        start = file.read(2048 + len(_HDF5))
    has_version = start[124:128] in (b"\x00\x01IM", b"\x01\x00MI", b"\x00\x02IM")
    if has_version or start.startswith((b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT")):
        return "MATLAB"
    if any(start.startswith(_HDF5, place) for place in (0, 512, 1024, 2048)):
        return "NWB"
    if start.startswith(b"PK\x03\x04"):
        return "NumPy" if _is_npz(path) else "Excel"
    if start.startswith(b"PAR1") and b"\0" in start:
        return "Parquet"
    if klusters.name_of(path.name) or path.suffix == ".xml":
        return "Klusters"
    if phy.owns(path):
        return "Phy"
    if path.name in spikeinterface.FILES and spikeinterface.folder_of(path.parent):
        return "SpikeInterface"
    return "NumPy" if start.startswith(b"\x93NUMPY") else vendors.vendor_of(start) or "text"


def _is_npz(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return all(name.endswith(".npy") for name in archive.namelist())
    except (zipfile.BadZipFile, NotImplementedError, UnicodeError):
        return path.suffix == ".npz"


def _kind_of_folder(folder: Path) -> str | None:
    names = [file.name for file in folder.iterdir()]
    kinds = {
        "Phy": phy.times_in(folder),
        "SpikeInterface": spikeinterface.folder_of(folder),
        "Klusters": any(map(klusters.name_of, names)),
        "NEST": nest.files_at(folder),
        "Neuralynx": neuralynx.spike_files(folder),
    }
    return next((kind for kind, found in kinds.items() if found), None)


def _recognise_folder(folder: Path) -> str:
    if kind := _kind_of_folder(folder):
        return kind
    if any((folder / name).exists() for name in (".zgroup", "zarr.json")):
        raise InputError(
            "This folder is in the Zarr format, which is not read. Export it as an HDF5 file with "
            "pynwb, or save a sorting in SpikeInterface's own folder format."
        )
    inner = [*folder.glob("[!.]*/"), *folder.glob("[!.]*/[!.]*/")][:200]
    found = [each.relative_to(folder) for each in inner if each.is_dir() and _kind_of_folder(each)]
    if names := listed(sorted(found)):
        raise InputError(f"The spikes are in a folder within this one. Give {names}.")
    names = listed(sorted(file.name for file in folder.glob("[!.]*")))
    raise InputError(
        "This is a folder without the files of Phy, Kilosort, SpikeInterface, Klusters, Neuralynx "
        "or NEST. Give the path of a spike file or of a sorter's own folder. This one holds "
        f"{names or 'nothing'}."
    )
