"""Open HDF5 files, such as NWB and MATLAB v7.3, so that only the file's own bytes are read."""

import contextlib
import math
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from latentpop.errors import InputError
from latentpop.recording.decoding import refusing_damage
from latentpop.recording.options import require
from latentpop.support import limits

_MOST_LINKS = 16


class Store:
    """An open file, with a count of the bytes that were taken from it."""

    def __init__(self, h5py: Any, root: Any, size: int) -> None:
        self._h5py, self.root, self._size, self._taken = h5py, root, size, 0

    def is_group(self, node: Any) -> bool:
        return isinstance(node, self._h5py.Group)

    def is_dataset(self, node: Any) -> bool:
        return isinstance(node, self._h5py.Dataset)

    def find(self, group: Any, path: str) -> Any:
        """The member at `path`, or None. Links are followed by hand, to stop at other files."""
        names, links = path.split("/"), 0
        while names:
            name = names.pop(0)
            if name in ("", "."):
                continue
            link = group.get(name, getlink=True) if self.is_group(group) else None
            if link is None:
                return None
            if isinstance(link, self._h5py.HardLink):
                group = group[name]
            elif isinstance(link, self._h5py.SoftLink) and (links := links + 1) <= _MOST_LINKS:
                group = self.root if link.path.startswith("/") else group
                names = link.path.split("/") + names
            else:
                raise InputError(
                    f"{path!r} is a link to another file, or to itself, and is not followed. "
                    "Save a copy that holds the data, or read the other file."
                )
        return group

    def array(self, node: Any) -> NDArray[Any]:
        """The values of a dataset, once they are known to be in this file and of bounded size."""
        if not self.is_dataset(node) or node.shape is None:
            raise InputError(f"{node.name!r} should be an array. The file is damaged.")
        if node.is_virtual or node.external:
            raise InputError(
                f"The values of {node.name!r} are kept in other files, which are not opened. "
                "Save a copy that holds the data."
            )
        # A chunk is unpacked whole, however little of it the dataset uses.
        entries = max(math.prod(node.shape), math.prod(node.chunks or ()))
        limits.check_expansion(self._taken + entries * node.dtype.itemsize, self._size)
        self._taken += math.prod(node.shape) * node.dtype.itemsize
        filters = node.id.get_create_plist()
        for code in (filters.get_filter(place)[0] for place in range(filters.get_nfilters())):
            if not self._h5py.h5z.filter_avail(code):
                with contextlib.suppress(ImportError):
                    import_module("hdf5plugin")
            if not self._h5py.h5z.filter_avail(code):
                raise InputError(
                    f"{node.name!r} is compressed by a filter (number {code}) that h5py lacks. The "
                    "package hdf5plugin has the usual ones: pip install hdf5plugin."
                )
        return np.asarray(node[()])


@contextlib.contextmanager
def opened(path: Path, kind: str) -> Iterator[Store]:
    """The file at `path`. Whatever the library cannot read in it becomes an `InputError`."""
    h5py = require("h5py", "hdf5", f"Reading this {kind} file")
    # By its name, HDF5 would refuse a file that this process has open in another way.
    with path.open("rb") as file, refusing_damage(f"This {kind} file"), h5py.File(file) as root:
        yield Store(h5py, root, path.stat().st_size)
