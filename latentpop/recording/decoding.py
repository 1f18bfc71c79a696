"""From a path to text: unpack gzip, find the encoding, and name whatever is not a text file."""

import contextlib
import gzip
import io
import math
import re
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any

from charset_normalizer import from_bytes
from charset_normalizer.utils import identify_sig_or_bom

from latentpop.errors import InputError
from latentpop.support import limits
from latentpop.support.memory import check_memory

#: How far down a header may be.
HEADER_LINES = 200
_EXPORT = "Export the spikes as CSV, with the columns unit and time."
_FOREIGN = {
    b"\x89HDF": "an HDF5 or NWB file",
    b"MATLAB 5.0 MAT": "a MATLAB file",
    b"MATLAB 7.3 MAT": "a MATLAB file",
    b"\x93NUMPY": "a NumPy array file",
    b"PK\x03\x04": "a zip archive, such as an Excel workbook or an .npz file",
    b"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected Excel workbook",
    b"NEURALEV": "a Blackrock file",
    b"######## Neuralynx": "a Neuralynx file",
    b"\x89PNG": "an image",
    b"PAR1\x15": "a Parquet file",
    b"%PDF-": "a PDF document",
    b"BZh91AY": "a bzip2 archive",
    b"\xfd7zXZ": "an xz archive",
    **{bytes([0x80, protocol]): "a Python pickle" for protocol in range(2, 6)},
}
#: Every Windows code page agrees on digits and separators, so this one stands for all. Bytes that
#: it lacks become escapes, so names that differ stay different.
CODE_PAGE = "cp1252"
_DAMAGE = (
    *(EOFError, OSError, struct.error, zipfile.BadZipFile, zlib.error, SyntaxError, RuntimeError),
    *(LookupError, ValueError, TypeError, AttributeError, OverflowError),
)
_BLOCK, _START = 2**21, 4096
_CONTROL = re.compile("[\x00-\x08\x0e-\x19]")


@dataclass(frozen=True)
class Text:
    """A text of known encoding, which is read a block at a time and as often as is needed."""

    open_bytes: Callable[[], Any]
    encoding: str
    line_count: int

    @classmethod
    def of(cls, text: str) -> "Text":
        content = text.encode(errors="backslashreplace")
        return cls(lambda: io.BytesIO(content), "utf-8", text.count("\n"))

    def blocks(self, skipped: int = 0) -> Iterator[str]:
        """Yield runs of whole lines, after the `skipped` ones. Each line ends in a line feed."""
        errors = "backslashreplace" if self.encoding == CODE_PAGE else "strict"
        with _reading(), io.TextIOWrapper(self.open_bytes(), self.encoding, errors) as stream:
            for _ in range(skipped):
                stream.readline()
            while block := stream.read(_BLOCK):
                # The last mark ends the files of DOS programs.
                block = (block + stream.readline()).lstrip("\ufeff").rstrip("\x1a")
                yield block if block.endswith("\n") else f"{block}\n"

    def lines(self) -> Iterator[str]:
        """Yield the lines without their ends."""
        for block in self.blocks():
            yield from block[:-1].split("\n")

    @cached_property
    def start(self) -> list[str]:
        """The lines that could be a header."""
        return list(islice(self.lines(), HEADER_LINES))


def open_text(path: Path) -> Text:
    """Open a file that ought to hold a table. Its first bytes suffice to refuse other kinds."""
    with _reading():
        source = _source(path, limits.FILE_BYTES)
        with source() as stream:
            start = stream.read(_START)
    for signature, kind in _FOREIGN.items():
        if start.startswith(signature):
            fix = "Unpack it first." if path.suffix == ".gz" else _EXPORT
            raise InputError(f"This is {kind}, not a CSV or TSV table. {fix}")
    binary = InputError(f"This is a binary file, not a CSV or TSV table. {_EXPORT}")
    if _CONTROL.search(start.decode(_encoding_of(start), errors="replace")):
        raise binary
    text = _scan(path, source, limits.FILE_BYTES)
    if any("\0" in block for block in text.blocks()):
        raise binary
    if not any(block.strip("\ufeff\x1a \t\n") for block in text.blocks()):
        raise InputError("The file is empty. Check that it was saved or copied whole.")
    return text


def read_beside(path: Path, most: int = limits.SMALL_FILE_BYTES) -> str:
    """Return the text of one of a folder's files, with plain line ends. It may be empty."""
    try:
        with _reading():
            source = _source(path, most)
        return "".join(_scan(path, source, most).blocks())
    except InputError as error:
        raise InputError(f"{path.name}: {error}") from None


@contextlib.contextmanager
def refusing_damage(what: str, *others: type[Exception]) -> Iterator[None]:
    """Turn whatever a parser raises at a bad byte into an error that names `what` it read."""
    damage = _DAMAGE + others
    try:
        yield
    except InputError:
        raise
    except damage as error:
        raise InputError(f"{what} is truncated or damaged ({error}). Copy it again.") from None


@contextlib.contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except EOFError:
        raise InputError("The gzip file is truncated. Copy or download it again.") from None
    except (gzip.BadGzipFile, zlib.error) as error:
        raise InputError(f"The gzip file is damaged ({error}). Copy it again.") from None
    except UnicodeDecodeError as error:
        marked = error.encoding.upper().removesuffix("-LE").removesuffix("-BE")
        raise InputError(
            f"The file is marked as {marked}, but is damaged or cut short. Save it again as UTF-8."
        ) from None
    except OSError as error:
        raise InputError(f"The file cannot be opened: {error.strerror}.") from None


def _source(path: Path, most: int) -> Callable[[], Any]:
    """Return a function that opens the unpacked bytes. A pipe is kept, as it reads only once."""
    piped = io.BytesIO()
    with path.open("rb") as file:
        start = file.read(2)
        block = b"" if path.is_file() else start
        while block:
            piped.write(block)
            limits.check_size(piped.tell(), most)
            check_memory(2 * piped.tell(), "Reading the pipe", "Save it as a file.")
            block = file.read(_BLOCK)
    content = piped.getvalue()
    if start == b"\x1f\x8b":
        return lambda: gzip.open(io.BytesIO(content) if content else path)
    return lambda: path.open("rb") if path.is_file() else io.BytesIO(content)


def _scan(path: Path, source: Callable[[], Any], most: int) -> Text:
    """Check the size, count the lines and find the encoding, in one pass over the bytes."""
    sample, size, lines = bytearray(), 0, 0
    with _reading(), source() as stream:
        limits.check_size(stored := path.stat().st_size, most)
        while block := stream.read(_BLOCK):
            size += len(block)
            lines += max(block.count(b"\n"), block.count(b"\r"))
            limits.check_size(size, most)
            limits.check_expansion(size, stored or size)
            if not sample or not block.isascii():  # more ASCII would rule out no encoding
                sample += block
    return Text(source, _encoding_of(bytes(sample)), lines)


def _encoding_of(sample: bytes) -> str:
    """Return the marked encoding, or else the form of Unicode that fits, or else the code page.

    The library's ranking is made for prose. With a free choice, it takes some tables in UTF-8 for
    Windows-1252, and some in a code page for UTF-16, in which every digit has a zero byte.
    """
    forms = ["utf_16_le", "utf_16_be"] if sample.count(0) > len(sample) / 4 else ["utf_8"]
    match = from_bytes(sample, cp_isolation=forms, threshold=math.inf).best()
    return identify_sig_or_bom(sample)[0] or (match.encoding if match else CODE_PAGE)
