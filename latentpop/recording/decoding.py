"""From a path to text: unpack gzip, find the encoding, and name whatever is not a text file."""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path

from latentpop.errors import InputError
from latentpop.support import limits
from latentpop.support.arguments import check_memory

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
# The little-endian mark of UTF-32 starts with that of UTF-16, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_BLOCK = 2**20
_CONTROL = re.compile("[\x00-\x08\x0e-\x19]")


def read_text(path: Path) -> tuple[str, bool]:
    """The text of a file, and whether its code page had to be assumed."""
    data = _read_bytes(path, limits.FILE_BYTES)
    for signature, kind in _FOREIGN.items():
        if data.startswith(signature):
            fix = "Unpack it first." if path.suffix == ".gz" else _EXPORT
            raise InputError(f"This is {kind}, not a CSV or TSV table. {fix}")
    text, assumed = _decode(data)
    if "\x00" in text or _CONTROL.search(text, 0, 4096):
        raise InputError(f"This is a binary or damaged file, not a CSV or TSV table. {_EXPORT}")
    text = text.rstrip("\x1a")  # the end-of-file mark of DOS programs
    if not text or text.isspace():
        raise InputError("The file is empty. It needs a header and one row per spike.")
    return text, assumed


def read_beside(path: Path, most: int = limits.SMALL_FILE_BYTES) -> str:
    """The text, with plain line ends, of one of several files. It may be empty."""
    try:
        text = _decode(_read_bytes(path, most))[0]
    except InputError as error:
        raise InputError(f"{path.name}: {error}") from None
    return text.rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def lines_of(text: str) -> Iterator[str]:
    """The lines, whatever ends them. Blocks avoid a copy of the text at four bytes a letter."""
    start = 0
    while start < len(text):
        stop = text.find("\n", start + _BLOCK) + 1 or len(text)
        yield from io.StringIO(text[start:stop], newline=None)
        start = stop


def _read_bytes(path: Path, most: int) -> bytes:
    def check(size: int) -> None:
        limits.check_size(size, most)
        check_memory(3 * size, "Reading the file", "Save a part of it.")

    try:
        check(path.stat().st_size)
        with path.open("rb") as file:
            data = file.read() if path.is_file() else _read_stream(file, check)
    except OSError as error:
        raise InputError(f"The file cannot be opened: {error.strerror}.") from None
    if not data.startswith(b"\x1f\x8b"):
        return data

    def check_unpacked(size: int) -> None:
        limits.check_expansion(size, len(data))
        check(size)

    try:
        with gzip.open(io.BytesIO(data)) as unpacked:
            return _read_stream(unpacked, check_unpacked)
    except EOFError:
        raise InputError("The gzip file is truncated. Copy or download it again.") from None
    except (OSError, zlib.error) as error:
        raise InputError(f"The gzip file is damaged ({error}). Copy it again.") from None


def _read_stream(stream: io.BufferedIOBase, check: Callable[[int], None]) -> bytes:
    """Content whose size is known only by reading it."""
    content = io.BytesIO()
    while block := stream.read(_BLOCK):
        check(content.tell() + len(block))
        content.write(block)
    return content.getvalue()


def _decode(data: bytes) -> tuple[str, bool]:
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if encoding:
        try:
            return data.decode(encoding).lstrip("\ufeff"), False
        except UnicodeDecodeError as error:
            raise InputError(
                f"The file is marked as {encoding.removesuffix('-sig').upper()}, but is damaged "
                f"or cut short at byte {error.start}. Save it again as UTF-8."
            ) from None
    try:
        return data.decode(_unmarked_encoding(data[:4096])), False
    except UnicodeDecodeError:
        # Every Windows code page agrees on digits and separators. Bytes that this one lacks
        # become escapes, so names that differ stay different.
        return data.decode("cp1252", errors="backslashreplace"), True


def _unmarked_encoding(start: bytes) -> str:
    """In UTF-16, every second byte of a table of numbers is zero and the others never are."""
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if odd > len(start) / 4 and not even:
        return "utf-16-le"
    if even > len(start) / 4 and not odd:
        return "utf-16-be"
    return "utf-8"
