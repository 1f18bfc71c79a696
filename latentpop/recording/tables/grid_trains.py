"""A train in each row of a grid, or in each column.

A train's times rise, and only its end is blank or padded. Where that does not settle the layout,
the grid is refused with the option that does.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from latentpop.errors import InputError
from latentpop.recording import ids
from latentpop.recording.assembly import check_layout
from latentpop.recording.coded import Coded
from latentpop.recording.options import Options, flag
from latentpop.recording.tables.columns import places_of, split_names
from latentpop.recording.tables.grid import Grid, counts_up, is_whole
from latentpop.recording.tables.names import MARKER
from latentpop.recording.timeline import Timeline
from latentpop.support.wording import counted, listed

#: The most columns, or rows, that a table of spikes without a header is taken to have.
_NARROW = 4
#: So many pairs of neighbours all rise by chance once in 250 times.
_TELLING = 8
_PADS = (0, -1)


class _Rows(NamedTuple):
    """How well the rows would do as trains."""

    pairs: int
    rising: float  # the share of those
    has_gaps: bool

    @classmethod
    def of(cls, grid: Grid) -> "_Rows":
        has_gaps = bool((np.diff(grid.column)[np.diff(grid.row) == 0] > 1).any())
        real = grid.where(~np.isin(grid.values, _PADS) & np.isfinite(grid.values))
        steps = np.diff(real.values)[np.diff(real.row) == 0]
        return cls(steps.size, float(np.mean(steps >= 0)) if steps.size else 1.0, has_gaps)

    @property
    def is_fit(self) -> bool:
        return self.rising == 1 and not self.has_gaps


def _leads(grid: Grid) -> NDArray[np.float64] | None:
    """The first column, if it is too round to be times: whole numbers before fractions."""
    is_first = grid.column == 0
    first, rest = grid.values[is_first & (grid.row > 0)], grid.values[~is_first & (grid.row > 0)]
    rest, own = rest[~np.isin(rest, _PADS)], grid.values[is_first]
    if len(first) < grid.shape[0] - 1 or len(own) < 2 or not is_whole(own).all() or not own.any():
        return None
    is_odd = rest.size > 0 and is_whole(rest).mean() < 0.5
    return own if is_odd or (rest.size and counts_up(own)) else None


def read_trains(grid: Grid, options: Options, first: int, notes: list[str]) -> Timeline:
    """Read a train from each row or column. Those without names are numbered from `first`."""
    if grid.shape[1] == 1 and options.layout is None:
        notes.append("Every line has one time, so all were taken as one unit's.")
        layout = "columns"
    else:
        is_given = options.layout and options.layout != "spikes"
        layout = str(options.layout) if is_given else _find_layout(grid)
    trains = grid.transposed() if layout == "columns" else grid
    # What numbers the spikes of every train, as pandas does, is no train.
    top = trains.values[trains.row == 0]
    is_numbering = counts_up(top) and len(top) >= trains.shape[1] - 1
    if is_numbering and _leads(trains.transposed()) is not None:
        trains = trains.without_first_row()
    names = trains.row_names
    if names is None and (layout == "named-rows" or _has_ids(trains, options)):
        is_first = trains.column == 0
        if is_first.sum() < trains.shape[0]:
            raise InputError("A train has no id. Give each one first.")
        names, trains = trains.values[is_first].tolist(), trains.where(~is_first)
        notes.append("The first number of each train was taken as its unit's id.")
    if layout == "columns" and grid.shape[1] > 1:
        notes.append(f"Took each of the {trains.shape[0]:,} columns as a unit.")
    if layout == "columns" and grid.row_names:
        notes.append(f"Did not use the text before each row: {listed(grid.row_names, 2)}.")
    trains = _without_padding(trains, notes)
    units = Coded(trains.row, range(first, first + trains.shape[0]) if names is None else names)
    units, kept = _named(units, options, notes)
    if options.layout is None:
        check_layout(trains.seconds[kept], units, None)
    return Timeline(trains.seconds[kept], units.codes.astype(np.int64), units.values, notes=notes)


def _named(units: Coded, options: Options, notes: list[str]) -> tuple[Coded, NDArray[np.bool_]]:
    """The units that are wanted, with their ids, and which spikes are theirs."""
    header = [*map(str, units.values)]
    sizes = np.bincount(units.codes, minlength=len(units.values))
    is_kept = (sizes > 0) | [name != "" for name in units.values]
    for wanted in split_names(header, options.ignore_column):
        if not (places := places_of(header, [wanted])):
            raise InputError(f"There is no column {wanted!r}. They are {listed(units.values)}.")
        is_kept[list(places)] = False
    names = [name for name, keep in zip(units.values, is_kept, strict=True) if keep]
    if len(set(names)) < len(names):
        raise InputError(
            "Several trains have one name or first number, as if they were trials or clusters of "
            "it. Give each train its own id, or save a table with the columns unit, trial and time."
        )
    if markers := [name for name in names if MARKER.fullmatch(str(name))]:
        notes.append(
            f"{listed(markers)} may be markers and not neurons. To leave such columns out, name "
            f"them as {flag('ignore_column')}."
        )
    kept = is_kept[units.codes]
    codes = (np.cumsum(is_kept) - 1)[units.codes[kept]]
    return Coded(codes, ids.id_list(names, "unit", "The list of trains")), kept


def _has_ids(trains: Grid, options: Options) -> bool:
    if options.layout == "rows":
        return False
    if _leads(trains) is not None:
        rest = trains.where(trains.column > 0)
        if _leads(rest._replace(column=rest.column - 1)) is None:
            return True
        raise InputError(
            "Each train starts with two whole numbers, which may be a channel, a unit or a trial. "
            "Keep one id before each train, or save a table with a row for each spike."
        )
    first, second = (trains.values[trains.column == place] for place in (0, 1))
    if options.layout is None and len(second) > 2 and is_whole(first).all() and first.any():
        is_same = len(first) == len(second)
        if first.max() < 0.02 * np.median(second) or (is_same and (first > second).any()):
            raise InputError(
                "The first number of each train may be its id. If it is, give "
                f"{flag('layout', 'named-rows')}, and if it is a time, give rows."
            )
    return False


def _without_padding(trains: Grid, notes: list[str]) -> Grid:
    """Drop a filler after each train's last time, or a run of zeros before its first."""
    values, row, place = trains.values, trains.row, np.arange(len(trains.values))
    is_real = ~np.isin(values, _PADS)
    first, last = np.full((2, trains.shape[0]), [[len(values)], [-1]])
    np.minimum.at(first, row[is_real], place[is_real])
    np.maximum.at(last, row[is_real], place[is_real])
    ends_above = np.append(values, np.inf)[last][row] > values
    leads = (place < first[row]) & (last[row] >= 0)
    is_pad = (place > last[row]) & ends_above & (np.bincount(row)[row] > 1)
    if np.bincount(row[leads]).max(initial=0) > 1:
        is_pad |= leads
    if is_pad.any():
        pads = " and ".join(f"{pad:g}" for pad in np.unique(values[is_pad]))
        notes.append(f"Left out {counted(is_pad.sum(), 'cell')} of {pads}, as padding.")
    return trains.where(~is_pad)


