"""The files of a validation or a check."""

import io
from collections.abc import Iterable
from os import PathLike
from typing import Any

from latentpop.support.files import write_folder
from latentpop.support.outputs import Output
from latentpop.support.spreadsheets import table_text


def save_findings(
    directory: str | PathLike[str],
    output: Output,
    found: Any,
    tables: Iterable,
) -> None:
    """Write the summary of a validation or a check, its figure and its tables, all or none."""
    image = io.BytesIO()
    found.plot().savefig(image, format="png", dpi=130)
    contents: list[str | bytes] = [f"{found.summary()}\n", image.getvalue()]
    contents += map(table_text, tables)
    write_folder(directory, output, dict(zip(output.names, contents, strict=True)))
