"""The conditions of one preparation, simulated together. A single recording is one condition.

Each condition has its own place in the prior's cube. The places agree but for the unknowns that may
vary, which are tied by a Gaussian copula: the normal scores z of their coordinates have the same
correlation between any two conditions. So each condition has the model's prior, and their order
does not matter.

A *joint place* is the first condition's place, with further coordinates before those of the pickup:
one for each later condition and varying unknown. All are uniform and independent under the prior.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import ndtr, ndtri

from latentpop.inference.moments.prior import Pickup
from latentpop.inference.moments.simulator import Simulated, Simulator
from latentpop.simulation.compiled.lanes import LANES
from latentpop.simulation.sweep import STEPS, Resolution

#: The correlation of the scores. A typical change is then a sixth of an unknown's range.
LIKENESS = 0.9
_PICKUP = len(Pickup._fields)


def _scores(shares: np.ndarray) -> np.ndarray:
    return ndtri(shares.clip(1e-4, 1 - 1e-4))


@dataclass
class Conditions:
    """These are the conditions' `simulators`, and the coordinates that are `varying` among them.

    Statistics of all conditions stand side by side, and so do their `tolerances` and `tails`.
    """

    simulators: Sequence[Simulator]
    varying: Sequence[int] = ()

    def __post_init__(self) -> None:
        first, targets = self.simulators[0], [each.target for each in self.simulators]
        self.prior, self.settings = first.prior, first.settings
        self.dimension = self.prior.dimension + (len(targets) - 1) * len(self.varying)
        self.tolerances = np.concatenate([target.tolerances for target in targets])
        self.tails = np.concatenate([target.tails for target in targets])
        of_units = np.hstack([target.of_units for target in targets])
        #: The places (conditions, some) of the statistics that depend on which units were drawn.
        self.of_units = np.flatnonzero(of_units).reshape(len(targets), -1)

    def split(self, joint: np.ndarray) -> np.ndarray:
        """Turn `joint` places (sets, dimension) into each condition's (conditions, sets, ...)."""
        count, own = len(self.simulators), self.prior.dimension - _PICKUP
        places = np.tile(np.delete(joint, np.s_[own:-_PICKUP], 1), (count, 1, 1))
        if self.varying:
            free = np.hstack([joint[:, self.varying], joint[:, own:-_PICKUP]])
            root = np.linalg.cholesky(LIKENESS + (1 - LIKENESS) * np.eye(count))
            scores = root @ _scores(free).reshape(len(joint), count, -1)
            places[1:, :, self.varying] = ndtr(scores[:, 1:]).swapaxes(0, 1)
        return places

    def changes(self, joint: np.ndarray) -> np.ndarray:
        """Return the later conditions' scores less the first's, as (conditions - 1, sets, varying).

        They are scaled so that, for one condition, they are standard normal under the prior.
        """
        scores = _scores(self.split(joint)[..., self.varying])
        return (scores[1:] - scores[0]) / np.sqrt(2 * (1 - LIKENESS))

    def by_condition(self, statistics: np.ndarray) -> list[np.ndarray]:
        """Split values (..., statistics) into those of each condition."""
        counts = [len(each.target.tails) for each in self.simulators]
        return np.split(statistics, np.cumsum(counts)[:-1], -1)

    def loss(self, misses: np.ndarray) -> np.ndarray:
        """Return the loss (...) for `misses` r (..., statistics), simulated less recorded values.

        It is minus the log density of Student's t, sum_j (nu + 1) / 2 log(1 + r_j^2 / (nu s_j^2)),
        so that one statistic which no circuit can match does not spoil the others. The degrees of
        freedom nu are a statistic's tail squared, and s is a fifth of its tolerance.
        """
        squares = (5 * misses / (self.tolerances * self.tails)) ** 2
        return np.log1p(squares) @ (self.tails**2 + 1) / 2

    def __call__(self, joint: np.ndarray, random: np.random.Generator) -> Simulated:
        """Simulate each row of the `joint` places in every condition, with the same units."""
        pairs = zip(self.simulators, self.split(joint), strict=True)
        seed = int(random.integers(2**63)) if len(self.simulators) > 1 else None
        found = (simulator(places, random, seed) for simulator, places in pairs)
        misses, rates, peaks = zip(*found, strict=True)
        return Simulated(np.hstack(misses), np.hstack(rates), np.column_stack(peaks))

    def refined(self, ranked: np.ndarray, random: np.random.Generator) -> Self:
        """Make the posterior's simulators from the rough ones, to suit the first `ranked` places.

        They take the finer step if the neurons fire very fast in some bin, or have a very fast
        membrane. Twice the steps are then paid for with a shorter run. All conditions get the same
        resolution, so that its error is no difference between them.
        """
        best = ranked[:LANES]
        places, fast_rate, fast_membrane = np.vstack([*self.split(best)]), 200.0, 0.004  # Hz and s
        is_fast = (
            np.median(self(best, random).peak, 0).max() > fast_rate
            or self.prior.circuit(places).tau_mem.median() < fast_membrane
        )
        typical = self.prior.circuit(np.median(places, 0)[None])
        resolution = Resolution.of(typical, STEPS[int(is_fast)])
        longest = self.settings.longest * (2 / 3 if is_fast else 1)
        simulators = [
            replace(each, resolution=resolution, seconds=min(2 * each.seconds, longest))
            for each in self.simulators
        ]
        return replace(self, simulators=simulators)
