"""Whether a circuit is stabilised by inhibition (Tsodyks et al. 1997).

It is if its excitatory populations would leave their resting rate once all others were held at
theirs. That is tested as it is said, on the noise-free equation.
"""

from typing import NamedTuple

import numpy as np

from latentpop.inference.cell_types.equations import COARSE_STEP, come_to_rest
from latentpop.inference.findings import Stabilisation
from latentpop.model.circuit import Circuit

#: The probability from which a verdict is given.
SURE = 0.9
#: The excitatory rates are pushed by this share, and count as unstable once they are off by that.
_PUSH, _LEFT = 0.02, 0.3
#: Seconds of coming to rest, of its end that must be steady, of the push, and of watching. A loop
#: gain of 1.1 shows in that time.
_SETTLING, _STEADY, _PUSHED, _WATCHED = 3.0, 0.5, 0.02, 1.0


class Stability(NamedTuple):
    is_steady: np.ndarray  # (sets,) whether the whole circuit comes to rest, or else oscillates
    needs_inhibition: np.ndarray  # (sets,)


def stability_of(circuit: Circuit, rates: np.ndarray, is_excitatory: np.ndarray) -> Stability:
    """For up to LANES circuits that rest near `rates` (sets, populations)."""
    rested = come_to_rest(circuit, rates)
    settled = rested.run.rest(round(_SETTLING / COARSE_STEP))[:, -round(_STEADY / COARSE_STEP) :]
    whole = settled @ rested.shares
    is_steady = (np.ptp(whole, axis=1) <= _LEFT * whole.mean(1)).all(1)
    rest, is_free = settled.mean(1), is_excitatory[rested.groups.population]
    farthest = []
    for sign in (1, -1):
        run = rested.run.fork()
        run.rest(round(_PUSHED / COARSE_STEP), rest * (1 + sign * _PUSH * is_free))
        freed = run.rest(round(_WATCHED / COARSE_STEP), np.where(is_free, np.nan, rest))
        ratio = (freed @ rested.shares + 1e-9) / (rest @ rested.shares + 1e-9)[:, None]
        farthest.append(abs(np.log(ratio)).max((1, 2)))
    return Stability(is_steady, np.maximum(*farthest) > _LEFT)


def judge(draws: Stability, *, converged: bool) -> Stabilisation:
    """So few draws never give a probability of 0 or 1, and one with no rest counts for neither."""
    votes = np.where(draws.is_steady, draws.needs_inhibition, 0.5)
    probability = float((votes.sum() + 0.5) / (len(votes) + 1))
    if not converged or 1 - SURE < probability < SURE:
        return Stabilisation("cannot tell", probability)
    if probability > 0.5:
        return Stabilisation("stabilised by inhibition", probability)
    return Stabilisation("not stabilised by inhibition", probability)
