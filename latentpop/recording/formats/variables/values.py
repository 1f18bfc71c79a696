"""A named array of a file, which is loaded only when it is needed."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from latentpop.recording import ids

Kind = Literal["numbers", "words", "text", "cell", "struct", "other"]


class Value(NamedTuple):
    """An array of a file, of which only the kind and the shape are known before `load`.

    That gives the entries in column-major order, by `kind`: a flat array of numbers or of words,
    one str, a list of values, or a list of dicts from field name to value.
    """

    kind: Kind
    shape: tuple[int, ...]
    load: Callable[[], Any]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_vector(self) -> bool:
        return self.size <= max(self.shape, default=1)

    def array(self) -> np.ndarray:
        """Numbers in their shape, and in this machine's byte order."""
        entries = self.load()
        return entries.astype(entries.dtype.newbyteorder("=")).reshape(self.shape, order="F")

    def word(self) -> ids.Id | None:
        """Return this as an id, if it is one text or one whole number."""
        if self.kind == "text" and self.size and self.is_vector:
            return ids.as_id(self.load(), "unit")
        found = self.words() if self.size == 1 and self.kind != "cell" else []
        return found[0] if found else None

    def words(self) -> Sequence[ids.Id | None]:
        """Return each entry as an id, or as None if it cannot be one."""
        if self.kind == "cell":
            return [entry.word() for entry in self.load()]
        if self.kind == "words":
            return [ids.as_id(entry, "unit") for entry in self.load().tolist()]
        numbers = self.load().tolist() if self.kind == "numbers" else []
        return [int(number) if float(number).is_integer() else None for number in numbers]


Fields = dict[str, Value]
