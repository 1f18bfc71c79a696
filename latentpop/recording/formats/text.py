"""Text of any layout: a table under a header, a grid of numbers, or a vendor's export."""

import csv
import re
from array import array
from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np

from latentpop.errors import InputError
from latentpop.recording.decoding import Text
from latentpop.recording.formats import channels
from latentpop.recording.options import Options, counted, flag
from latentpop.recording.record import Record
from latentpop.recording.tables import grid
from latentpop.recording.tables.cells import NUMBER, parse_numbers
from latentpop.recording.tables.columns import header_score, missing
from latentpop.recording.tables.delimited import Delimited
from latentpop.recording.tables.header import Header, find_header
from latentpop.recording.tables.names import recognise, unit_in
from latentpop.recording.tables.spikes import read_table, time_column
from latentpop.recording.tables.table import Arrays, Request, Table, shift_of, with_lists
from latentpop.recording.timeline import Timeline
from latentpop.support import limits

Split = Callable[[str], list[str]]
_COMMENT = ("#", "%")
_LIST = re.compile(r"\[((?:[-+0-9.,eE\s]|np\.float[0-9]+\(|\))*)\]")
_SONATA = {"timestamps", "population", "node_ids"}
_NOT_A_NUMBER = ("", "nan", "na", "inf", "-inf")


def read(text: Text, options: Options) -> tuple[Record | Timeline, bool]:
    """The spikes, and whether the unit of their times was stated."""
    if vendor := channels.reader_of(text):
        return vendor(text, options), True
    # A header is short, and a train can be too long to try as one.
    start = [line[:100_000] for line in text.start]
    header = find_header(start, header_score(options))
    if options.axes and "bin" not in options.axes:
        table = _listed_table(text, options)
    elif options.layout not in (None, "spikes") or not _heads_table(header, options):
        return _read_grid(text, options)
    else:
        table = _table_under(text, header, options)
    notes = []
    if set(table.names) == _SONATA and not options.states_unit:
        options, notes = options.or_unit("ms"), ["Took the times as ms, as SONATA has them."]
    is_stated = options.states_unit or time_column(table, options).time_unit is not None
    return read_table(table, options, notes), is_stated


def _heads_table(header: Header, options: Options) -> bool:
    if header.score >= 1:
        return True
    if len(header.cells) == 1 and header_score(options)(header.cells[0].split()) >= 1:
        raise InputError(
            "The columns are separated by spaces, but the first row does not have one cell for "
            "each word of the header. Use commas or tabs instead."
        )
    is_asked = options.time_column or options.unit_column
    is_partial = header.score and len(header.cells) > 1 and not header.cells[0].startswith(_COMMENT)
    return bool(is_asked or is_partial)


def _table_under(text: Text, header: Header, options: Options) -> Table:
    names = [name.strip() for name in header.cells]
    # Axion lists its settings beside the spikes, and its wells below them.
    if names[2:4] == ["Time (s)", "Electrode"] and recognise(names[0]).role == "unfamiliar":
        return Delimited(text, header, 2, "Well Information")
    table = Delimited(text, header)
    first = next((line for line in islice(text.lines(), header.number, None) if line.strip()), "")
    if not re.search(r"\[\s*(np\.|[-0-9\]])", first):
        return table
    time, lists = time_column(table, options), list[str]()

    def set_aside(match: re.Match[str]) -> str:
        lists.append(match[1])
        return f"[{len(lists) - 1}]" + "\n" * match[1].count("\n")

    short = Delimited(Text.of(_LIST.sub(set_aside, "".join(text.blocks()))), header)
    columns = short.read(Request({}, range(len(names)))).coded
    own = columns.pop(time.position)
    if not all(re.fullmatch(r"\[[0-9]+\]\s*", cell) for cell in own.values):
        return table
    if any("..." in each for each in lists):
        raise InputError(
            "A list of times is cut short by '...', as NumPy prints a long array, so the file "
            "lacks spikes. Save the table with a row for each spike."
        )
    trains = [
        parse_numbers(
            re.sub(
                r"np\.float[0-9]+|[(),]", " ", lists[int(own.values[code].strip()[1:-1])]
            ).split(),
            time.name,
            lambda _, row=row: short.locate(row),  # type: ignore[misc]
        )
        for row, code in enumerate(own.codes.tolist())
    ]
    others = [(names[place] or "Unnamed: 0", column) for place, column in columns.items()]
    others = [(n, c) for n, c in others if n != "Unnamed: 0" and not str(c[1][0]).startswith("[")]
    return with_lists(time.name, trains, others, short.locate)


def _splitter(lines: list[str]) -> tuple[Split, str]:
    """Commas mark decimals only where something else separates the numbers."""
    sample = "\n".join(line[:2000] for line in lines if not line.lstrip().startswith(_COMMENT))
    numeric = "\n".join(re.findall(r'^[^\n]*[0-9][ \t,;"]*$', sample, re.MULTILINE)[-50:])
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


def _is_number(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell)) or cell.strip().casefold() in _NOT_A_NUMBER


