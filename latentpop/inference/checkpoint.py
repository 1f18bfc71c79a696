"""Checkpoints, which keep the results of a fit's long computations.

A fit is determined by its data and its seed. So an interrupted one is resumed by running it again,
and taking from the checkpoint each result that is already there. An entry's name is a hash of all
that the result depends on, so no other fit can take it for its own.
"""

import hashlib
import os
import re
import time
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from latentpop.support.files import check_folder, writing_to

#: Seconds between writes, so that a short fit never touches the disk.
_INTERVAL = 20.0
Entry = Sequence[np.ndarray]


def digest(parts: Iterable[Any]) -> str:
    """Hash arrays, generators that have not been used yet, and plain values."""
    hashed = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.random.Generator):
            part = part.bit_generator.state
        is_array = isinstance(part, np.ndarray)
        hashed.update(np.ascontiguousarray(part).data if is_array else repr(part).encode())
        hashed.update(b"|")
    return hashed.hexdigest()


class Checkpoint:
    """This keeps results in `folder`, for the fit whose data and options hash to `identity`."""

    def __init__(self, folder: Path | None = None, identity: str = "") -> None:
        self.folder, self._identity = folder, identity[:16]
        self._unwritten: dict[Path, Entry] = {}
        self._written_at = time.time()

    def recall(self, arguments: Iterable[Any], compute: Callable[[], Entry]) -> Entry:
        """Return what `compute` gives, from the disk if it is there. `arguments` determine it."""
        if self.folder is None:
            return compute()
        path = self.folder / f"{self._identity}-{digest(arguments)[:32]}.npz"
        # An entry that is missing or damaged is computed again.
        unreadable = (OSError, ValueError, EOFError, zipfile.BadZipFile)
        with suppress(*unreadable), path.open("rb") as file, np.load(file) as arrays:
            return [arrays[name] for name in arrays.files]
        result = compute()
        self._unwritten[path] = [np.copy(array) for array in result]
        if time.time() - self._written_at > _INTERVAL:
            self.write()
        return result

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_unwritten": {}}  # a worker writes only what it computes

    def write(self) -> None:
        """Put the newest results on the disk, each whole or not at all."""
        self._written_at = time.time()
        for path in list(self._unwritten):
            # Another thread may take the entry first, and a fit that ends may clear the folder.
            with writing_to(path.parent), suppress(KeyError, FileNotFoundError):
                arrays = self._unwritten.pop(path)
                path.parent.mkdir(parents=True, exist_ok=True)
                partial = path.with_suffix(f".{os.getpid()}.part")
                with partial.open("wb") as file:
                    np.savez(file, *arrays)
                partial.replace(path)


@contextmanager
def keep_checkpoint(
    folder: str | os.PathLike[str] | None, identify: Callable[[], str]
) -> Iterator[Checkpoint]:
    """Keep a checkpoint in `folder`, if one is given, and clear it once the work is done."""
    if folder is None:
        yield Checkpoint()
        return
    path = check_folder(folder).absolute()
    checkpoint = Checkpoint(path, identify())
    try:
        yield checkpoint
    except KeyboardInterrupt:
        checkpoint.write()
        raise
    # The entries of any fit are removed, and the folder too if that empties it.
    with suppress(OSError):
        for entry in path.iterdir():
            if re.fullmatch(r"[0-9a-f]{16}-[0-9a-f]{32}\.(npz|\d+\.part)", entry.name):
                entry.unlink()
        path.rmdir()
