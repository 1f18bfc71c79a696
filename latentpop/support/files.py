"""Write a result whole or not at all, and replace nothing that latentpop did not write.

Each folder has a record of the files that were written there, with the kind of result and a
SHA-256 of each. A file may be replaced only by a result of the same kind, and only while it still
has that digest.
"""

import contextlib
import hashlib
import json
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

from filelock import SoftFileLock, Timeout

from latentpop.errors import InputError
from latentpop.support.outputs import Output

PathName = str | os.PathLike[str]
#: By file name, the kind of result and the digest.
Record = dict[str, list[str]]

RECORD, _LOCK = ".latentpop-files.json", ".latentpop-lock"
#: Seconds for which a writer waits for another.
_PATIENCE = 60


def check_folder(directory: PathName, output: Output | None = None) -> Path:
    """Refuse a folder that cannot be written to, or cannot take this `output`. Changes nothing.

    Returns:
        The folder's path, with `~` expanded.
    """
    folder = _as_folder(directory)
    with _staging(folder):
        if output is not None:
            with _locked(folder):
                _replaceable(folder, _read_record(folder), output.kind, output.names)
    return folder


def write_folder(directory: PathName, output: Output, files: Mapping[str, str | bytes]) -> None:
    """Write all of `files` (name to content; text as UTF-8) or, after any exception, none.

    The files of an earlier result of the same kind go, also those that this one does not have.
    """
    folder = _as_folder(directory)
    with _staging(folder) as stage:
        for name, content in files.items():
            with writing_to(folder / name):
                (stage / "new" / name).write_bytes(
                    content.encode() if isinstance(content, str) else content
                )
        written = {name: [output.kind, _digest(stage / "new" / name)] for name in files}
        with _locked(folder), writing_to(folder):
            record = _read_record(folder)
            earlier = _replaceable(folder, record, output.kind, files)
            spare = [name for name in output.names if name not in files]
            earlier += [name for name in spare if _is_own(folder / name, record, output.kind)]
            kept = {name: entry for name, entry in record.items() if name not in earlier}
            (stage / "new" / RECORD).write_text(json.dumps(kept | written, indent=1))
            # All of the old go before any of the new arrive, and the record changes in between.
            # So even a killed process leaves no mixture of two results, and no unrecorded file.
            _swap(folder, stage, [*earlier, RECORD], [RECORD, *files])
        shutil.rmtree(stage / "old")


@contextlib.contextmanager
def writing_to(path: Path) -> Iterator[None]:
    """Name the `path` if the system fails to write it, as on a full disk."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot write to {path}: {error.strerror or error}. Mend that, or choose another "
            "destination."
        ) from None


def _swap(folder: Path, stage: Path, leaving: list[str], arriving: list[str]) -> None:
    """Move files out of `folder` and into it, and undo that after any exception."""
    new, old = stage / "new", stage / "old"
    try:
        for name in leaving:
            if os.path.lexists(folder / name):
                os.replace(folder / name, old / name)
        for name in arriving:
            os.replace(new / name, folder / name)
    except BaseException:
        for name in {*leaving, *arriving}:
            if os.path.lexists(old / name):
                os.replace(old / name, folder / name)
            elif name in arriving and not (new / name).exists():
                (folder / name).unlink(missing_ok=True)
        raise


def _replaceable(folder: Path, record: Record, kind: str, names: Iterable[str]) -> list[str]:
    """Those of the `names` that exist, if a result of this `kind` may replace them all."""
    present = [name for name in names if os.path.lexists(folder / name)]
    if not (others := [name for name in present if not _is_own(folder / name, record, kind)]):
        return present
    path, fix = folder / others[0], "choose another destination."
    if path.is_dir():
        raise InputError(f"Cannot write the file {path}: a folder has that name. Move it, or {fix}")
    if (held := record.get(path.name, [kind])[0]) != kind:
        raise InputError(
            f"{folder} holds {held}, whose {path.name} would be replaced. Move that, or {fix}"
        )
    cause = "was changed after latentpop wrote it"
    cause = cause if path.name in record else "is not on latentpop's record of what it wrote there"
    also = f" The same goes for {', '.join(others[1:])}." * (len(others) > 1)
    raise InputError(f"{path} would be replaced, but it {cause}.{also} Move or delete it, or {fix}")


def _is_own(path: Path, record: Record, kind: str) -> bool:
    """Whether the file is as a result of this `kind` left it, or holds nothing to lose."""
    if path.is_symlink() or not path.is_file():
        return False
    if path.name not in record:
        return path.stat().st_size == 0
    return record[path.name] == [kind, _digest(path)]


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _read_record(folder: Path) -> Record:
    """A record that is missing or damaged vouches for no file."""
    try:
        entries = json.loads((folder / RECORD).read_bytes()).items()
        return {name: [kind, digest] for name, (kind, digest) in entries}
    except (FileNotFoundError, ValueError, TypeError, AttributeError):
        return {}


@contextlib.contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Keep other writers out. A lock that is a plain file works on network drives too."""
    with writing_to(folder):
        try:
            with SoftFileLock(folder / _LOCK, timeout=_PATIENCE):
                yield
        except Timeout:
            raise InputError(
                f"Another program is writing to {folder}. If none is, delete {folder / _LOCK}."
            ) from None


def _as_folder(directory: PathName) -> Path:
    if not isinstance(directory, str | os.PathLike) or not os.fspath(directory):
        raise InputError(f"The destination must be the name of a folder, but got {directory!r}.")
    return Path(os.path.expanduser(directory))


@contextlib.contextmanager
def _staging(folder: Path) -> Iterator[Path]:
    """A scratch folder in `folder`, with `new` and `old`. Folders that end up empty go again."""
    made: list[Path] = []
    stage = None
    try:
        with writing_to(folder):
            # Another writer may remove the empty folders that it made, just as they are needed.
            with contextlib.suppress(FileNotFoundError):
                stage = _make_stage(folder, made)
            stage = stage or _make_stage(folder, made)
            for name in ("new", "old"):
                (stage / name).mkdir()
        yield stage
    finally:
        if stage is not None:
            shutil.rmtree(stage / "new", ignore_errors=True)
            made += [stage, stage / "old"]
        # Only empty folders go, so earlier files survive even if the roll-back itself fails.
        for path in reversed(made):
            with contextlib.suppress(OSError):
                path.rmdir()


def _make_stage(folder: Path, made: list[Path]) -> Path:
    """A new folder inside `folder`. The folders that were missing on the way join `made`."""
    for path in (*reversed(folder.parents), folder):
        if not os.path.lexists(path):
            path.mkdir(exist_ok=True)
            made.append(path)
        elif not path.is_dir() and os.path.lexists(path):
            raise InputError(
                f"Cannot write to {folder}: {path} exists and is not a folder. "
                "Choose another destination."
            )
    return Path(tempfile.mkdtemp(prefix=".latentpop-", dir=folder))
