"""Named columns of one length, which are read only once their roles are known."""

import re
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from latentpop.errors import InputError
from latentpop.recording import ids, timing
from latentpop.recording.coded import Coded
from latentpop.recording.options import Options
from latentpop.recording.tables.cells import parse_numbers
from latentpop.recording.tables.names import Role, recognise

#: A column that may or may not hold ids is a measurement once it has more values than this.
MOST_VALUES = 2**16
_WHOLE_WITH_COMMA = re.compile(r"\s*(-?[0-9]+),(0+)\s*")


class Request(NamedTuple):
    """The places of the columns to be read."""

    numbers: Mapping[int, Options]  # with the unit from which they become seconds
    ids: Sequence[int] = ()
    doubtful: Sequence[int] = ()  # read as ids unless they have too many values


class Cells(NamedTuple):
    numbers: dict[int, NDArray[np.floating]]  # NaN where a cell is blank
    coded: dict[int, Coded]  # with the values as they are written


class Table(ABC):
    """`roles` has those of the columns that the format settles, whatever their names."""

    names: list[str]
    roles: Mapping[int, Role] = {}
    comma_is_decimal = False

    @abstractmethod
    def read(self, request: Request) -> Cells: ...

    @abstractmethod
    def locate(self, row: int) -> str:
        """A row that has been read, in the user's terms."""

    def as_ids(self, column: Coded) -> Coded:
        """With one spelling for each id, None for a blank, and any other value as text."""
        return column.renamed(ids.one_form([self._as_id(value) for value in column.values]))

    def required_ids(self, column: Coded, kind: str) -> Coded:
        for value in column.values:
            ids.as_id(value, kind)  # refuses what cannot be one
        return self.as_ids(column).required(kind, self.locate)

    def _as_id(self, value: Any) -> ids.Id | None:
        # Where 0,5 is a half, the id 7,0 is 7.
        match = _WHOLE_WITH_COMMA.fullmatch(value) if isinstance(value, str) else None
        if match and (self.comma_is_decimal or len(match[2]) != 3):
            whole = ids.as_id(f"{match[1]}.0", "unit")
            value = whole if isinstance(whole, int) else value
        try:
            return ids.as_id(value, "unit")
        except InputError:
            return str(value)


class Arrays(Table):
    """Columns that are in memory already."""

    def __init__(
        self,
        columns: Sequence[tuple[str, Any]],
        locate: ids.Locate = lambda row: f"entry {row + 1}",
        roles: Mapping[int, Role] | None = None,
    ) -> None:
        self.names = [name for name, _ in columns]
        self._columns, self._locate = [column for _, column in columns], locate
        self.roles = roles or {}

    def locate(self, row: int) -> str:
        return self._locate(row)

    def read(self, request: Request) -> Cells:
        coded = {}
        for place in (*request.ids, *request.doubtful):
            column = self._columns[place]
            try:
                coded[place] = column if isinstance(column, Coded) else Coded.of(np.asarray(column))
            except TypeError:
                if place in request.ids:
                    raise InputError(
                        f"The column {self.names[place]!r} must hold whole numbers or words, not "
                        "lists or arrays."
                    ) from None
            if place in coded and place not in request.ids and len(coded[place][1]) > MOST_VALUES:
                del coded[place]
        return Cells({p: self._numbers(p, unit) for p, unit in request.numbers.items()}, coded)

    def _numbers(self, place: int, unit: Options) -> NDArray[np.floating]:
        name, column = self.names[place], self._columns[place]
        if isinstance(column, Coded):
            column = np.array(column.values, object)[column.codes]
        cells = np.asarray(column)
        if cells.dtype.kind in "TU" or (cells.dtype == object and str in set(map(type, cells))):
            texts = ("" if ids.is_blank(cell) else str(cell) for cell in cells)
            numbers = parse_numbers(texts, name, self.locate, unit.shift)
            return numbers / unit.sample_rate if unit.sample_rate else numbers
        seconds = timing.as_seconds(cells, f"The column {name!r}")
        if cells.dtype.kind == "m":
            return seconds
        return unit.seconds(seconds) if unit.sample_rate else seconds / 10**unit.shift


def from_frame(frame: Any) -> Arrays:
    """A DataFrame's columns, and the named levels of its index. A list of times is a row each."""
    if not isinstance(frame, pd.DataFrame):
        raise InputError(
            f"table must be a pandas DataFrame, but got {type(frame).__name__}. "
            "Use read for a file, and Recording(times, units) for arrays."
        )
    columns = [(str(name), frame.iloc[:, place]) for place, name in enumerate(frame.columns)]
    taken = {recognise(name).role for name, _ in columns} - {"unfamiliar"}
    for level, name in enumerate(frame.index.names):
        is_new = name is not None and recognise(str(name)).role not in taken
        # The outer levels of pd.concat(keys=...) have no name, and often tell the trial.
        if is_new or (name is None and level < frame.index.nlevels - 1):
            columns.append((str(name or f"level_{level}"), frame.index.get_level_values(level)))
    for place, (name, column) in enumerate(columns):
        if len(frame) and recognise(name).role == "time" and np.ndim(column.to_numpy()[0]) == 1:
            trains = [timing.as_seconds(cell, f"Each cell of {name!r}") for cell in column]
            others = [(n, np.asarray(c)) for n, c in columns[:place] + columns[place + 1 :]]
            plain = [(n, Coded.of(c)) for n, c in others if np.ndim(c[0]) == 0]
            return with_lists(name, trains, plain, lambda row: f"row {frame.index[row]}")
    return Arrays(columns, lambda row: f"row {frame.index[row]}")


def with_lists(
    name: str, trains: Sequence[Any], others: Sequence[tuple[str, Coded]], locate: ids.Locate
) -> Arrays:
    """A row for each spike, from a table that has a list of times in each cell of one column."""
    rows = np.repeat(np.arange(len(trains)), [len(train) for train in trains])
    columns = [(other, Coded(column.codes[rows], column.values)) for other, column in others]
    return Arrays([(name, np.concatenate(trains)), *columns], lambda row: locate(int(rows[row])))
