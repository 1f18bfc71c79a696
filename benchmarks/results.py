"""What a benchmark is given and what it yields, and results.json, which keeps the latter."""

import fcntl
import json
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

PATH = Path(__file__).resolve().with_name("results.json")
#: Each part is a module of this folder, whose `BENCHMARKS` yield figures and rows.
PARTS = (
    *("peers", "real", "free_runs", "traits", "large", "hour", "auto", "trust", "reading"),
    *(
        "activity",
        "circuits",
        "intervals",
        "demo",
        "calibration",
        "predictions",
        "heterogeneity",
        "reference",
        "review",
        "light",
        "misfit",
        "spontaneous",
        "cortex",
        "own_file",
        "moments",
        "sweep",
    ),
    *("contrasts", "states", "pairs", "drug"),
    *("simulators", "oracles", "speed", "family_scaling"),
)


class Choice(NamedTuple):
    """The cases that the command line asks for, in place of the published ones."""

    cases: slice | None = None
    names: Sequence[str] = ()

    def of(self, cases: Sequence, published: int | None = None) -> Sequence:
        """The chosen `cases`. By default these are the first `published`, or all."""
        return cases[self.cases or slice(published)]

    def among(self, names: Sequence[str]) -> list[str]:
        """The chosen recordings or families, or all."""
        if unknown := set(self.names) - set(names):
            raise SystemExit(f"--names takes any of {', '.join(names)}; not {', '.join(unknown)}")
        return [name for name in names if name in (self.names or names)]


class Figure(NamedTuple):
    """A measured number, with its target if it has one, and smoothing's if it is an accuracy."""

    name: str
    value: float
    low: float | None = None
    high: float | None = None
    smoothing: float | None = None

    @property
    def target(self) -> str:
        if self.low is None:
            return "" if self.high is None else f"at most {self.high:.4g}"
        if self.high is None:
            return f"at least {self.low:.4g}"
        return f"{self.low:.4g}" if self.low == self.high else f"{self.low:.4g} to {self.high:.4g}"

    @property
    def misses(self) -> bool:
        low = -math.inf if self.low is None else self.low
        high = math.inf if self.high is None else self.high
        return bool(self.target) and not low <= self.value <= high

    def __str__(self) -> str:
        verdict = "MISS" if self.misses else "ok" if self.target else ""
        beside = "" if self.smoothing is None else f", smoothing {text(self.smoothing)}"
        target = f" ({self.target})" if self.target else ""
        return f"{verdict:<4} {self.name}: {text(self.value)}{beside}{target}"


class Row(NamedTuple):
    """One row of a table, by column."""

    table: str
    cells: dict[str, Any]

    def __str__(self) -> str:
        return "     " + "; ".join(f"{name} {text(cell)}" for name, cell in self.cells.items())


def plain(value: Any) -> Any:
    """A value as JSON can hold it: without NumPy's types, in six digits, and None for a NaN."""
    value = value.item() if hasattr(value, "item") else value
    if isinstance(value, float):
        return float(f"{value:.6g}") if math.isfinite(value) else None
    return value


def text(value: Any) -> str:
    """A value as the manual shows it."""
    value = plain(value)
    if value is None:
        return "not measured"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if not isinstance(value, float):
        return str(value)
    if 0 < abs(value) < 0.001:
        return f"{value:.4f}"
    return f"{value:.{3 - sum(abs(value) >= power for power in (1, 10, 100))}f}"


def read(path: Path = PATH) -> dict[str, dict]:
    """The parts that have been measured, by name."""
    return json.loads(path.read_text("utf-8")) if path.exists() else {}


def store(part: str, entry: dict, path: Path = PATH) -> None:
    """Replace one part, whole or not at all, even while another process stores another."""
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        fcntl.flock(folder, fcntl.LOCK_EX)
        parts = read(path) | {part: entry}
        ordered = {name: parts[name] for name in PARTS if name in parts}
        partial = path.with_suffix(".partial")
        partial.write_text(json.dumps(ordered, indent=1, allow_nan=False) + "\n", "utf-8")
        partial.replace(path)
    finally:
        os.close(folder)
