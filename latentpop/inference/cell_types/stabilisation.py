"""The test of whether a circuit is stabilised by inhibition (Tsodyks et al. 1997).

It is if its excitatory populations would leave their resting rate once all others were held at
theirs. The test does just that, to the noise-free equation.
"""

from typing import NamedTuple

import numpy as np

from latentpop.inference.cell_types.equations import COARSE_STEP, Equations, come_to_rest, vectors
from latentpop.inference.findings import Stabilisation
from latentpop.inference.roles import Roles
from latentpop.model.circuit import Circuit, build_circuit
from latentpop.support.threads import in_threads


class Stability(NamedTuple):
    """This is what the test found in each of some circuits."""

    is_steady: np.ndarray  # (sets,) whether the whole circuit comes to rest, or else oscillates
    needs_inhibition: np.ndarray  # (sets,)


def stability_of(circuit: Circuit, rates: np.ndarray, is_excitatory: np.ndarray) -> Stability:
    """Test up to LANES circuits that rest near `rates` (sets, populations) Hz.

    A circuit settles, and must be steady at the end of that. Its excitatory rates are then pushed
    up or down by a share, and watched for long enough to show a loop gain of 1.1.
    """
    settling, steady, pushed, watched = (round(s / COARSE_STEP) for s in (3.0, 0.5, 0.02, 1.0))
    push, far = 0.02, 0.3  # shares of a rate: the push, and how far an unstable one moves
    rested = come_to_rest(circuit, rates)
    settled = rested.run.rest(settling)[:, -steady:]
    whole = settled @ rested.shares
    is_steady = (np.ptp(whole, axis=1) <= far * whole.mean(1)).all(1)
    rest, is_free = settled.mean(1), is_excitatory[rested.groups.population]
    farthest = []
    for sign in (1, -1):
        run = rested.run.fork()
        run.rest(pushed, rest * (1 + sign * push * is_free))
        freed = run.rest(watched, np.where(is_free, np.nan, rest))
        ratio = (freed @ rested.shares + 1e-9) / (rest @ rested.shares + 1e-9)[:, None]
        farthest.append(abs(np.log(ratio)).max((1, 2)))
    return Stability(is_steady, np.maximum(*farthest) > far)


def stability_of_draws(equations: Equations, scores: np.ndarray, roles: Roles) -> Stability:
    """Test the circuit of each row of `scores` (draws, dimension), on all cores."""
    network, (values, rates) = equations.model.network, equations.model.values(scores)
    is_excitatory = np.isin(equations.model.names, roles.excitatory)
    found = in_threads(
        lambda v: stability_of(build_circuit(network, values[v]), rates[v], is_excitatory),
        vectors(len(values)),
    )
    return Stability._make(map(np.concatenate, zip(*found, strict=True)))


def judge(draws: Stability, roles: Roles, *, converged: bool) -> Stabilisation | None:
    """Return the verdict, or None unless the circuit has both types of cell.

    So few draws never give a probability of 0 or 1, and one with no rest counts for neither side.
    """
    if not roles.excitatory or not roles.inhibitory:
        return None
    if not roles.targets:  # without a current into a known place, an input can mimic any coupling
        return Stabilisation("cannot tell", None)
    votes = np.where(draws.is_steady, draws.needs_inhibition, 0.5)
    probability, sure = float((votes.sum() + 0.5) / (len(votes) + 1)), 0.9
    if not converged or 1 - sure < probability < sure:
        return Stabilisation("cannot tell", probability)
    if probability > 0.5:
        return Stabilisation("stabilised by inhibition", probability)
    return Stabilisation("not stabilised by inhibition", probability)
