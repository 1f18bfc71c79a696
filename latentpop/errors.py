"""The error and the warning that latentpop raises on purpose."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """Something that the user gave cannot be used. The message names the cause and the fix."""


class FitWarning(UserWarning):
    """A result came back, but it needs care: the message says why."""


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the known name nearest to `word`, or else lists the known names."""
    names = list(known)
    nearest = get_close_matches(word, names, n=1)
    if nearest:
        return f"Did you mean {nearest[0]!r}?"
    return f"Known names: {', '.join(names) or 'none'}."
