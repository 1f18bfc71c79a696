"""Text of any layout: a table under a header, a grid of numbers, or a vendor's export."""

import re
from itertools import islice

import numpy as np

from latentpop.errors import InputError
from latentpop.recording.decoding import Text
from latentpop.recording.formats import channels, text_grid
from latentpop.recording.formats.text_grid import is_comment, is_number
from latentpop.recording.options import Options
from latentpop.recording.record import Record
from latentpop.recording.tables.cells import NUMBER, parse_numbers
from latentpop.recording.tables.columns import header_score
from latentpop.recording.tables.delimited import Delimited
from latentpop.recording.tables.header import Header, find_header
from latentpop.recording.tables.names import recognise
from latentpop.recording.tables.spikes import read_table, time_column
from latentpop.recording.tables.table import Arrays, Request, Table, with_lists
from latentpop.recording.timeline import Timeline
from latentpop.support.wording import counted

_LIST = re.compile(r"\[((?:[-+0-9.,eE\s]|np\.float[0-9]+\(|\))*)\]")
_SONATA = {"timestamps", "population", "node_ids"}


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
        return text_grid.read_grid(text, options)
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
    is_partial = header.score and len(header.cells) > 1 and not is_comment(header.cells[0])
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
    trains: list[np.ndarray] = []
    for code in own.codes.tolist():
        written = lists[int(own.values[code].strip()[1:-1])]
        cells = re.sub(r"np\.float[0-9]+|[(),]", " ", written).split()
        trains.append(parse_numbers(cells, time.name, lambda _: short.locate(len(trains))))
    others = [
        (names[place], column)
        for place, column in columns.items()
        if names[place] not in ("", "Unnamed: 0") and not str(column.values[0]).startswith("[")
    ]
    return with_lists(time.name, trains, others, short.locate)


def _listed_table(text: Text, options: Options) -> Table:
    """A table whose columns the layout names. It may have a row for each of those instead."""
    (split, separator), axes = text_grid.splitter(text.start), options.axes
    names = ["note" if axis == "_" else axis for axis in axes]
    lines = {n: line for n, line in enumerate(text.start) if line.strip() and not is_comment(line)}
    place = axes.index("time") if "time" in axes else 0

    def is_spoilt(cells: list[str]) -> bool:
        """Whether it is a row with a bad time, which must not pass for a title such as Rat 3."""
        # Stricter than a grid's rule: named columns have no ids that could make "x,3" a header.
        is_title = separator == " " and cells[0].isalpha() and not is_number(cells[0])
        return len(cells) == len(axes) and any(map(is_number, filter(None, cells))) and not is_title

    for number, line in lines.items():
        cells = split(line)
        if (len(cells) > place and NUMBER.fullmatch(cells[place])) or is_spoilt(cells):
            if len(axes) <= len(cells) and not "".join(cells[len(axes) :]).strip():
                return Delimited(text, Header(number, separator, names, 1))
            break
    found = text_grid.parse_grid(text, Options(), [])
    if found.shape[0] != len(axes):
        raise InputError(
            f"The layout lists {counted(len(axes), 'column')}, but the file has "
            f"{found.shape[1]:,}, in {counted(found.shape[0], 'row')}. List them all, with _ for "
            "one to skip."
        )
    return Arrays(list(zip(names, found.dense(), strict=True)), lambda row: f"column {row + 1}")
