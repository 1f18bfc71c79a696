"""Counts and lists of names as they stand in a sentence, and a result's summary."""

from collections.abc import Iterable
from typing import Any


def counted(count: int, noun: str) -> str:
    """Such as "1 unit" and "1,200 spikes"."""
    return f"{count:,} {noun}{'s' * (int(count) != 1)}"


def listed(names: Any, most: int = 8) -> str:
    """The first few of some names."""
    words = [str(name)[:80] for name in names]
    return ", ".join(words[:most]) + f" and {len(words) - most:,} more" * (len(words) > most)


def summary_text(lead: str, tables: dict[str, Any], notes: Iterable[str], digits: int = 3) -> str:
    """Join a sentence, the tables under their titles, and the notes. A table may be None."""
    parts = [lead]
    for title, table in tables.items():
        if table is not None and len(table):
            text = table.to_string(index=False, float_format=f"%.{digits}g", na_rep="")
            parts.append(f"{title}:\n{text}")
    return "\n\n".join([*parts, "\n".join(f"- {note}" for note in notes)]).strip()
