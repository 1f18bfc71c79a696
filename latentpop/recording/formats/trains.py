"""Text with one spike train per line, as PySpike and many scripts write it."""

import re
from collections import Counter
from itertools import islice

import numpy as np

from latentpop.errors import InputError
from latentpop.recording.cells import as_text, parse_numbers
from latentpop.recording.columns import TIME_UNITS
from latentpop.recording.decoding import lines_of
from latentpop.recording.delimited import HEADER_LINES, has_header
from latentpop.recording.options import Options, counted, flag
from latentpop.recording.timeline import Timeline
from latentpop.support import limits

_COMMENT = ("#", "%")
_STARTS_WITH_NUMBER = re.compile(r"[-+]?\.?[0-9][0-9.eE+-]*(?:[\s,;]|$)")
_NARROW = 4  # columns; a table without a header is no wider


def recognises(text: str) -> bool:
    """Whether the lines are trains, rather than the rows of a table with or without a header."""
    start = list(islice(lines_of(text), HEADER_LINES))
    lines = [line for line in map(str.strip, start) if line and not line.startswith(_COMMENT)]
    # A header is short, and a train can be too long to try as one.
    if not lines or not _STARTS_WITH_NUMBER.match(lines[0]) or has_header([t[:999] for t in start]):
        return False
    by_comma = _commas_separate(lines)
    rows = [_split(line, by_comma) for line in lines]
    width, count = Counter(map(len, rows)).most_common(1)[0]
    if width < 2 or count < 0.75 * len(rows):
        return True
    try:
        grid = np.array([[float(c.replace(",", ".")) for c in r] for r in rows if len(r) == width])
    except ValueError:
        return False
    could_be_ids = (grid == np.floor(grid)).all(axis=0).any()
    return not could_be_ids or (width > _NARROW and bool((grid[:, 1:] >= grid[:, :-1]).all()))


def read(text: str, options: Options) -> Timeline:
    numbered = enumerate(map(str.strip, lines_of(text)), start=1)
    lines = {number: line for number, line in numbered if not line.startswith(_COMMENT)}
    filled = {number: line for number, line in lines.items() if line}
    by_comma = _commas_separate(list(filled.values()))
    sizes = np.array([len(_split(line, by_comma)) for line in filled.values()], dtype=np.int64)
    limits.check_spikes(int(sizes.sum()))
    line_of = np.repeat(list(filled), sizes)
    times = parse_numbers(
        as_text(cell for line in filled.values() for cell in _split(line, by_comma)),
        "time",
        lambda spike: f"line {line_of[spike]}",
        shift=TIME_UNITS[options.time_unit or "s"],
        comma_is_decimal=";" in text,
    )
    if not options.states_unit:
        raise InputError(
            "The file lists spike times without a header, so their unit is unknown; the largest "
            f"is {np.fmax.reduce(times, initial=0):g}. State it (s, ms or us) with "
            f"{flag('time_unit')}, or for sample numbers give {flag('sample_rate')}."
        )
    times /= options.sample_rate or 1
    if sizes.max() == 1:
        note = "Every line has one time, so all were taken as one unit's."
        return Timeline.from_trains([times], [0], notes=[note])
    notes = []
    first, last = min(filled), max(filled)
    if blank := sum(first < number < last and not line for number, line in lines.items()):
        notes.append(f"Skipped {counted(blank, 'blank line')} between trains; none is a unit.")
    index = np.repeat(np.arange(len(sizes)), sizes)
    leads = [_split(line[:40], by_comma)[:1] for line in filled.values()]
    for lowest in (0, 1):
        unit_ids = range(lowest, lowest + len(sizes))
        if len(sizes) > 2 and leads == [[str(unit)] for unit in unit_ids]:
            notes.append("The first numbers count the lines, so they were taken as unit ids.")
            firsts = np.cumsum(sizes) - sizes
            return Timeline(
                np.delete(times, firsts), np.delete(index, firsts), unit_ids, notes=notes
            )
    return Timeline(times, index, range(len(sizes)), notes=notes)


def _commas_separate(lines: list[str]) -> bool:
    """Commas mark decimals only where something else separates the numbers."""
    return not any(re.search(r"[0-9](?:\s*;|\s+[-+0-9])", line) for line in lines)


def _split(line: str, by_comma: bool) -> list[str]:
    return (line.replace(",", " ") if by_comma else line).replace(";", " ").split()
