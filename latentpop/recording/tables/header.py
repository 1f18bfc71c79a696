"""Find the header and the separator of a delimited text."""

import csv
import re
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

from latentpop.errors import InputError
from latentpop.recording.decoding import HEADER_LINES
from latentpop.recording.tables.cells import NUMBER
from latentpop.recording.tables.names import recognise

_SEPARATORS = ",\t;|"
#: Of a line's cells, the share of the required columns that they name.
Score = Callable[[Sequence[str]], float]


class Header(NamedTuple):
    number: int  # of its last line, counted from 1 as an editor does
    separator: str
    cells: list[str]
    score: float


def find_header(texts: list[str], score: Score) -> Header:
    """Return the line that names all required columns, or else the line that comes nearest."""
    lines = [split_line(number, text, score) for number, text in enumerate(texts, start=1)]
    lines = [line for line in lines if "".join(line.cells).strip()]
    if not lines:
        raise InputError(f"There is no header in the first {HEADER_LINES} lines: all are blank.")
    place = next((place for place, line in enumerate(lines) if line.score >= 1), None)
    if place is None:
        nearest = max(lines, key=lambda line: (line.score, len(line.cells) > 1))
        return _find_spaced_header(texts, score) or nearest
    # A title can read like a header, but the real one is the last before the rows.
    while place + 1 < len(lines) and lines[place + 1].score >= 1:
        place += 1
    header = lines[place]
    for line in lines[:place]:
        if len(line.cells) == len(header.cells) and is_numbers(line.cells):
            raise InputError(
                f"Line {line.number} looks like a spike, but the header comes later, at line "
                f"{header.number}. Move the header above all the spikes."
            )
    return _with_units(header, lines[place + 1]) if place + 1 < len(lines) else header


def split_line(number: int, text: str, score: Score) -> Header:
    """Split a line by the separator that makes most sense of it."""
    splits = []
    for separator in _SEPARATORS:
        try:
            cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True), [])
        except csv.Error:  # an enormous cell: not a header
            cells = [text[:100]]
        splits.append(Header(number, separator, cells, score(cells)))
    best = max(splits, key=lambda line: (line.score, len(line.cells)))
    return best if len(best.cells) > 1 else best._replace(separator="\t")


def is_numbers(cells: list[str]) -> bool:
    return all(map(NUMBER.fullmatch, cells[0].split() if len(cells) == 1 else cells))


def _with_units(header: Header, below: Header) -> Header:
    """The header, joined with the next line if that only gives the units of its columns."""
    if len(below.cells) != len(header.cells) or any(map(NUMBER.fullmatch, below.cells)):
        return header
    names = list(header.cells)
    for place, unit in enumerate(below.cells):
        joined = f"{names[place].strip()} {unit.strip()}"
        if recognise(joined).time_unit and not recognise(names[place]).time_unit:
            names[place] = joined
    return header if names == header.cells else header._replace(number=below.number, cells=names)


def _find_spaced_header(texts: list[str], score: Score) -> Header | None:
    """A header whose words are the columns of the next row, as numpy.savetxt writes it."""
    filled = [(number, text) for number, text in enumerate(texts, start=1) if text.strip()]
    for (number, text), (_, following) in pairwise(filled):
        words = " ".join(text.lstrip("#% ").replace('"', "").split())
        cells, row = re.sub(r" (?=[(\[])", "", words).split(), following.split()
        if len(row) == len(cells) and any(map(NUMBER.fullmatch, row)) and score(cells) >= 1:
            return Header(number, " ", cells, 1)
    return None
