"""Tables as text that is safe in a spreadsheet."""

import csv
import io
import re
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

_FORMULA = re.compile(r"'*\s*[-=+@]")
_NEGATIVE_NUMBER = re.compile(r"'*-[0-9]+(\.[0-9]+)?([eE][-+]?[0-9]+)?")


def table_text(table: "pd.DataFrame") -> str:
    """A table as CSV, without its index. Floats round-trip, and a missing value is a blank.

    >>> import pandas as pd
    >>> table_text(pd.DataFrame({"unit": ["=1+1", -2], "time": [0.1, 1 / 3]})).split()
    ['unit,time', "'=1+1,0.1", '-2,0.3333333333333333']
    """
    columns = []
    for _, column in table.items():
        cells = column.astype(object).where(column.notna(), "").tolist()
        if column.dtype.kind not in "biuf":
            shielded = {cell: shield(cell) for cell in set(cells) if isinstance(cell, str)}
            cells = [shielded.get(cell, cell) for cell in cells]
        columns.append(cells)
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(shield(str(name)) for name in table.columns)
    writer.writerows(zip(*columns, strict=True))
    return text.getvalue()


def shield(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return f"'{text}" if _is_formula(text) else text


def unshield(text: str) -> str:
    """The inverse of `shield`."""
    return text[1:] if text.startswith("'") and _is_formula(text) else text


def _is_formula(text: str) -> bool:
    # Leading apostrophes are skipped, so that text which already has one also round-trips.
    return bool(_FORMULA.match(text)) and not _NEGATIVE_NUMBER.fullmatch(text)
