"""Text that has only numbers below its first lines, apart from a name before each row."""

import csv
import re
import unicodedata
from array import array
from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np

from latentpop.errors import InputError
from latentpop.recording.decoding import Text
from latentpop.recording.options import Options, flag
from latentpop.recording.record import Record
from latentpop.recording.tables.cells import NUMBER, Numbers, in_batches, shifted
from latentpop.recording.tables.columns import missing, places_of
from latentpop.recording.tables.grid import Grid
from latentpop.recording.tables.grid_counts import counts_of
from latentpop.recording.tables.grid_trains import read_trains
from latentpop.recording.tables.names import is_remark, unit_in
from latentpop.recording.timeline import Timeline
from latentpop.support import limits
from latentpop.support.wording import counted

Split = Callable[[str], list[str]]
#: A spreadsheet's errors, such as #N/A and #DIV/0!, also begin with #, but are cells of a row.
_COMMENT = re.compile(r"\s*(%|#(?!(N/[AD]|NV|[¡¿]?[^\sa-z,;]+[!?])(?![\w/])))")
_NOT_A_NUMBER = ("", "nan", "na", "inf", "-inf")
#: A number with its unit, such as 2.5 ms, which is a bad cell and no name.
_QUANTITY = re.compile(r"[-+]?[0-9]+([.,][0-9]+\s*|\s+)[^\W\d]+")


def is_comment(line: str) -> bool:
    return bool(_COMMENT.match(line))


def splitter(lines: list[str]) -> tuple[Split, str]:
    """Find the separator. Commas mark decimals only where something else separates numbers."""
    starts = (line[:2000].rstrip(".eE+-") for line in lines)
    sample = "\n".join(line for line in starts if not is_comment(line))
    rows = re.findall(r'^[^\n]*[0-9][ \t,;"]*$', sample, re.MULTILINE)
    rows = rows or re.findall(r'^[ \t"]*[-+]?[0-9].*', sample, re.MULTILINE)  # remarks end them
    numeric = "\n".join(rows[-50:]) or sample
    is_spaced = re.search(r"[0-9] +[-+0-9]", numeric)
    if ";" in numeric:
        separator = ";"
    elif "\t" in numeric and not is_spaced and not re.search(r",\t", numeric):
        separator = "\t"
    elif "," in numeric and not is_spaced:
        separator = ","
    else:
        return lambda line: line.replace('"', "").split(), " "

    def split(line: str) -> list[str]:
        if '"' not in line:
            return line.split(separator)
        try:
            return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            return line.split(separator)

    return split, separator


def is_number(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell)) or cell.strip().casefold() in _NOT_A_NUMBER


def _is_data(cells: list[str]) -> bool:
    """Whether a line is one of numbers, even if a bad cell is among them. Ids may be a header."""
    cells = [unicodedata.normalize("NFKC", cell.strip()) for cell in cells[:50] if cell.strip()]
    numbers = list(filter(NUMBER.fullmatch, cells))
    is_header = numbers == cells[1:] and all(len(cell) < 3 for cell in numbers)
    is_most = len(numbers) > len(cells) / 2 and not is_header
    return is_most or all(map(is_number, cells)) or not all(map(str.isdecimal, numbers))


def _body(text: Text, split: Split) -> tuple[int, list[list[str]], bool]:
    """Return the count and the cells of the lines above the numbers, and if rows have names."""
    rows = {
        place: cells
        for place, line in enumerate(text.start)
        if not is_comment(line) and "".join(cells := split(line)).strip()
    }
    data = [place for place, cells in rows.items() if _is_data(cells)]
    if not data:
        raise missing("time", next(iter(rows.values()), []))
    leads = [rows[place][0].strip() for place in data if rows[place][0].strip()]
    has_names = len(leads) > 1 and not any(map(is_number, leads))
    has_names = has_names and not all(map(_QUANTITY.fullmatch, leads))
    return data[0], [cells for place, cells in rows.items() if place < data[0]], has_names


