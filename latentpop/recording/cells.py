"""Numbers from cells of text, exactly as written, with a decimal point or a decimal comma."""

import re
from collections.abc import Iterable
from decimal import Decimal
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from latentpop.errors import InputError
from latentpop.recording.ids import Locate

_BATCH = 50_000
_MAYBE_THOUSANDS = re.compile(r"\s*[1-9][0-9]{0,2},[0-9]{3}\s*")


def as_text(cells: Iterable[str]) -> NDArray[Any]:
    """Cells (rows,) as NumPy strings, which take a quarter of the memory of Python's."""
    # np.fromiter corrupts strings of this type.
    rest, batches = iter(cells), [np.empty(0, dtype="T")]
    while batch := list(islice(rest, _BATCH)):
        batches.append(np.array(batch, dtype="T"))
    return np.concatenate(batches)


def parse_numbers(
    cells: NDArray[Any], name: str, locate: Locate, *, shift: int, comma_is_decimal: bool
) -> NDArray[np.float64]:
    """The numbers (rows,) in a column, NaN where a cell is blank.

    Args:
        cells: (rows,) the column called `name`, from `as_text`.
        shift: places to move the decimal point left. Moving it in the text makes 10.4 ms the very
            same float as 0.0104 s, which a division would not.
        comma_is_decimal: whether the table's form rules out a comma between thousands.
    """
    written = cells
    if _holding(cells, ",").size:
        _check_commas(cells, name, locate, comma_is_decimal)
        cells = np.strings.replace(cells, ",", ".")
    if not _holding(cells, "_").size:  # Python would read 1_5 as 15
        try:
            plain = (f"{cell}e-{shift}" for cell in cells) if shift else cells
            return np.fromiter(map(float, plain), np.float64, len(cells))
        except ValueError:
            pass  # go cell by cell, to allow blanks and exponents and to find the bad one
    numbers = np.empty(len(cells))
    for row, cell in enumerate(cells):
        number = _parse(cell.strip().replace("\N{MINUS SIGN}", "-"), shift)
        if number is None:
            raise InputError(
                f"The column {name!r} has {written[row][:40]!r} at {locate(row)}, which is not "
                "a number. Correct the cell or remove the row."
            )
        numbers[row] = number
    return numbers


def _parse(cell: str, shift: int) -> float | None:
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


def _holding(cells: NDArray[Any], mark: str) -> NDArray[np.int64]:
    return np.flatnonzero(np.strings.find(cells, mark) >= 0)


def _check_commas(cells: NDArray[Any], name: str, locate: Locate, comma_is_decimal: bool) -> None:
    """Refuse a column in which a comma, or a point beside it, might separate thousands."""
    commas = _holding(cells, ",")
    example = f"The column {name!r} has {cells[commas[0]][:40]!r} at {locate(commas[0])}"
    point = next(iter(_holding(cells, ".")), None)
    if point is not None:
        other = "" if point == commas[0] else f" and {cells[point][:40]!r} at {locate(point)}"
        raise InputError(
            f"{example}{other}, so it mixes commas and points. "
            "Use one decimal mark throughout, and no thousands separator."
        )
    if not comma_is_decimal and all(_MAYBE_THOUSANDS.fullmatch(cells[row]) for row in commas):
        raise InputError(
            f"{example}, where the comma could mark decimals or thousands. "
            "Save the numbers with a decimal point and no thousands separator."
        )
