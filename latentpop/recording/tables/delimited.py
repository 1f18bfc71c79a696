"""The rows of a delimited text, which pandas splits a block at a time."""

import csv
import io
import re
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

#: Before version 3.1, pandas rounds some numbers wrongly unless it is asked not to.
_PANDAS = tuple(map(int, pd.__version__.split(".")[:2]))
_EXACT = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}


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
            plain = [place for place, column in numbers.items() if not column.needs_text(block)]
            frame = self._split(block, first, request.ids, plain)
            self._lines.append(frame.index)
            for place, column in numbers.items():
                cells = frame[self._margin + place]
                if cells.dtype.kind in "iuf":
                    column.add_parsed(cells.to_numpy(np.float64, copy=True))
                else:
                    column.add([*map(str, cells.tolist())])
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
            if self._footer and (end := re.search(f'^"*{self._footer}', block, re.MULTILINE)):
                yield first, block[: end.start()]
                return
            yield first, block
            first += block.count("\n")

    def _split(self, block: str, first: int, ids: Sequence[int], plain: list[int]) -> pd.DataFrame:
        """Return the cells of the rows that are not blank, with their lines as index.

        They are text, but for those of the `plain` columns in which pandas finds only numbers.
        """
        separator, width = self._header.separator, len(self._header.cells)
        kinds = dict.fromkeys(range(-self._margin, len(self.names)), "object")
        kinds |= dict.fromkeys(plain, "") | dict.fromkeys(ids, "category")
        # pandas goes by this first row for the width, and its words keep ids such as 007 as text.
        top = separator.join("_" if kind else "0" for kind in kinds.values())
        with suppress(pd.errors.ParserError, OverflowError):
            frame = pd.read_csv(
                io.StringIO(f"{top}\n{block}"),
                sep=r"\s+" if separator == " " else separator,
                header=None,
                dtype={place: kind for place, kind in enumerate(kinds.values()) if kind},
                na_filter=False,
                skip_blank_lines=False,
                skipinitialspace=True,
                low_memory=False,
                **_EXACT,
            )[1:]
            lines = range(first, first + block.count("\n"))
            # This column is blank in a blank row, and between spaces in a short one too.
            filled = frame[self._margin + ids[0] if ids and separator != " " else width - 1]
            is_filled = filled.dtype.kind in "iuf" or all(str(c).strip() for c in filled.unique())
            has_stray_quote = re.search(rf'"(?<=[^\s"{separator}]")[^\s"{separator}]', block)
            if len(frame) == len(lines) and is_filled and not has_stray_quote:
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
