"""Write results: a folder whole or not at all, and tables that are safe in a spreadsheet."""

import contextlib
import csv
import io
import os
import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from latentpop.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

PathName = str | os.PathLike[str]

_FORMULA = re.compile(r"'*\s*[-=+@]")
_NEGATIVE_NUMBER = re.compile(r"'*-[0-9]+(\.[0-9]+)?([eE][-+]?[0-9]+)?")


def check_folder(directory: PathName, names: Iterable[str] = ()) -> Path:
    """Refuse a folder in which files with these names could not be written. Changes nothing.

    Returns:
        The folder's path, with `~` expanded.
    """
    folder = _as_folder(directory)
    with _staging(folder):
        _check_names(folder, names)
    return folder


def write_folder(directory: PathName, files: Mapping[str, str | bytes | None]) -> None:
    """Write all of `files` (name to content; text as UTF-8) or, after any exception, none.

    Earlier files of the same names are replaced, or removed if the content is None. Other files in
    the folder are left alone.
    """
    folder = _as_folder(directory)
    with _staging(folder) as stage:
        _check_names(folder, files)
        new, old = stage / "new", stage / "old"
        new.mkdir()
        old.mkdir()
        written = {name: content for name, content in files.items() if content is not None}
        for name, content in written.items():
            (new / name).write_bytes(content.encode() if isinstance(content, str) else content)
        try:
            # All of the old go before any of the new arrive, so that even a killed process
            # leaves no mixture of two results.
            for name in files:
                if os.path.lexists(folder / name):
                    os.replace(folder / name, old / name)
            for name in written:
                os.replace(new / name, folder / name)
        except BaseException:
            for name in files:
                if os.path.lexists(old / name):
                    os.replace(old / name, folder / name)
                elif name in written and not (new / name).exists():
                    (folder / name).unlink(missing_ok=True)
            raise
        shutil.rmtree(old)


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


def _as_folder(directory: PathName) -> Path:
    if not isinstance(directory, str | os.PathLike) or not os.fspath(directory):
        raise InputError(f"The destination must be the name of a folder, but got {directory!r}.")
    return Path(os.path.expanduser(directory))


def _check_names(folder: Path, names: Iterable[str]) -> None:
    for name in names:
        if (folder / name).is_dir():
            raise InputError(
                f"Cannot write the file {folder / name}: a folder has that name. "
                "Move it, or choose another destination."
            )


@contextlib.contextmanager
def _staging(folder: Path) -> Iterator[Path]:
    """A scratch folder inside `folder`. Folders made for it go again if they end up empty."""
    made: list[Path] = []
    stage = None
    try:
        try:
            for path in (*reversed(folder.parents), folder):
                if not os.path.lexists(path):
                    path.mkdir(exist_ok=True)
                    made.append(path)
                elif not path.is_dir():
                    raise InputError(
                        f"Cannot write to {folder}: {path} exists and is not a folder. "
                        "Choose another destination."
                    )
            stage = Path(tempfile.mkdtemp(prefix=".latentpop-", dir=folder))
        except OSError as error:
            raise InputError(
                f"Cannot write to {folder}: {error.strerror}. Choose another destination."
            ) from None
        yield stage
    finally:
        if stage is not None:
            shutil.rmtree(stage / "new", ignore_errors=True)
            made += [stage, stage / "old"]
        # Only empty folders go, so earlier files survive even if the roll-back itself fails.
        for path in reversed(made):
            with contextlib.suppress(OSError):
                path.rmdir()
