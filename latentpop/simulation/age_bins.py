"""The age bins, which say what cohorts the population equation keeps apart.

A cohort is born in every step, so two must merge in every step. The plain scheme always merges the
oldest into the pool. Here cohorts also merge in pairs as they age, into widths of 2, 4, 8... steps,
as soon as width |d(log hazard) / d(age)| <= resolution. The cost then depends on how much a neuron
remembers of its last spike, and hardly on how long it remembers it.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from latentpop.model.circuit import Circuit

#: The most by which the log hazards of one cohort's members should differ.
RESOLUTION = 0.35
_LONGEST_MEMORY = 20.0


class AgeBins(NamedTuple):
    """Age bins are a periodic schedule of merges. Cohort 0 is the youngest, the last the pool."""

    merge: np.ndarray  # (period,) the cohort that joins its elder at the end of the step
    age: np.ndarray  # (period, cohorts) steps since the middle of its births; 0 for the pool
    overlap: np.ndarray  # (period, cohorts) share of its own births that precede a member's
    horizon: int  # steps after which every neuron has joined the pool

    @property
    def mean_age(self) -> np.ndarray:
        """This is `age` without its rounding to whole steps. The pool's is beyond any decay."""
        return np.where(self.age > 0, self.age + 0.5 * (self.overlap > 0), 1e30).astype(np.float32)


def choose_age_bins(
    circuit: Circuit,
    step: float,
    resolution: float = RESOLUTION,
    oldest: float = math.inf,
    widest: float = 0.5,
) -> AgeBins:
    """Return the fewest age bins that resolve every parameter set, up to `oldest` seconds.

    No cohort's births cover more than the share `widest` of its age.
    """

    def plain(name: str) -> np.ndarray:
        return getattr(circuit, name).detach().cpu().numpy().astype(float)[..., None]

    softness = plain("softness")
    # Neurons fire within a few softnesses of the threshold, or else relax to about their rest.
    firing = plain("threshold") + 3 * softness
    if circuit.chain is not None:
        firing = firing - plain("state_level")[..., 0]
    excursion = np.maximum(
        abs(firing - plain("reset")), abs(np.minimum(plain("resting_potential"), firing))
    ).max(-1, keepdims=True)
    ages = np.geomspace(step, _LONGEST_MEMORY, 200)
    # Voltages pass the threshold on their way to a higher level, so they draw together late.
    tau_mem = 1.3 * plain("tau_mem")
    membrane = excursion / softness * np.exp(-np.maximum(ages - plain("refractory"), 0) / tau_mem)
    jump, tau_adaptation = plain("adaptation_jump"), plain("adaptation_tau")
    adaptation = abs(jump) / softness[..., None] * np.exp(-ages / tau_adaptation)
    tau_recovery = plain("recovery_tau")
    recovery = abs(plain("recovery_jump")) + 2 * np.linalg.norm(plain("recovery_scatter"), axis=2)
    recovery = recovery / softness[..., None] * np.exp(-ages / tau_recovery)
    # The pool keeps the mean of old adaptation, but forgets recovery, so less of that may be left.
    memory = (membrane + adaptation.sum(2) + 2 * recovery.sum(2)).max((0, 1))
    slopes = (adaptation / tau_adaptation).sum(2) + (recovery / tau_recovery).sum(2)
    slope = (membrane / tau_mem + slopes).max((0, 1))

    # Refractory cohorts stay apart, because their exposure depends on their exact age.
    counts = [math.ceil(plain("refractory").max() / step) + 1]
    age = counts[0]
    oldest = min(oldest, _LONGEST_MEMORY)
    while age * step < oldest and np.interp(age * step, ages, memory) > resolution / 3:
        doubled = 2 ** len(counts)
        fits = doubled * step * np.interp(age * step, ages, slope) <= resolution
        if fits and doubled <= widest * age:
            counts.append(0)
        counts[-1] += 1
        age += 2 ** (len(counts) - 1)
    return build_ladder(tuple(counts))


@lru_cache(maxsize=64)
def build_ladder(counts: tuple[int, ...]) -> AgeBins:
    """Return age bins that keep at least `counts[level]` cohorts of `2 ** level` steps each.

    Levels alternate like the digits of a binary counter: the first merges its two oldest cohorts in
    every second step, the next in every fourth, and the last passes its oldest to the pool.
    """
    top = len(counts) - 1
    held = [count + (level < top) for level, count in enumerate(counts)]
    merge, widths = [], []
    for phase in range(1, 2**top + 1):
        widths.append(np.repeat(2 ** np.arange(top + 1), held))
        level = (phase & -phase).bit_length() - 1
        leaving = 1 if level == top else 2
        merge.append(sum(held[: level + 1]) - leaving)
        held[0] += 1
        held[level] -= leaving
        if level < top:
            held[level + 1] += 1
    width = np.array(widths)
    oldest = width.cumsum(1)
    pool = ((0, 0), (0, 1))
    return AgeBins(
        merge=np.array(merge, dtype=np.int64),
        age=np.pad(oldest - width // 2, pool).astype(np.int64),
        overlap=np.pad((width - 1) / (2 * width), pool).astype(np.float32),
        horizon=int(oldest.max()) + 1,
    )
