"""NumPy's .npy and .npz files. Arrays of objects are pickles, and so are never loaded."""

import contextlib
import math
import tokenize
import warnings
import zipfile
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from latentpop.errors import InputError
from latentpop.recording.decoding import refusing_damage
from latentpop.recording.formats.variables.values import Fields, Value
from latentpop.support import limits
from latentpop.support.memory import check_memory

PICKLED = (
    "not an array of numbers but of Python objects, which is a pickle and is not opened. Save each "
    "train as an array of its own, with numpy.savez"
)


@contextlib.contextmanager
def _reading(name: str) -> Iterator[None]:
    # NumPy warns about the style of an old header.
    with refusing_damage(name, tokenize.TokenError), warnings.catch_warnings(action="ignore"):
        yield


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    is_old = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if is_old else npy.read_array_header_2_0)(file)
    return shape, dtype


def _read(file: IO[bytes], name: str, size: int) -> NDArray[Any]:
    """Read an array, comparing its header with the file's `size` before any allocation."""
    with _reading(name):
        shape, dtype = _header(file)
        if dtype.hasobject:
            raise InputError(f"{name} is {PICKLED}.")
        if math.prod(shape) * dtype.itemsize > size:
            raise EOFError("it is shorter than its header says")
        check_memory(3 * size, f"Reading {name}", "Save a part of it.")
        file.seek(0)
        return npy.read_array(file, allow_pickle=False)


def load_npy(path: Path) -> NDArray[Any]:
    with path.open("rb") as file:
        return _read(file, path.name, path.stat().st_size)


def _value(shape: tuple[int, ...], dtype: np.dtype, load: Any) -> Value:
    load, shape = cache(load), (1,) * (2 - len(shape)) + shape
    if dtype.names and not dtype.hasobject:
        fields = {
            name: _value(shape + dtype[name].shape, dtype[name].base, lambda n=name: load()[n])
            for name in dtype.names
        }
        return Value("struct", (1, 1), lambda: [fields])
    if dtype.kind not in "iufbUS":
        return Value("other", shape, load)
    return Value("numbers" if dtype.kind in "iufb" else "words", shape, lambda: load().ravel("F"))


@contextlib.contextmanager
def opened(path: Path) -> Iterator[Fields]:
    """The arrays by name. That of a .npy file is called "array"."""
    if not zipfile.is_zipfile(path) or path.suffix == ".npy":
        array = load_npy(path)
        yield {"array": _value(array.shape, array.dtype, lambda: array)}
        return
    with _reading(path.name), zipfile.ZipFile(path) as archive:
        expanded = 0

        def load(member: zipfile.ZipInfo) -> NDArray[Any]:
            nonlocal expanded
            expanded += member.file_size
            limits.check_expansion(expanded, path.stat().st_size)
            with archive.open(member) as file:
                return _read(file, member.filename, member.file_size)

        found = {}
        for member in archive.infolist():
            with archive.open(member) as file:
                found[member.filename[:-4]] = _value(*_header(file), partial(load, member))
        yield found
