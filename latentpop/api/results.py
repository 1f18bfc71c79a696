"""How every result reaches the user: as warnings, as a summary, and as files."""

import io
import warnings
from collections.abc import Iterable
from typing import Any

import pandas as pd

from latentpop.errors import FitWarning
from latentpop.support.files import PathName, write_folder
from latentpop.support.outputs import Output
from latentpop.support.spreadsheets import table_text


def warn_of(notes: Iterable[str]) -> None:
    """Raise a FitWarning for each note, at the line that made the public call."""
    for note in notes:
        warnings.warn(note, FitWarning, stacklevel=3)


def save_files(directory: PathName, output: Output, contents: Iterable[Any]) -> None:
    """Write all of the `output`'s files, or none. `contents` are in the order of its names.

    Each is a table, a figure, text or bytes; or None, for a file that this result does not have.
    """
    files = zip(output.names, contents, strict=True)
    write_folder(directory, output, {name: _encoded(c) for name, c in files if c is not None})


def _encoded(content: Any) -> str | bytes:
    if isinstance(content, pd.DataFrame):
        return table_text(content)
    if isinstance(content, str | bytes):
        return content
    content.savefig(image := io.BytesIO(), format="png", dpi=150)
    return image.getvalue()