def _find_layout(grid: Grid) -> str:
    """Tell whether the trains are the "rows" or the "columns"."""
    height, width = grid.shape
    _check_not_table(grid)
    is_name = np.zeros(len(grid.values), bool)
    if grid.row_names is None and _leads(grid) is not None:
        is_name |= grid.column == 0
    if grid.column_names is None and _leads(grid.transposed()) is not None:
        is_name |= grid.row == 0
    body = grid.where(~is_name)
    rows, columns = _Rows.of(body), _Rows.of(body.transposed())
    has_header = grid.column_names is not None
    is_telling = has_header or rows.has_gaps or (columns.pairs >= _TELLING and height > 3)
    if columns.is_fit and not rows.is_fit and is_telling:
        return "columns"
    # In a table of starts and stops, all numbers rise as they are read.
    is_uneven = len(body.values) < height * width or (np.diff(body.values) < 0).any()
    if columns.is_fit and has_header and grid.row_names is None and is_uneven:
        return "columns"
    could_be_rows = not rows.has_gaps and (not has_header or grid.row_names or is_name.any())
    is_clear = columns.rising < 0.95 and (rows.is_fit or columns.has_gaps)
    # Without a sign either way, rows are usual, if the lines are longer than they are many.
    is_usual = rows.is_fit or not columns.is_fit or body.row.max(initial=0) < 2
    if could_be_rows and (is_clear or (is_usual and width >= height and not has_header)):
        return "rows"
    raise InputError(
        "Cannot tell how the numbers are laid out. If each row is one unit's times, give "
        f"{flag('layout', 'rows')}, and if each column is, give columns. If each row is a spike, "
        "list the columns there, as in unit,time."
    )


def _check_not_table(grid: Grid) -> None:
    """Refuse counts, and a row or a column for each spike."""
    values, (height, width) = grid.values, grid.shape
    is_small = (
        values.size >= 20 and is_whole(values).all() and 0 <= values.min() <= values.max() < 256
    )
    if is_small and len(np.unique(values)) <= values.size / 8:
        raise InputError(
            "The numbers are all small and whole, like counts in bins. If they are, give the "
            f"seconds in each bin as {flag('bin_width')}."
        )
    sizes = np.bincount(grid.row, minlength=height)
    if height <= _NARROW < width and height > 1 and values.size == height * width:
        for row in grid.dense():
            row = np.trim_zeros(row, "b")
            if is_whole(row).all() and len(np.unique(row)) <= 0.75 * len(row) and len(row) > 1:
                raise InputError(
                    "One row repeats a few whole numbers, like ids beside a row of times. Say what "
                    f"each row is, as in {flag('layout', 'unit,time')}, or give rows for trains."
                )
    usual = int(np.bincount(sizes).argmax())
    full = grid.where(sizes[grid.row] == usual)
    if usual < 2 or np.mean(sizes == usual) < 0.75 or grid.column_names is not None:
        return
    matrix = full.values.reshape(-1, usual)
    is_id = is_whole(matrix).all(0)
    if usual > _NARROW:  # then only ids that go up and down, in rows that are no trains
        is_id &= (np.diff(matrix, axis=0) <= 0).mean(0) > 0.25 if len(matrix) > 1 else False
        is_id &= _Rows.of(grid.where(grid.column > 0)).rising < 1
        is_id &= not _Rows.of(grid.transposed()).is_fit
    if (is_id.any() and grid.row_names is None) or (
        usual <= _NARROW and grid.row_names and len(set(grid.row_names)) < height
    ):
        raise InputError(
            "There is no header: the first line already holds numbers. If each row is a spike, "
            f"list the columns, as in {flag('layout', 'unit,time')}, with _ for one to skip. For a "
            "train in each row or column, give rows or columns there, and for counts give "
            f"{flag('bin_width')}."
        )