def parse_grid(text: Text, options: Options, notes: list[str]) -> Grid:
    split, separator = splitter(text.start)
    skipped, above, has_names = _body(text, split)
    numbers, sizes, columns, names = array("q"), array("q"), array("i"), list[str]()

    header = _column_names([cells[has_names:] for cells in above[-2:]])
    unread = {place for place, name in enumerate(header) if is_remark(name)}
    unread |= places_of(header, options.ignore_column)

    def cells() -> Iterator[str]:
        for number, line in islice(enumerate(text.lines(), start=1), skipped, None):
            if not line.strip() or is_comment(line):
                continue
            row = split(line)
            if has_names:
                names.append(row.pop(0).strip())
            filled = [place for place, cell in enumerate(row) if cell.strip() not in ("", "NA")]
            filled = [place for place in filled if place not in unread] if unread else filled
            numbers.append(number)
            sizes.append(len(filled))
            columns.extend(filled)
            if len(numbers) % 1000 == 1:
                limits.check_spikes(len(columns))
            yield from (row[place] for place in filled)

    def locate(cell: int) -> str:
        return f"line {numbers[int(np.searchsorted(np.cumsum(sizes), cell, 'right'))]}"

    parser = Numbers("times", locate, comma_is_decimal=separator == ";")
    for batch in in_batches(cells()):
        parser.add(batch)
    values = parser.finish()
    seconds = shifted(values, options.shift) if options.shift else options.seconds(values)
    row, column = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes), np.array(columns)
    if blank := sum(not line.strip() for line in text.start[skipped : numbers[-1]]):
        notes.append(f"Skipped {counted(blank, 'blank line')} among the numbers; none is a unit.")
    width = int(column.max(initial=0)) + 1
    header = ["" if is_remark(name) else name for name in header]
    while len(header) > width and not header[-1]:
        header.pop()
    header = header if len(header) >= width else []  # or else that line was a title
    shape = (len(sizes), len(header) or width)
    found = Grid(values, seconds, row, column, shape, names or None, header or None)
    return found.where(~np.isnan(values)) if options.bin_width is None else found


def _column_names(above: list[list[str]]) -> list[str]:
    """Take the last line above the numbers, or the last two if the second has their units."""
    names = [name.strip() for name in above[-1]] if above else []
    is_units = all(unit_in(f"in {name}") or name in ("", "-") for name in names)
    if len(above) < 2 or not is_units or len(above[0]) != len(names):
        return names
    units = [f" ({unit.strip('[]()')})" * (unit not in ("", "-")) for unit in names]
    return [name.strip() + unit for name, unit in zip(above[0], units, strict=True)]


def read_grid(text: Text, options: Options) -> tuple[Record | Timeline, bool]:
    notes: list[str] = []
    found = parse_grid(text, options, notes)
    if options.bin_width or "bin" in options.axes:
        return counts_of(found, options, 0, notes), True
    names = [name for name in found.column_names or () if name]
    # Beside a channel's name, a lone letter such as s or h is a unit of that channel.
    units = {unit_in(name) if re.search(r"[(\[]|_ms$", name) else None for name in names}
    if len(units) > 1:
        raise InputError("The columns do not all state one time unit. Convert them to one.")
    if unit := next(iter(units), None):
        # Only the rows' width shows that the line is a header and no title, so they are read again.
        options, notes = options.with_unit(unit, "The header"), []
        names = [re.sub(r"\s*([(\[][^(\[]*|_ms)$", "", name) for name in found.column_names or ()]
        found = parse_grid(text, options, notes)._replace(column_names=names)
    source = read_trains(found, options, 0, notes)
    if not options.states_unit and found.column_names is None:
        raise InputError(
            "The file lists spike times without a header, so their unit is unknown; the largest "
            f"is {np.fmax.reduce(source.times, initial=0):g}. State it (s, ms or us) with "
            f"{flag('time_unit')}, or for sample numbers give {flag('sample_rate')}."
        )
    return source, options.states_unit
