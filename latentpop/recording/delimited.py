"""From delimited text to a table: find the header and the separator, and split the rows.

The rows are split by the `csv` module rather than by pandas because it tells the line of each row
and takes no cell for a missing value, an index or a number.
"""

import csv
import re
from array import array
from itertools import islice, pairwise
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from latentpop.errors import InputError
from latentpop.recording.cells import as_text
from latentpop.recording.columns import find_columns, recognise, roles_in
from latentpop.recording.decoding import lines_of
from latentpop.recording.frames import factorize
from latentpop.recording.tables import Table
from latentpop.support import limits
from latentpop.support.files import unshield

_SEPARATORS = ",\t;|"
HEADER_LINES = 200  # how far down the header may be
_BATCH = 60_000  # cells held as Python strings at a time
_NUMBER = re.compile(r"\s*[-+]?[0-9]*[.,]?[0-9]+([eE][-+]?[0-9]+)?\s*")
_REQUIRED = {"unit", "time"}


class _Line(NamedTuple):
    number: int  # counted from 1, as an editor does
    separator: str
    cells: list[str]
    roles: set[str]


def split_table(text: str) -> Table:
    """The recognised columns of a CSV or TSV text, as cells of text."""
    header = _find_header(list(islice(lines_of(text), HEADER_LINES)))
    limits.check_spikes(max(text.count("\n"), text.count("\r")))
    columns = find_columns(header.cells)
    width = len(header.cells)
    pick = itemgetter(*(column.position for column in columns.values()))
    time = columns["time"].position

    texts = islice(lines_of(text), header.number, None)
    rows = csv.reader(
        (" ".join(line.split()) for line in texts) if header.separator == " " else texts,
        delimiter=header.separator,
        skipinitialspace=True,
        strict=True,  # or an unclosed quote would swallow the rest of the file
    )
    cells: list[str] = []
    batches = []
    lines = array("q")
    finished = header.number
    try:
        for row in rows:
            line, finished = finished + 1, header.number + rows.line_num
            if len(row) != width or not row[time].strip():
                if not "".join(row).strip():
                    continue
                row = _fit_row(row, header, line)
            cells.extend(pick(row))
            lines.append(line)
            if len(cells) >= _BATCH:
                batches.append(_compact(cells, list(columns)))
                cells = []
    except csv.Error as error:
        raise InputError(
            f"The row at line {finished + 1} cannot be split into cells ({error}). "
            "Look for a stray or unclosed quotation mark."
        ) from None
    batches.append(_compact(cells, list(columns)))
    return Table(
        columns,
        {role: np.concatenate([batch.pop(role) for batch in batches]) for role in columns},
        lambda row: f"line {lines[row]}",
        comma_is_decimal=header.separator == ";",
    )


def _compact(cells: list[str], roles: list[str]) -> dict[str, NDArray[Any]]:
    """The columns of a run of rows, in which equal ids share one string."""
    columns = {}
    for place, role in enumerate(roles):
        own = cells[place :: len(roles)]
        if role in ("time", "duration"):
            columns[role] = as_text(own)
            continue
        codes, names = factorize(np.array(own, dtype=object))
        # Ids such as =1+1 are saved behind an apostrophe.
        columns[role] = np.array([unshield(name) for name in names], dtype=object)[codes]
    return columns


def _fit_row(row: list[str], header: _Line, line: int) -> list[str]:
    """Fill in the blank cells that spreadsheets leave off; refuse cells beyond the header."""
    # Between spaces, there is no telling which cell is the blank one.
    if "".join(row[len(header.cells) :]).strip() or header.separator == " ":
        hint = " With decimal commas, separate cells by semicolons." * (header.separator == ",")
        raise InputError(
            f"The row at line {line} has {len(row)} cells, but the header has "
            f"{len(header.cells)}. Give every column a name.{hint}"
        )
    return row + [""] * (len(header.cells) - len(row))


def has_header(texts: list[str]) -> bool:
    """Whether one of these lines names a unit and a time column."""
    named = any(_split_line(0, text).roles >= _REQUIRED for text in texts)
    return named or _find_spaced_header(texts) is not None


def _find_header(texts: list[str]) -> _Line:
    """The line that names a unit and a time column, or else the line that comes nearest."""
    lines = [_split_line(number, text) for number, text in enumerate(texts, start=1)]
    lines = [line for line in lines if "".join(line.cells).strip()]
    if not lines:
        raise InputError(f"There is no header in the first {HEADER_LINES} lines: all are blank.")
    place = next((place for place, line in enumerate(lines) if line.roles >= _REQUIRED), None)
    if place is None and (spaced := _find_spaced_header(texts)):
        return spaced
    if place is None:
        nearest = max(lines, key=lambda line: (len(line.roles), len(line.cells) > 1))
        if not nearest.roles and _is_numbers(nearest):
            raise InputError(
                f"There is no header: line {nearest.number} already holds numbers. "
                "Add a first line that names the columns, such as unit,time."
            )
        if len(nearest.cells) == 1 and roles_in(nearest.cells[0].split()) >= _REQUIRED:
            raise InputError(
                "The columns are separated by spaces, but the first row does not have one cell for "
                "each word of the header. Use commas or tabs instead."
            )
        return nearest
    # A title can read like a header, but the real one is the last before the rows.
    while place + 1 < len(lines) and lines[place + 1].roles >= _REQUIRED:
        place += 1
    header = lines[place]
    for line in lines[:place]:
        if len(line.cells) == len(header.cells) and _is_numbers(line):
            raise InputError(
                f"Line {line.number} looks like a spike, but the header comes later, at line "
                f"{header.number}. Move the header above all the spikes."
            )
    return _with_units(header, lines[place + 1]) if place + 1 < len(lines) else header


def _with_units(header: _Line, below: _Line) -> _Line:
    """The header, joined with the next line if that only gives the units of its columns."""
    if len(below.cells) != len(header.cells) or any(map(_NUMBER.fullmatch, below.cells)):
        return header
    names = list(header.cells)
    for place, unit in enumerate(below.cells):
        joined = f"{names[place]} {unit}"
        before, after = (recognise(name) for name in (names[place], joined))
        if before and after and after[1] and not before[1]:
            names[place] = joined
    return header if names == header.cells else header._replace(number=below.number, cells=names)


def _find_spaced_header(texts: list[str]) -> _Line | None:
    """A header whose words are the columns of the next row, as numpy.savetxt writes it."""
    filled = [(number, text) for number, text in enumerate(texts, start=1) if text.strip()]
    for (number, text), (_, following) in pairwise(filled):
        cells = re.sub(r" (?=[(\[])", "", " ".join(text.lstrip("#% ").split())).split()
        row = following.split()
        is_row = len(row) == len(cells) and any(map(_NUMBER.fullmatch, row))
        if is_row and roles_in(cells) >= _REQUIRED:
            return _Line(number, " ", cells, _REQUIRED)
    return None


def _split_line(number: int, text: str) -> _Line:
    """Split a line by the separator that makes most sense of it."""
    splits = []
    for separator in _SEPARATORS:
        try:
            cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
        except csv.Error:  # an enormous cell: not a header
            cells = [text[:100]]
        splits.append(_Line(number, separator, cells, roles_in(cells)))
    return max(splits, key=lambda line: (len(line.roles), len(line.cells)))


def _is_numbers(line: _Line) -> bool:
    cells = line.cells[0].split() if len(line.cells) == 1 else line.cells
    return all(_NUMBER.fullmatch(cell) for cell in cells)
