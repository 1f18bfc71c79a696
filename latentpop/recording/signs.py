"""The marks that a misread layout leaves in spikes. Each function measures one of them."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Vector = NDArray[Any]
#: Fewer spikes than this are no evidence, and more than that add none.
FEWEST, ENOUGH = 20, 200_000
#: Seconds. No neuron fires twice within the first, and intervals between the others give the scale.
_REFRACTORY, _FLANK = 0.001, (0.004, 0.014)
#: A count of close pairs tells something once chance would give this many.
_TELLING = 10


class ClosePairs(NamedTuple):
    """Successive spikes within a refractory period, and how many chance would give."""

    found: int
    expected: float

    @property
    def is_one_neuron(self) -> bool:
        return self.expected >= _TELLING and self.found < 0.2 * self.expected

    @property
    def is_several(self) -> bool:
        return self.expected >= _TELLING and self.found > 0.35 * self.expected


def close_pairs(times: Vector, train: Vector, part: Vector | None = None) -> ClosePairs:
    """Within each train, and only between different values of `part` if that is given."""
    order = np.lexsort((times, train))
    counts = _same(train[order]) & (True if part is None else ~_same(part[order]))
    with np.errstate(invalid="ignore"):
        gaps = np.diff(times[order])[counts]
    flank = ((gaps >= _FLANK[0]) & (gaps < _FLANK[1])).sum()
    return ClosePairs(int((gaps < _REFRACTORY).sum()), flank * _REFRACTORY / np.ptp(_FLANK))


def _same(values: Vector) -> Vector:
    return values[1:] == values[:-1]


def takes_turns(times: Vector, group: Vector, part: Vector) -> bool:
    """Whether the values of `part` hold stretches of time within each group, and do not mingle."""
    order = np.lexsort((times, group))
    within = _same(group[order])
    changes = (within & ~_same(part[order])).sum()
    by_chance = within.sum() * (1 - ((np.bincount(part) / len(part)) ** 2).sum())
    return bool(within.sum() >= FEWEST and changes < 0.25 * by_chance)


def starts_again(times: Vector, train: Vector) -> bool:
    """Whether trains, in the file's order, are runs of rising times that cover the same span."""
    order = np.argsort(train[:ENOUGH], kind="stable")
    # Rows that are listed a second time are no second run.
    firsts = np.unique(train[order] + 1j * np.nan_to_num(times[order]), return_index=True)[1]
    times, train = times[order[np.sort(firsts)]], train[order[np.sort(firsts)]]
    within = _same(train)
    with np.errstate(invalid="ignore"):
        drops = -np.diff(times) * within
    # In shuffled rows, half of the steps go back.
    if within.sum() < 2 * FEWEST or not 0 < (drops > 0).sum() <= within.sum() / 4:
        return False
    runs = np.cumsum(np.append(0, drops > 0))[np.lexsort((times, train))]
    is_far = np.median(drops[drops > 0]) > 0.2 * np.ptp(times[np.isfinite(times)])
    return bool(is_far and (within & ~_same(runs)).sum() > within.sum() / 4)


def follow_each_other(times: Vector, trial: Vector) -> bool:
    """Whether trials begin one after another, as they do on a session's clock."""
    sizes = np.bincount(trial)
    first, last = np.full(len(sizes), np.inf), np.full(len(sizes), -np.inf)
    np.minimum.at(first, trial, times)
    np.maximum.at(last, trial, times)
    first, last, sizes = (each[sizes >= 3] for each in (first, last, sizes))
    if len(sizes) < 2 or sizes.sum() < FEWEST:
        return False
    # Windows may overlap if they come in order. In any other order they must be apart.
    in_order = np.mean(np.diff(first) > 0.4 * (last - first)[:-1]) >= 0.9 and len(sizes) > 4
    order = first.argsort()
    apart = np.mean(first[order][1:] >= last[order][:-1]) >= 0.9 and sizes.mean() >= 5
    return bool(in_order or apart)


def is_lattice(times: Vector, train: Vector) -> bool:
    """Whether several trains all have the same, evenly spaced times."""
    grid, sizes = np.unique(times[:ENOUGH]), np.bincount(train)
    sizes = sizes[sizes > 0]
    if len(sizes) < 2 or np.ptp(sizes) or not 5 <= len(grid) <= sizes[0] or len(times) < FEWEST:
        return False
    return bool(np.ptp(np.diff(grid)) < 0.01 * np.diff(grid).min())


def grain(times: Vector) -> float:
    """The longest step (s) of which the times' differences are all multiples, down to 10 µs."""
    ticks = np.round(np.diff(np.unique(times[:ENOUGH])) / 1e-5).astype(np.int64)
    return 1e-5 * float(np.gcd.reduce(ticks)) if ticks.size >= FEWEST else 0.0