def _body(text: Text, split: Split) -> tuple[int, list[list[str]], bool]:
    """The lines above the numbers: how many, and their cells. Then whether each row has a name."""
    rows = {
        place: cells
        for place, line in enumerate(text.start)
        if not line.lstrip().startswith(_COMMENT) and "".join(cells := split(line)).strip()
    }
    numeric = [p for p, cells in rows.items() if all(map(_is_number, cells[1:20]))]
    plain = [place for place in numeric if _is_number(rows[place][0])]
    named = [place for place in numeric if any(map(NUMBER.fullmatch, rows[place][1:20]))]
    is_named = len(plain) <= 1 and len(set(named) - set(plain)) > len(plain)
    is_named = is_named and not (plain and rows[plain[0]][0].strip())
    first = (named if is_named else plain)[:1] or [p for p, c in rows.items() if _is_number(c[0])][
        :1
    ]
    if not first:
        raise missing("time", next(iter(rows.values()), []))
    return first[0], [cells for place, cells in rows.items() if place < first[0]], is_named


def _listed_table(text: Text, options: Options) -> Table:
    """A table whose columns the layout names. It may have a row for each of those instead."""
    (split, separator), axes = _splitter(text.start), options.axes
    names = ["note" if axis == "_" else axis for axis in axes]
    rows = [(p, split(line)) for p, line in enumerate(text.start) if line.strip()[:1] not in "#%"]
    place = axes.index("time") if "time" in axes else 0
    for number, cells in rows:
        if len(cells) > place and NUMBER.fullmatch(cells[place]):
            if len(axes) <= len(cells) and not "".join(cells[len(axes) :]).strip():
                return Delimited(text, Header(number, separator, names, 1))
            break
    found = _parse_grid(text, Options(), [])
    if found.shape[0] != len(axes):
        raise InputError(
            f"The layout lists {counted(len(axes), 'column')}, but the file has "
            f"{found.shape[1]:,}, in {counted(found.shape[0], 'row')}. List them all, with _ for "
            "one to skip."
        )
    return Arrays(list(zip(names, found.dense(), strict=True)), lambda row: f"column {row + 1}")


def _parse_grid(text: Text, options: Options, notes: list[str]) -> grid.Grid:
    split, separator = _splitter(text.start)
    skipped, above, is_named = _body(text, split)
    numbers, sizes, columns, names = array("q"), array("q"), array("i"), list[str]()

    def cells() -> Iterator[str]:
        for number, line in islice(enumerate(text.lines(), start=1), skipped, None):
            if not line.strip() or line.lstrip().startswith(_COMMENT):
                continue
            row = split(line)
            if is_named:
                names.append(row.pop(0).strip())
            filled = [place for place, cell in enumerate(row) if cell.strip() not in ("", "NA")]
            numbers.append(number)
            sizes.append(len(filled))
            columns.extend(filled)
            if len(numbers) % 1000 == 1:
                limits.check_spikes(len(columns))
            yield from (row[place] for place in filled)

    def locate(cell: int) -> str:
        return f"line {numbers[int(np.searchsorted(np.cumsum(sizes), cell, 'right'))]}"

    def parse(shift: int) -> np.ndarray:
        for kept in (numbers, sizes, columns, names):
            del kept[:]
        return parse_numbers(cells(), "time", locate, shift, comma_is_decimal=separator == ";")

    values = parse(0)
    seconds = parse(shift_of(options)) if shift_of(options) else values / (options.sample_rate or 1)
    row, column = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes), np.array(columns)
    blank = sum(
        not text.start[n].strip() for n in range(skipped, min(numbers[-1], len(text.start)))
    )
    if blank:
        notes.append(f"Skipped {counted(blank, 'blank line')} among the numbers; none is a unit.")
    width = int(column.max(initial=0)) + 1
    header = _column_names([cells[is_named:] for cells in above[-2:]], width)
    shape = (len(sizes), len(header) if header else width)
    found = grid.Grid(values, seconds, row, column, shape, names or None, header)
    return found.where(~np.isnan(values)) if options.bin_width is None else found


def _column_names(above: list[list[str]], width: int) -> list[str] | None:
    """From the last line above the numbers, or from the last two if the second has their units."""
    if not above or len(above[-1]) < width:
        return None
    names = [name.strip() for name in above[-1]]
    if all(unit_in(f"in {name}") for name in names if name) and len(above[0]) == len(names):
        names = [
            f"{name.strip()} {unit}".strip() for name, unit in zip(*above[:1], names, strict=True)
        ]
    while len(names) > width and not names[-1]:
        names.pop()
    return [" ".join(names)] if width == 1 and all(len(n) < 2 for n in names[1:]) else names


def _read_grid(text: Text, options: Options) -> tuple[Record | Timeline, bool]:
    notes: list[str] = []
    found = _parse_grid(text, options, notes)
    if options.bin_width or "bin" in options.axes:
        return grid.counts_of(found, options, 0, notes), True
    names = [name for name in found.column_names or () if name]
    # Beside a channel's name, a lone letter such as s or h is a unit of that channel.
    units = {unit_in(name) if re.search(r"[(\[]|_ms$", name) else None for name in names}
    if len(units) > 1:
        raise InputError("The columns do not all state one time unit. Convert them to one.")
    if unit := next(iter(units), None):
        options, notes = options.with_unit(unit, "The header"), []
        names = [re.sub(r"\s*([(\[][^(\[]*|_ms)$", "", name) for name in found.column_names or ()]
        found = _parse_grid(text, options, notes)._replace(column_names=names)
    source = grid.read_trains(found, options, 0, notes)
    if not options.states_unit and found.column_names is None:
        raise InputError(
            "The file lists spike times without a header, so their unit is unknown; the largest "
            f"is {np.fmax.reduce(source.times, initial=0):g}. State it (s, ms or us) with "
            f"{flag('time_unit')}, or for sample numbers give {flag('sample_rate')}."
        )
    return source, options.states_unit
