"""Numbers from cells of text, exactly as written, with a decimal point or a decimal comma.

pandas reads the plain ones. Python's `float` reads the others, as pandas would not name a bad cell.
"""

import re
from collections.abc import Iterable, Iterator
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from latentpop.errors import InputError
from latentpop.recording.ids import Locate

NUMBER = re.compile(r"\s*[-+\N{MINUS SIGN}]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][-+]?[0-9]+)?\s*")
_MAYBE_THOUSANDS = re.compile(r"\s*[1-9][0-9]{0,2},[0-9]{3}\s*")


class Numbers:
    """A column called `name`, which is parsed a batch at a time. A blank cell is NaN.

    Args:
        shift: places to move the decimal point left.
        comma_is_decimal: whether the table's form rules out a comma between thousands.
    """

    def __init__(
        self, name: str, locate: Locate, shift: int = 0, comma_is_decimal: bool = False
    ) -> None:
        self._name, self._locate, self._shift = name.strip(), locate, shift
        self._is_decimal, self._rows = comma_is_decimal, 0
        self._batches = [np.empty(0)]
        self._first: dict[str, str] = {}  # the first cell with each mark, and its place

    def needs_text(self, block: str) -> bool:
        """Whether its cells in a `block` may hold the first decimal point."""
        return "." not in self._first and "." in block

    def add_parsed(self, numbers: NDArray[np.float64]) -> None:
        """Take a batch that was parsed elsewhere, since it did not need its text."""
        self._batches.append(shifted(numbers, self._shift) if self._shift else numbers)
        self._rows += len(numbers)

    def add(self, cells: list[str]) -> None:
        joined = "\0".join(cells)
        for mark in ",.":
            if mark in joined and mark not in self._first:
                row = next(row for row, cell in enumerate(cells) if mark in cell)
                self._first[mark] = self._cite(cells, row)
        if len(self._first) > 1:
            found = " and ".join(dict.fromkeys(self._first[mark] for mark in ",."))
            raise InputError(
                f"The column {self._name!r} has {found}, so it mixes commas and points. "
                "Use one decimal mark throughout, and no thousands separator."
            )
        if "," in joined and not self._is_decimal:
            self._is_decimal = not all(_MAYBE_THOUSANDS.fullmatch(c) for c in cells if "," in c)
        self.add_parsed(self._parse(cells, joined))

    def finish(self) -> NDArray[np.float64]:
        """Return all of the numbers (rows,)."""
        if "," in self._first and not self._is_decimal:
            raise InputError(
                f"The column {self._name!r} has {self._first[',']}, where the comma could mark "
                "decimals or thousands. Save the numbers with a decimal point and no thousands "
                "separator."
            )
        batches, self._batches = self._batches, []
        return np.concatenate(batches)

    def _cite(self, cells: list[str], row: int) -> str:
        return f"{cells[row].strip()[:40]!r} at {self._locate(self._rows + row)}"

    def _parse(self, cells: list[str], joined: str) -> NDArray[np.float64]:
        plain = joined.replace(",", ".").split("\0") if "," in joined else cells
        if "_" not in joined:  # Python would read 1_5 as 15
            try:
                return np.fromiter(map(float, plain), np.float64, len(cells))
            except ValueError:
                pass  # go cell by cell, to allow blanks and to find the bad one
        numbers = np.empty(len(cells))
        for row, cell in enumerate(cells):
            if (number := _parse_one(cell)) is None:
                raise InputError(
                    f"The column {self._name!r} has {self._cite(cells, row)}, which is not a "
                    "number. Correct the cell or remove the row."
                )
            numbers[row] = number
        return numbers


def in_batches(cells: Iterable[str], size: int = 50_000) -> Iterator[list[str]]:
    rest = iter(cells)
    while batch := list(islice(rest, size)):
        yield batch


def parse_numbers(cells: Iterable[str], name: str, locate: Locate, shift: int = 0) -> np.ndarray:
    """Parse a whole column, as `Numbers` does."""
    numbers = Numbers(name, locate, shift)
    for batch in in_batches(cells):
        numbers.add(batch)
    return numbers.finish()


def shifted(numbers: NDArray[np.float64], places: int) -> NDArray[np.float64]:
    """Move the decimal point left. Unlike a plain division, that makes 2.1 ms exactly 0.0021 s.

    A number of up to 15 digits is a whole number over a power of ten, both of which a float holds.

    >>> shifted(np.array([2.1]), 3).item(), 2.1 / 1000
    (0.0021, 0.0021000000000000003)
    """
    powers = np.array([float(10**power) for power in range(23 - places)])
    magnitude = np.floor(np.log10(abs(np.nan_to_num(numbers)) + 1e-30)).astype(int)
    scale = powers.take(14 - magnitude, mode="clip")
    digits = np.rint(numbers * scale)
    return np.where(digits / scale == numbers, digits / (scale * 10**places), numbers / 10**places)


def _parse_one(cell: str) -> float | None:
    cell = cell.strip().replace("\N{MINUS SIGN}", "-").replace(",", ".")
    try:
        return None if "_" in cell else float(cell or "nan")
    except ValueError:
        return None
