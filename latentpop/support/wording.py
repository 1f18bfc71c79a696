"""Counts and lists of names as they stand in a sentence."""

from typing import Any


def counted(count: int, noun: str) -> str:
    """Such as "1 unit" and "1,200 spikes"."""
    return f"{count:,} {noun}{'s' * (int(count) != 1)}"


def listed(names: Any, most: int = 8) -> str:
    """The first few of some names."""
    words = [str(name)[:80] for name in names]
    return ", ".join(words[:most]) + f" and {len(words) - most:,} more" * (len(words) > most)
