"""The rows of a delimited text, which pandas splits a block at a time."""

import csv
import io
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice

import numpy as np
import pandas as pd

from latentpop.errors import InputError
from latentpop.recording.coded import Coded, narrowed
from latentpop.recording.decoding import Text
from latentpop.recording.tables.cells import Numbers
from latentpop.recording.tables.header import Header
from latentpop.recording.tables.table import MOST_VALUES, Cells, Request, Table
from latentpop.support import limits
from latentpop.support.spreadsheets import unshield


class Delimited(Table):
    """The table under a `header`.

    It leaves out the first `margin` columns, and ends at a line that starts with `footer`.
    """

    def __init__(self, text: Text, header: Header, margin: int = 0, footer: str = "") -> None:
        self._text, self._header, self._margin, self._footer = text, header, margin, footer
        self.names, self.comma_is_decimal = header.cells[margin:], header.separator == ";"
        self._lines: list[Sequence[int]] = []  # of the rows of each block

    def locate(self, row: int) -> str:
        return f"line {next(islice(chain(*self._lines), row, None))}"

    def read(self, request: Request) -> Cells:
        limits.check_spikes(self._text.line_count)
        numbers = {
            place: Numbers(self.names[place], self.locate, unit.shift, self.comma_is_decimal)
            for place, unit in request.numbers.items()
        }
        values = {place: dict[str, int]() for place in (*request.ids, *request.doubtful)}
        codes = {place: [np.empty(0, np.uint8)] for place in values}
        self._lines = []
        for first, block in self._blocks():
            frame = self._split(block, first, request.ids)
            self._lines.append(frame.index)
            for place, column in numbers.items():
                column.add(frame[self._margin + place].tolist())
            for place, known in list(values.items()):
                own, texts = pd.factorize(frame[self._margin + place])
                lookup = [known.setdefault(text, len(known)) for text in texts.tolist()]
                codes[place].append(narrowed(np.array(lookup), len(known))[own])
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

    def _blocks(self) -> Iterator[tuple[int, str]]:
        """Yield the number of each block's first line, and its whole rows."""
        first, blocks = self._header.number + 1, self._text.blocks(self._header.number)
        for block in blocks:
            while '"' in block and block.count('"') % 2 and (more := next(blocks, "")):
                block += more  # a quoted cell may run over several lines
            end = f"\n{block}".replace('"', "").find(f"\n{self._footer}") if self._footer else -1
            if end >= 0:
                kept = block.replace('"', "").count("\n", 0, end)
                yield first, "".join(f"{line}\n" for line in block.split("\n")[:kept])
                return
            yield first, block
            first += block.count("\n")

    def _split(self, block: str, first: int, ids: Sequence[int]) -> pd.DataFrame:
        """Return the cells of the rows that are not blank, as text, with their lines as index."""
        separator, width = self._header.separator, len(self._header.cells)
        repeating = [self._margin + place for place in ids]
        with suppress(pd.errors.ParserError):
            # pandas refuses rows that are wider than its first, so that one has the right width.
            frame = pd.read_csv(
                io.StringIO(f"{separator.join('_' * width)}\n{block}"),
                sep=r"\s+" if separator == " " else separator,
                header=None,
                dtype=dict.fromkeys(range(width), object) | dict.fromkeys(repeating, "category"),
                na_filter=False,
                skip_blank_lines=False,
                skipinitialspace=True,
                low_memory=False,
            )[1:]
            lines = range(first, first + block.count("\n"))
            # This column is blank in a blank row, and between spaces in a short one too.
            filled = repeating[0] if repeating and separator != " " else width - 1
            if len(frame) == len(lines) and all(map(str.strip, frame[filled].unique())):
                return frame.set_axis(lines)
        rows = dict(self._odd_rows(block, first))
        return pd.DataFrame([*rows.values()], index=[*rows], columns=range(width), dtype=object)

    def _odd_rows(self, block: str, first: int) -> Iterator[tuple[int, list[str]]]:
        """Yield each row's line and cells, in a block with blank, wide or many-lined rows.

        pandas cannot tell the lines of those, and lets a stray quotation mark swallow rows.
        """
        separator, width = self._header.separator, len(self._header.cells)
        texts = (f"{line}\n" for line in block.split("\n")[:-1])
        texts = (" ".join(line.split()) for line in texts) if separator == " " else texts
        rows = csv.reader(texts, delimiter=separator, skipinitialspace=True, strict=True)
        following = first
        try:
            for row in rows:
                line, following = following, first + rows.line_num
                if not "".join(row[self._margin :]).strip():
                    continue
                # Spreadsheets leave blank cells off, but between spaces none can tell which.
                if "".join(row[width:]).strip() or (separator == " " and len(row) != width):
                    hint = " With decimal commas, separate cells by semicolons."
                    raise InputError(
                        f"The row at line {line} has {len(row)} cells, but the header has {width}. "
                        f"Give every column a name.{hint if separator == ',' else ''}"
                    )
                yield line, (row + [""] * width)[:width]
        except csv.Error as error:
            raise InputError(
                f"The row at line {following} cannot be split into cells ({error}). "
                "Look for a stray or unclosed quotation mark."
            ) from None
