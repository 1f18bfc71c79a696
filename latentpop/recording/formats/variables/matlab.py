"""The values in a MATLAB file of either version, each loaded only when it is needed.

Version 5 is parsed here because SciPy's reader can crash the process on a damaged file, and
allocates whatever size a file declares.
"""

import contextlib
import math
import struct
import zlib
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from latentpop.recording.decoding import refusing_damage
from latentpop.recording.formats import hdf5
from latentpop.recording.formats.variables.values import Kind, Value
from latentpop.support import limits
from latentpop.support.memory import check_memory

_EMPTY = Value("numbers", (0, 0), lambda: np.empty(0))
_OTHER = Value("other", (1, 1), lambda: None)
_MATRIX, _COMPRESSED = 14, 15
_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
_TYPES |= {12: "i8", 13: "u8", 16: "u1", 17: "u2", 18: "u4"}
_KINDS: dict[int, Kind] = {1: "cell", 2: "struct", 4: "text"}
_KINDS |= dict.fromkeys(range(5, 16), "numbers")
_SPARSE, _COMPLEX = 5, 0x0800
_HEAD = 4096  # bytes that hold any variable's class, shape and name


@contextlib.contextmanager
def opened(path: Path) -> Iterator[dict[str, Value]]:
    """The variables of a file, by name."""
    with path.open("rb") as file:
        mark = file.read(128)[124:]
    if mark == b"\x00\x02IM":
        with hdf5.opened(path, "MATLAB v7.3") as store:
            names = [name for name in store.root if not name.startswith("#")]
            yield {name: _from_hdf5(store, store.find(store.root, name)) for name in names}
        return
    with refusing_damage("This MATLAB file"):
        if mark not in (b"\x00\x01IM", b"\x01\x00MI"):
            raise EOFError("its header is incomplete")
        limits.check_size(path.stat().st_size, limits.FILE_BYTES)
        yield _Version5(path.read_bytes(), "<" if mark.endswith(b"IM") else ">").variables()


class _Version5:
    """A file is a run of elements, each a type, a size and that many bytes; arrays nest them."""

    def __init__(self, content: bytes, order: str) -> None:
        self._content, self._order, self._expanded = memoryview(content), order, 0

    def variables(self) -> dict[str, Value]:
        found = {}
        for code, data in self._elements(self._content[128:]):
            if code == _COMPRESSED:
                head = memoryview(zlib.decompressobj().decompress(data[: 2 * _HEAD], _HEAD))
                size = struct.unpack_from(f"{self._order}II", head)[1]
                name, value = self._array(head[8:], partial(self._inflate, data, size))
            else:
                name, value = self._array(data)
            if name:
                found[name] = value
        return found

    def _inflate(self, data: memoryview, size: int) -> memoryview:
        self._expanded += size
        limits.check_expansion(self._expanded, len(self._content))
        stream = zlib.decompressobj()
        content = stream.decompress(data, size + 16)
        if not stream.eof:  # only at its end is the checksum compared
            raise EOFError("a variable does not have its stated size")
        return memoryview(content)[8:]

    def _elements(self, data: memoryview) -> Iterator[tuple[int, memoryview]]:
        place = 0
        while place < len(data):
            code, size = struct.unpack_from(f"{self._order}II", data, place)
            if code >> 16:  # a small element shares eight bytes with its tag
                code, size, start, following = code & 0xFFFF, code >> 16, place + 4, place + 8
            else:
                start = place + 8
                following = start + size + (0 if code == _COMPRESSED else -size % 8)
            if start + size > min(len(data), following):
                raise EOFError("it ends within a variable")
            yield code, data[start : start + size]
            place = following

    def _numbers(self, elements: Iterator[tuple[int, memoryview]]) -> np.ndarray:
        code, data = next(elements, (0, b""))
        if code not in _TYPES:
            raise EOFError("an array is incomplete")
        return np.frombuffer(data, self._order + _TYPES[code])

    def _array(
        self, head: memoryview, whole: Callable[[], memoryview] | None = None
    ) -> tuple[str, Value]:
        """The name and value of an array, from its start; `whole` gives all of its bytes."""
        if not len(head):
            return "", _EMPTY
        elements = self._elements(head)
        flags = int(self._numbers(elements).astype(np.int64)[0])
        second = self._numbers(elements)
        if flags & 0xFF == 17:  # an object, such as a table, has its name where the shape is
            return second.tobytes().decode("latin-1"), _OTHER
        name = self._numbers(elements).tobytes().decode("latin-1")
        if second.dtype.kind == "f" or not 2 <= len(second) <= 32 or second.min() < 0:
            raise ValueError("an array has an impossible shape")
        shape = tuple(second.tolist())
        kind = "other" if flags & _COMPLEX else _KINDS.get(flags & 0xFF, "other")
        load = partial(self._load, kind, math.prod(shape))
        load = partial(self._load_sparse, shape) if flags & 0xFF == _SPARSE else load
        return name, Value(kind, shape, cache(lambda: load(whole() if whole else head)))

    def _load_sparse(self, shape: tuple[int, ...], data: memoryview) -> np.ndarray:
        elements = self._elements(data)
        *_, rows, bounds = (self._numbers(elements) for _ in range(5))
        code, content = next(elements, (2, memoryview(b"")))
        # A logical one may call its bytes doubles.
        kind = "u1" if len(content) == len(rows) else _TYPES[code]
        return _dense(shape, rows, bounds, np.frombuffer(content, self._order + kind))

    def _load(self, kind: Kind, size: int, data: memoryview) -> Any:
        elements = self._elements(data)
        for _ in range(3):
            self._numbers(elements)
        if kind == "text":
            codes = self._numbers(elements)
            if codes.itemsize == 1:
                return codes.tobytes().decode(errors="backslashreplace")
            return _text(codes)
        if kind == "numbers":
            entries = self._numbers(elements)
            if len(entries) != size:
                raise ValueError("an array does not fill its shape")
            return entries
        limits.check_count(size, limits.UNITS, "entries in one cell or struct array")
        names = [""]
        if kind == "struct":
            width, letters = self._numbers(elements), self._numbers(elements).tobytes()
            padded: Any = np.frombuffer(letters, f"S{width[0]}") if letters and width[0] > 0 else []
            names = [name.partition(b"\0")[0].decode("latin-1") for name in padded]
        values = [self._array(part)[1] for code, part in elements if code == _MATRIX]
        if len(values) != size * len(names):
            raise ValueError("an array does not fill its shape")
        if kind == "cell":
            return values
        count = len(names)
        rows = (values[row * count : (row + 1) * count] for row in range(size))
        return [dict(zip(names, row, strict=True)) for row in rows]


