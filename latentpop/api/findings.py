"""The files of a validation or a check."""

import io
from collections.abc import Iterable, Sequence
from os import PathLike
from typing import Any

from latentpop.support.files import table_text, write_folder


def save_findings(
    directory: str | PathLike[str],
    names: Sequence[str],
    found: Any,
    tables: Iterable,
) -> None:
    """Write the summary of a validation or a check, its figure and its tables, all or none."""
    image = io.BytesIO()
    found.plot().savefig(image, format="png", dpi=130)
    contents: list[str | bytes] = [f"{found.summary()}\n", image.getvalue()]
    write_folder(directory, dict(zip(names, [*contents, *map(table_text, tables)], strict=True)))
