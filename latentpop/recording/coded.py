"""A column as a short list of its distinct values and a code for each row."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from latentpop.errors import InputError
from latentpop.recording import ids


class Coded(NamedTuple):
    """`codes` (rows,) index `values`. A value without a row is a silent unit or trial.

    The codes may be of a narrow type, so widen them before any arithmetic.
    """

    codes: NDArray[Any]
    values: Sequence[Any]

    @classmethod
    def of(cls, column: NDArray[Any]) -> "Coded":
        if column.dtype.kind in "iufb":
            values, codes = np.unique(column, return_inverse=True)
            return cls(narrowed(codes, len(values)), values.tolist())
        codes, values = pd.factorize(column, use_na_sentinel=False)
        return cls(codes, list(values))

    @classmethod
    def constant(cls, value: Any, rows: int) -> "Coded":
        return cls(np.zeros(rows, np.uint8), [value])

    def renamed(self, names: Sequence[Any], order: Sequence[Any] | None = None) -> "Coded":
        """Give the values these `names`, and this `order` if any. Equal names merge."""
        places = {name: place for place, name in enumerate(order or dict.fromkeys(names))}
        lookup = narrowed(np.array([places[name] for name in names], np.int64), len(places))
        return Coded(lookup[self.codes], list(places))

    def required(self, kind: str, locate: ids.Locate = ids.at_position) -> "Coded":
        """Return these ids of a `kind`, or refuse them if one is blank."""
        if None in self.values:
            blank = np.flatnonzero(self.codes == self.values.index(None))
            place = blank.size and f" at {locate(int(blank[0]))} ({blank.size} missing in all)"
            raise InputError(
                f"The {kind} id is missing{place or ''}. Give every spike a {kind} id, or remove "
                "those without one."
            )
        return self

    def in_natural_order(self, also: Sequence[ids.Id] = ()) -> "Coded":
        return self.renamed(self.values, ids.natural_order({*self.values, *also}))

    def by(self, group: "Coded") -> list[Any] | None:
        """The value in each of the groups, or None if it varies within one. Blanks say nothing."""
        own, groups = self.codes, group.codes
        if None in self.values:
            known = own != self.values.index(None)
            own, groups = own[known], groups[known]
        found = np.full(len(group.values), -1, np.int32)
        found[groups] = own
        if (found[groups] != own).any():
            return None
        return [None if code < 0 else self.values[code] for code in found.tolist()]

    def paired(self, inner: "Coded | None") -> "Coded":
        """The pairs of codes that occur, as the values."""
        inner = inner or Coded.constant(0, len(self.codes))
        width = len(inner.values)
        keys = self.codes.astype(np.int64)
        keys *= width
        keys += inner.codes
        codes, found = pd.factorize(keys, sort=True)
        return Coded(narrowed(codes, len(found)), [divmod(key, width) for key in found.tolist()])

    def joined(self, inner: "Coded", kind: str) -> "Coded":
        """Ids such as "ch2_1", for ones that restart within each of these values."""
        pairs = self.paired(inner)
        names = [f"{self.values[outer]}_{inner.values[own]}" for outer, own in pairs.values]
        return Coded(pairs.codes, ids.id_list(names, kind, "Joining the ids"))


def narrowed(codes: NDArray[Any], count: int) -> NDArray[Any]:
    """Cast to a type that just holds `count` codes. NumPy sorts narrow types in linear time."""
    kind = np.uint8 if count < 2**8 else np.uint16 if count < 2**16 else np.int32
    return codes.astype(kind, copy=False)