def _dense(
    shape: tuple[int, ...], rows: np.ndarray, bounds: np.ndarray, entries: np.ndarray
) -> np.ndarray:
    """The entries of a sparse matrix, from their rows and where each column starts among those."""
    size = math.prod(shape)
    counts: np.ndarray = np.diff(bounds.astype(np.int64))
    check_memory(3 * size * entries.itemsize, "Filling in a sparse matrix", "Save a part of it.")
    if len(counts) != shape[1] or (counts < 0).any() or counts.sum() > len(rows):
        raise ValueError("a sparse matrix does not fill its shape")
    dense, columns = np.zeros(shape[::-1], entries.dtype), np.arange(shape[1]).repeat(counts)
    dense[columns, rows[: len(columns)]] = entries[: len(columns)]
    return dense.ravel()


def _text(codes: np.ndarray) -> str:
    return codes.astype("<u2").tobytes().decode("utf-16-le", errors="backslashreplace")


def _from_hdf5(store: hdf5.Store, node: Any) -> Value:
    """Axes are reversed in the file, so its row-major order is MATLAB's column-major one."""
    if node is None:
        return _OTHER
    name = node.attrs.get("MATLAB_class", b"")
    name = name.decode("latin-1") if isinstance(name, bytes) else str(name)
    if store.is_group(node) and "MATLAB_sparse" in node.attrs and "data" in node:
        rows, bounds, entries = (store.find(node, part) for part in ("ir", "jc", "data"))
        size = (int(node.attrs["MATLAB_sparse"]), len(bounds) - 1)
        parts = map(store.array, (rows, bounds, entries))
        return Value("numbers", size, cache(lambda: _dense(size, *parts)))
    if store.is_group(node):
        return _struct_from_hdf5(store, node) if name == "struct" else _OTHER
    if not store.is_dataset(node) or node.shape is None:
        return _OTHER
    if node.attrs.get("MATLAB_empty", 0):  # its data are its dimensions, not spikes
        return _EMPTY
    shape = node.shape[::-1]
    if name == "cell":
        return Value("cell", shape, cache(lambda: _follow(store, node)))
    if name == "char":
        return Value("text", shape, lambda: _text(store.array(node)))
    if node.dtype.kind in "iuf" and name.startswith(("double", "single", "int", "uint", "logical")):
        return Value("numbers", shape, cache(lambda: store.array(node).ravel()))
    return _OTHER


def _follow(store: hdf5.Store, references: Any) -> list[Value]:
    limits.check_count(references.size, limits.UNITS, "entries in one cell or struct array")
    if (references.dtype.metadata or {}).get("ref") is None:  # text would be taken for a path
        raise ValueError("a cell array holds no references")
    return [_from_hdf5(store, store.root[entry]) for entry in store.array(references).ravel()]


def _struct_from_hdf5(store: hdf5.Store, group: Any) -> Value:
    members = {name: store.find(group, name) for name in group}
    first: Any = next(iter(members.values()), None)
    # In an array of structs, each field is an array of references without a class.
    if not store.is_dataset(first) or "MATLAB_class" in first.attrs:
        one = cache(lambda: [{name: _from_hdf5(store, node) for name, node in members.items()}])
        return Value("struct", (1, 1), one)

    def load() -> list[dict[str, Value]]:
        if not all(map(store.is_dataset, members.values())):
            raise ValueError("an array of structs is incomplete")
        columns = [_follow(store, node) for node in members.values()]
        return [dict(zip(members, row, strict=True)) for row in zip(*columns, strict=True)]

    return Value("struct", first.shape[::-1], cache(load))
