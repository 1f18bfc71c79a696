"""Excel workbooks (.xlsx). A sheet is read as the table that saving it as text would give."""

import csv
import io
import re
import warnings
import zipfile
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

from latentpop.errors import InputError, suggest
from latentpop.recording.decoding import HEADER_LINES, Text, refusing_damage
from latentpop.recording.formats import text
from latentpop.recording.options import Options, flag, require
from latentpop.recording.record import Record, revise
from latentpop.recording.tables.columns import header_score
from latentpop.recording.tables.header import Score
from latentpop.recording.timeline import Timeline
from latentpop.support import limits
from latentpop.support.wording import listed

_MOST_ROWS = 2**20  # of a sheet, in Excel itself


def read(path: Path, options: Options) -> tuple[Record | Timeline, bool]:
    """The spikes, and whether the unit of their times was stated."""
    content, title = open_sheet(path, options.sheet, header_score(options))
    try:
        source, states_unit = text.read(content, options)
    except InputError as error:
        cause = re.sub(r"\b[Ll]ine (?=[0-9])", "row ", str(error))
        raise InputError(f"Sheet {title!r}: {cause}") from None
    if content.line_count >= _MOST_ROWS:
        notes = [*source.notes, "The sheet is full, so Excel may have cut off later spikes."]
        change: Any = revise if isinstance(source, Record) else replace
        source = change(source, notes=notes)
    return source, states_unit


def open_sheet(path: Path, wanted: str | None, score: Score) -> tuple[Text, str]:
    """The wanted sheet, or the one that has the header, and its title."""
    limits.check_size(path.stat().st_size, limits.FILE_BYTES)
    with refusing_damage("This Excel workbook or zip archive"):
        _check_archive(path)
        openpyxl = require("openpyxl", "excel", "Reading an Excel workbook")
        # It warns about styles and extensions, which hold no spikes.
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
            sheet = _choose({sheet.title: sheet for sheet in book.worksheets}, wanted, score)
            return Text.of(_as_text(sheet)), sheet.title


def _check_archive(path: Path) -> None:
    with zipfile.ZipFile(path) as archive:
        members = archive.infolist()
        if "[Content_Types].xml" not in archive.namelist():
            raise InputError(
                f"This is a zip archive of {listed(archive.namelist(), 3)}, not an Excel workbook. "
                "Unpack it, or export the spikes as CSV."
            )
        # zipfile never unpacks more than a member declares.
        limits.check_expansion(sum(member.file_size for member in members), path.stat().st_size)
        for member in members:
            with archive.open(member) as stream:
                tail = b""
                while block := stream.read(2**20):
                    tail = tail[-16:] + block.replace(b"\0", b"")  # zeros, if it is UTF-16
                    if b"<!ENTITY" in tail:
                        raise InputError(
                            "The workbook declares XML entities, which are not expanded. "
                            "Save it again from a spreadsheet program."
                        )


def _choose(sheets: dict[str, Any], wanted: str | None, score: Score) -> Any:
    for sheet in sheets.values():
        sheet.reset_dimensions()  # some programs state too few rows, and the rest would be lost
    if wanted is not None:
        if wanted not in sheets:
            raise InputError(f"There is no sheet {wanted!r}. {suggest(wanted, sheets)}")
        return sheets[wanted]
    starts = {
        name: [*islice(s.iter_rows(values_only=True), HEADER_LINES)] for name, s in sheets.items()
    }
    names = [
        name
        for name, rows in starts.items()
        if any(score([cell for cell in row if isinstance(cell, str)]) >= 1 for row in rows)
    ] or [
        name
        for name, rows in starts.items()
        if any(isinstance(cell, int | float) for row in rows for cell in row)
    ]
    if len(names) > 1:
        raise InputError(f"The sheets {listed(names)} hold spikes. Name one as {flag('sheet')}.")
    return sheets[(names or list(sheets))[0]]


def _as_text(sheet: Any) -> str:
    """Tab-separated text with one line for each row."""
    lines = io.StringIO()
    writer = csv.writer(lines, delimiter="\t", lineterminator="\n")
    for number, row in enumerate(sheet.iter_rows(values_only=True), start=1):
        limits.check_count(number, _MOST_ROWS, "rows or more in the sheet")
        cells = [re.sub(r"[\r\n]+", " ", c) if isinstance(c, str) else c for c in row]
        while cells and cells[-1] is None:
            cells.pop()
        writer.writerow(cells)
        limits.check_expansion(lines.tell(), 10 * number)  # one shared text can fill every cell
    return lines.getvalue()
