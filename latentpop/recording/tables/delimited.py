"""The rows of a delimited text, which is split a block at a time and never held whole.

pandas is not used, because it cannot tell the line of each row, and takes some cells for a missing
value, an index or a number.
"""

import csv
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import count

import numpy as np

from latentpop.errors import InputError
from latentpop.recording.coded import Coded, narrowed
from latentpop.recording.decoding import Text
from latentpop.recording.tables.cells import Numbers
from latentpop.recording.tables.header import Header
from latentpop.recording.tables.spans import Spans, split_plainly
from latentpop.recording.tables.table import MOST_VALUES, Cells, Request, Table, shift_of
from latentpop.support import limits
from latentpop.support.spreadsheets import unshield


class Delimited(Table):
    """The table under a `header`.

    It leaves out the first `margin` columns, and ends at a line that starts with `footer`.
    """

    def __init__(self, text: Text, header: Header, margin: int = 0, footer: str = "") -> None:
        self._text, self._header, self._margin, self._footer = text, header, margin, footer
        self.names, self.comma_is_decimal = header.cells[margin:], header.separator == ";"
        self._first_rows: list[int] = []
        self._lines: list[Sequence[int]] = []

    def locate(self, row: int) -> str:
        block = bisect_right(self._first_rows, row) - 1
        return f"line {self._lines[block][row - self._first_rows[block]]}"

    def read(self, request: Request) -> Cells:
        limits.check_spikes(self._text.line_count)
        numbers = {
            place: Numbers(
                self.names[place].strip(),
                self.locate,
                shift_of(unit),
                comma_is_decimal=self.comma_is_decimal,
            )
            for place, unit in request.numbers.items()
        }
        places = (*request.ids, *request.doubtful)
        values = {place: defaultdict[str, int](count().__next__) for place in places}
        codes = {place: [np.empty(0, np.uint8)] for place in places}
        self._first_rows, self._lines, rows = [], [], 0
        for cells, lines in self._batches(next(iter(numbers), places[0] if places else 0)):
            self._first_rows.append(rows)
            self._lines.append(lines)
            rows += len(lines)
            for place, column in numbers.items():
                column.add(self._column(cells, place))
            for place, known in list(values.items()):
                codes[place].append(_encode(self._column(cells, place), known))
                if place in request.ids:
                    limits.check_count(len(known), limits.UNITS + limits.TRIALS, "ids or more")
                elif len(known) > MOST_VALUES:
                    del values[place], codes[place]
        # Ids such as =1+1 are saved behind an apostrophe.
        coded = {
            place: Coded(np.concatenate(codes.pop(place)), [unshield(v.lstrip()) for v in known])
            for place, known in values.items()
        }
        seconds = {place: column.finish() for place, column in numbers.items()}
        for place, unit in request.numbers.items():
            seconds[place] /= unit.sample_rate or 1
        return Cells(dict(seconds), coded)

    def _column(self, cells: list[str] | Spans, place: int) -> list[str] | Spans:
        if isinstance(cells, Spans):
            return cells.column(self._margin + place)
        return cells[self._margin + place :: len(self._header.cells)]

    def _batches(self, filled: int) -> Iterator[tuple[list[str] | Spans, Sequence[int]]]:
        """Each block's cells row by row, and the rows' lines. Few rows lack the column `filled`."""
        done, blocks = self._header.number, self._text.blocks(self._header.number)
        for block in blocks:
            while '"' in block and block.count('"') % 2 and (more := next(blocks, "")):
                block += more  # a quoted cell may run over several lines
            end = f"\n{block}".replace('"', "").find(f"\n{self._footer}") if self._footer else -1
            if end >= 0:
                kept = block.replace('"', "").count("\n", 0, end)
                block = "".join(f"{line}\n" for line in block.split("\n")[:kept])
            cells = split_plainly(block, self._header.separator, len(self._header.cells))
            size = len(cells.starts) if cells else block.count("\n")
            if cells and cells.column(self._margin + filled).is_filled:
                yield cells, range(done + 1, done + 1 + size)
            else:
                yield self._split_carefully(block, done)
            done += size
            if end >= 0:
                return

    def _split_carefully(self, block: str, done: int) -> tuple[list[str], Sequence[int]]:
        separator, width = self._header.separator, len(self._header.cells)
        texts = (f"{line}\n" for line in block.split("\n")[:-1])
        rows = csv.reader(
            (" ".join(line.split()) for line in texts) if separator == " " else texts,
            delimiter=separator,
            skipinitialspace=True,
            strict=True,  # or an unclosed quote would swallow the rest of the file
        )
        cells: list[str] = []
        lines, finished = [], done
        try:
            for row in rows:
                line, finished = finished + 1, done + rows.line_num
                if "".join(row[self._margin :]).strip():
                    cells += row if len(row) == width else self._fit_row(row, line)
                    lines.append(line)
        except csv.Error as error:
            raise InputError(
                f"The row at line {finished + 1} cannot be split into cells ({error}). "
                "Look for a stray or unclosed quotation mark."
            ) from None
        return cells, np.array(lines, np.uint32).data

    def _fit_row(self, row: list[str], line: int) -> list[str]:
        """Fill in the blank cells that spreadsheets leave off; refuse cells beyond the header."""
        separator, width = self._header.separator, len(self._header.cells)
        # Between spaces, there is no telling which cell is the blank one.
        if "".join(row[width:]).strip() or separator == " ":
            hint = " With decimal commas, separate cells by semicolons." * (separator == ",")
            raise InputError(
                f"The row at line {line} has {len(row)} cells, but the header has {width}. "
                f"Give every column a name.{hint}"
            )
        return (row + [""] * width)[:width]


def _encode(cells: list[str] | Spans, known: dict[str, int]) -> np.ndarray:
    """Each cell's code in `known`, which gives a new text the next one."""
    places: np.ndarray | slice = slice(None)
    if isinstance(cells, Spans):
        places, cells = cells.distinct() or (places, cells.texts())
    codes = np.fromiter(map(known.__getitem__, cells), np.int32, len(cells))
    return narrowed(codes, len(known))[places]
