"""From a path to text: unpack gzip, find the encoding, and name whatever is not a text file."""

import codecs
import contextlib
import gzip
import io
import re
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any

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
# The little-endian mark of UTF-32 starts with that of UTF-16, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
#: Every Windows code page agrees on digits and separators. Bytes that this one lacks become
#: escapes, so names that differ stay different.
_CODE_PAGE = "cp1252"
_BLOCK, _START = 2**19, 4096
_CONTROL = re.compile("[\x00-\x08\x0e-\x19]")


@dataclass(frozen=True)
class Text:
    """A text that is known to decode. It is read a block at a time, as often as is needed."""

    open_bytes: Callable[[], Any]
    encoding: str
    line_count: int

    @classmethod
    def of(cls, text: str) -> "Text":
        content = text.encode(errors="backslashreplace")
        return cls(lambda: io.BytesIO(content), "utf-8", text.count("\n"))

    @property
    def code_page_assumed(self) -> bool:
        return self.encoding == _CODE_PAGE

    def blocks(self, skipped: int = 0) -> Iterator[str]:
        """Runs of whole lines after the first few, each of which ends in a plain line feed."""
        with _decoded(self.open_bytes(), self.encoding) as stream:
            for _ in range(skipped):
                stream.readline()
            while block := stream.read(_BLOCK):
                # The last mark ends the files of DOS programs.
                block = (block + stream.readline()).lstrip("\ufeff").rstrip("\x1a")
                yield block if block.endswith("\n") else f"{block}\n"

    def lines(self) -> Iterator[str]:
        """Without their ends."""
        for block in self.blocks():
            yield from block[:-1].split("\n")

    @cached_property
    def start(self) -> list[str]:
        """The lines that could be a header."""
        return list(islice(self.lines(), HEADER_LINES))


def open_text(path: Path) -> Text:
    """A file that ought to hold a table. Its first bytes suffice to refuse any other kind."""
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
    text, is_blank, has_zeros = _scan(path, source, limits.FILE_BYTES)
    if has_zeros:
        raise binary
    if is_blank:
        raise InputError("The file is empty. Check that it was saved or copied whole.")
    return text


def read_beside(path: Path, most: int = limits.SMALL_FILE_BYTES) -> str:
    """The text, with plain line ends, of one of several files. It may be empty."""
    try:
        with _reading():
            source = _source(path, most)
        return "".join(_scan(path, source, most)[0].blocks())
    except InputError as error:
        raise InputError(f"{path.name}: {error}") from None


def lines_of(text: str) -> Iterator[str]:
    """The lines, whatever ends them. Blocks avoid a copy of the text at four bytes a letter."""
    start = 0
    while start < len(text):
        stop = text.find("\n", start + _BLOCK) + 1 or len(text)
        yield from io.StringIO(text[start:stop], newline=None)
        start = stop


@contextlib.contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except EOFError:
        raise InputError("The gzip file is truncated. Copy or download it again.") from None
    except (gzip.BadGzipFile, zlib.error) as error:
        raise InputError(f"The gzip file is damaged ({error}). Copy it again.") from None
    except OSError as error:
        raise InputError(f"The file cannot be opened: {error.strerror}.") from None


def _source(path: Path, most: int) -> Callable[[], Any]:
    """What opens the file's bytes, unpacked. A pipe can be read only once, and so is kept."""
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


def _decoded(stream: Any, encoding: str) -> io.TextIOWrapper:
    return io.TextIOWrapper(
        stream, encoding, "backslashreplace" if encoding == _CODE_PAGE else "strict"
    )


def _scan(path: Path, source: Callable[[], Any], most: int) -> tuple[Text, bool, bool]:
    """One pass that settles the encoding; and whether the text is blank, and has zeros."""
    with _reading():
        limits.check_size(stored := path.stat().st_size, most)
        with source() as stream:
            marked = _encoding_of(stream.read(_START))
        for encoding in (marked, _CODE_PAGE):
            lines, size, is_blank, has_zeros = 0, 0, True, False
            try:
                with _decoded(source(), encoding) as text:
                    while block := text.read(_BLOCK):
                        lines, size = lines + block.count("\n"), size + len(block)
                        is_blank = is_blank and not block.strip("\ufeff\x1a \t\n")
                        has_zeros = has_zeros or "\x00" in block
                        limits.check_size(size, most)
                        limits.check_expansion(size, stored or size)
                break
            except UnicodeError:
                if marked in _MARKS.values():
                    raise InputError(
                        f"The file is marked as {marked.removesuffix('-sig').upper()}, but is "
                        "damaged or cut short. Save it again as UTF-8."
                    ) from None
    return Text(source, encoding, lines), is_blank, has_zeros


def _encoding_of(start: bytes) -> str:
    for mark, name in _MARKS.items():
        if start.startswith(mark):
            return name
    # In UTF-16, every second byte of a table of numbers is zero and the others never are.
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if odd > len(start) / 4 and not even:
        return "utf-16-le"
    if even > len(start) / 4 and not odd:
        return "utf-16-be"
    return "utf-8"
