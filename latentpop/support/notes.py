"""A note: a sentence for the reader, with a code and a severity for programs."""

from collections.abc import Iterable
from typing import Literal, Self

#: A remark only informs. A warning needs care. An alarm says that a result is not to be trusted.
Severity = Literal["remark", "warning", "alarm"]


class Note(str):
    """A note is a text. Programs should go by its `code` and `severity`, since wording changes.

    >>> note = Note("The fit did not converge.", "not_converged", "warning")
    >>> note.upper(), note.code, note.needs_care
    ('THE FIT DID NOT CONVERGE.', 'not_converged', True)
    """

    code: str
    severity: Severity

    def __new__(cls, text: str, code: str, severity: Severity = "remark") -> Self:
        note = super().__new__(cls, text)
        note.code, note.severity = code, severity
        return note

    def __getnewargs__(self) -> tuple[str, str, Severity]:  # type: ignore[override]
        return str(self), self.code, self.severity

    @property
    def needs_care(self) -> bool:
        """Whether it is raised as a `FitWarning` too."""
        return self.severity != "remark"

    def reworded(self, text: str) -> "Note":
        """Another text with the same code and severity."""
        return Note(text, self.code, self.severity)


def gravest_first(notes: Iterable[Note]) -> tuple[Note, ...]:
    """The notes that need care, and then the remarks, each in their given order."""
    return tuple(sorted(notes, key=lambda note: not note.needs_care))
