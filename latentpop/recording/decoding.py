"""From a path to text: unpack gzip, find the encoding, and name whatever is not a text file."""

import codecs
import gzip
import re
import zlib
from pathlib import Path

from latentpop.errors import InputError

_EXPORT = "Export the spikes as CSV, with the columns unit and time."
_FOREIGN = {
    b"\x89HDF": "an HDF5 or NWB file",
    b"MATLAB 5.0 MAT": "a MATLAB file",
    b"MATLAB 7.3 MAT": "a MATLAB file",
    b"\x93NUMPY": "a NumPy array file",
    b"PK\x03\x04": "a zip archive, such as an Excel workbook or an .npz file",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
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
_CONTROL = re.compile("[\x00-\x08\x0e-\x19]")


def read_text(path: Path) -> tuple[str, bool]:
    """The text of a file, and whether its code page had to be assumed."""
    data = _read_bytes(path)
    for signature, kind in _FOREIGN.items():
        if data.startswith(signature):
            raise InputError(f"This is {kind}, not a CSV or TSV table. {_EXPORT}")
    text, assumed = _decode(data)
    if "\x00" in text or _CONTROL.search(text, 0, 4096):
        raise InputError(f"This is a binary or damaged file, not a CSV or TSV table. {_EXPORT}")
    text = text.rstrip("\x1a")  # the end-of-file mark of DOS programs
    if not text or text.isspace():
        raise InputError("The file is empty. It needs a header and one row per spike.")
    return text, assumed


def _read_bytes(path: Path) -> bytes:
    try:
        if path.is_dir():
            raise InputError("This is a folder. Give the path of a CSV or TSV file of spikes.")
        data = path.read_bytes()
    except FileNotFoundError:
        raise InputError("There is no such file. Check the path and its spelling.") from None
    except OSError as error:
        raise InputError(f"The file cannot be opened: {error.strerror}.") from None
    if not data.startswith(b"\x1f\x8b"):
        return data
    try:
        return gzip.decompress(data)
    except EOFError:
        raise InputError("The gzip file is truncated. Copy or download it again.") from None
    except (OSError, zlib.error) as error:
        raise InputError(f"The gzip file is damaged ({error}). Copy it again.") from None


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
