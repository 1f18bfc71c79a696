"""Numbers from cells of text, exactly as written, with a decimal point or a decimal comma."""

import re
from collections.abc import Iterable
from decimal import Decimal
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from latentpop.errors import InputError
from latentpop.recording.ids import Locate
from latentpop.recording.tables.spans import Spans

NUMBER = re.compile(r"\s*[-+\N{MINUS SIGN}]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][-+]?[0-9]+)?\s*")
_BATCH = 50_000
_MAYBE_THOUSANDS = re.compile(r"\s*[1-9][0-9]{0,2},[0-9]{3}\s*")


class Numbers:
    """A column called `name`, which is parsed a batch at a time. A blank cell is NaN.

    Args:
        shift: places to move the decimal point left. Moving it in the text makes 10.4 ms the very
            same float as 0.0104 s, which a division would not.
        comma_is_decimal: whether the table's form rules out a comma between thousands.
    """

    def __init__(
        self, name: str, locate: Locate, shift: int = 0, *, comma_is_decimal: bool = False
    ) -> None:
        self._name, self._locate, self._shift = name, locate, shift
        self._is_decimal, self._rows = comma_is_decimal, 0
        self._batches = [np.empty(0)]
        self._first: dict[str, str] = {}  # the first cell with each mark, and its place

    def add(self, cells: list[str] | Spans) -> None:
        if isinstance(cells, Spans):
            # A mark needs no more checks once it is known to be the column's decimal one.
            mark = "." if "." in self._first else "," if self._first and self._is_decimal else "\0"
            if (numbers := cells.decimals(mark, self._shift)) is not None:
                self._batches.append(numbers)
                self._rows += len(numbers)
                return
            cells = cells.texts()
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
        self._batches.append(self._parse(cells, joined))
        self._rows += len(cells)

    def finish(self) -> NDArray[np.float64]:
        """(rows,) all of the numbers."""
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
        plain = cells
        if self._shift or "," in joined:
            power = f"e-{self._shift}" * bool(self._shift)
            plain = (joined.replace(",", ".").replace("\0", f"{power}\0") + power).split("\0")
        if "_" not in joined:  # Python would read 1_5 as 15
            try:
                return np.fromiter(map(float, plain), np.float64, len(cells))
            except ValueError:
                pass  # go cell by cell, to allow blanks and exponents and to find the bad one
        numbers = np.empty(len(cells))
        for row, cell in enumerate(cells):
            if (number := _parse_one(cell, self._shift)) is None:
                raise InputError(
                    f"The column {self._name!r} has {self._cite(cells, row)}, which is not a "
                    "number. Correct the cell or remove the row."
                )
            numbers[row] = number
        return numbers


def parse_numbers(
    cells: Iterable[str],
    name: str,
    locate: Locate,
    shift: int = 0,
    *,
    comma_is_decimal: bool = False,
) -> NDArray[np.float64]:
    """A whole column at once. See `Numbers`."""
    return parse_shifted(cells, name, locate, {shift}, comma_is_decimal=comma_is_decimal)[shift]


def parse_shifted(
    cells: Iterable[str], name: str, locate: Locate, shifts: set[int], *, comma_is_decimal: bool
) -> dict[int, NDArray[np.float64]]:
    """A whole column with each of several shifts, in one pass over the cells."""
    parsers = {s: Numbers(name, locate, s, comma_is_decimal=comma_is_decimal) for s in shifts}
    rest = iter(cells)
    while batch := list(islice(rest, _BATCH)):
        for parser in parsers.values():
            parser.add(batch)
    return {shift: parser.finish() for shift, parser in parsers.items()}


def _parse_one(cell: str, shift: int) -> float | None:
    cell = cell.strip().replace("\N{MINUS SIGN}", "-").replace(",", ".")
    if not cell:
        return np.nan
    if "_" in cell:
        return None
    try:
        number = float(cell)
        if not shift or not np.isfinite(number):
            return number
        sign, digits, exponent = Decimal(cell).as_tuple()
        return float(Decimal((sign, digits, int(exponent) - shift)))
    except (ValueError, ArithmeticError):
        return None
