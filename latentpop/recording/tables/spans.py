"""The cells of a plain block of text, as spans of its bytes.

Making a Python string of each cell would take most of the time of reading a large table.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

_LINE_FEED, _QUOTE, _SPACE, _ZERO = b'\n" 0'
#: A float holds so many digits and such a power of ten exactly, so their quotient is rounded once.
_DIGITS, _POWERS = 15, 10.0 ** np.arange(23)
#: The bytes that are compared as one number.
_WORD = 8
_MASKS = np.array([2 ** (8 * length) - 1 for length in range(_WORD + 1)], np.uint64)


class Spans(NamedTuple):
    """A table's cells (rows, columns), or those of one column (rows,)."""

    letters: NDArray[np.uint8]  # with a margin after the text
    starts: NDArray[Any]
    ends: NDArray[Any]

    def column(self, place: int) -> "Spans":
        return Spans(self.letters, self.starts[:, place], self.ends[:, place])

    @property
    def is_filled(self) -> bool:
        return bool(((self.ends > self.starts) & (self.letters[self.ends - 1] > _SPACE)).all())

    def texts(self) -> list[str]:
        sizes = self.ends - self.starts + 1
        ends = np.cumsum(sizes)
        letters = self.letters[np.arange(ends[-1]) + np.repeat(self.ends + 1 - ends, sizes)]
        letters[ends - 1] = _LINE_FEED
        return letters[:-1].tobytes().decode().split("\n")

    def distinct(self) -> tuple[NDArray[Any], list[str]] | None:
        """Each cell's place among the different ones, and those; or None if any is long."""
        lengths = self.ends - self.starts
        if lengths.max() > _WORD:
            return None
        windows = np.ndarray(len(self.letters) - _WORD, "<u8", self.letters, strides=(1,))
        keys = windows[self.starts] & _MASKS[lengths]
        found = np.unique(keys)
        texts = [key.decode() for key in found.astype("<u8").view("S8").tolist()]
        return found.searchsorted(keys), texts

    def decimals(self, mark: str, shift: int) -> NDArray[np.float64] | None:
        """Over ten to the `shift`, if all are a few digits with at most one decimal `mark`."""
        lengths = self.ends - self.starts
        if lengths.max() > _DIGITS + 1:
            return None
        whole, decimals, marks = np.zeros((3, len(lengths)), np.int64)
        for place in range(lengths.max()):
            letter, inside = self.letters[self.starts + place], place < lengths
            is_digit, is_mark = inside & (letter - _ZERO < 10), inside & (letter == ord(mark))
            if (inside != (is_digit | is_mark)).any():
                return None
            whole = np.where(is_digit, 10 * whole + (letter - _ZERO), whole)
            decimals += is_digit & (marks > 0)
            marks += is_mark
        if ((marks > 1) | (lengths == marks) | (lengths - marks > _DIGITS)).any():
            return None
        return whole / _POWERS[decimals + shift]


def split_plainly(block: str, separator: str, width: int) -> Spans | None:
    """The cells, if each line has `width` and quotes only enclose whole cells."""
    content = block.encode()
    letters = np.frombuffer(content + bytes(_DIGITS + _WORD), np.uint8)
    text = letters[: len(content)]
    line_ends = np.flatnonzero(text == _LINE_FEED)
    if separator == " ":
        edges = np.flatnonzero(np.diff(text > _SPACE, prepend=False))
        starts, ends = edges[::2].copy(), edges[1::2].copy()
    else:
        ends = np.flatnonzero((text == ord(separator)) | (text == _LINE_FEED))
        starts = np.append(0, ends[:-1] + 1)
        starts += letters[starts] == _SPACE
    if (
        not line_ends.size
        or (np.diff(ends.searchsorted(line_ends, "right"), prepend=0) != width).any()
    ):
        return None
    if quotes := content.count(b'"'):
        is_quoted = (
            (letters[starts] == _QUOTE) & (letters[ends - 1] == _QUOTE) & (ends > starts + 1)
        )
        if 2 * is_quoted.sum() != quotes:
            return None
        starts, ends = starts + is_quoted, ends - is_quoted
    return Spans(letters, starts.reshape(-1, width), ends.reshape(-1, width))
