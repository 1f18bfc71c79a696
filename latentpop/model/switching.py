"""The known part of the shared input that switches: which state follows which, and the first."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from latentpop.errors import InputError
from latentpop.model.values import check_numbers, is_list
from latentpop.support import limits

SWITCHING_KEYS = ("dwell", "next", "initial", "shares", "level", "profile")
_ROUNDING = 1e-6


class Chain(NamedTuple):
    """This is a continuous-time Markov chain, but for its dwell times, which may be unknown."""

    next: np.ndarray  # (states left, states entered) chances
    initial: np.ndarray | None  # (states,) chances at time 0; None if the chain is stationary
    shares: np.ndarray | None  # (states,) of the time, for homeostasis; None for the long run

    def occupancy(self, dwell: np.ndarray) -> np.ndarray:
        """Return the long-run shares of the time (states,), for mean `dwell` times (states,)."""
        states = len(self.next)
        balance = np.vstack([self.next.T - np.eye(states), np.ones(states)])
        visits = np.linalg.lstsq(balance, np.eye(states + 1)[-1])[0].clip(min=0)
        return np.asarray(visits * dwell / (visits @ dwell))


def parse_chain(given: Mapping[str, Any], states: int) -> tuple[dict[str, Any], Chain]:
    """Check the known keys of a model's [switching], and return them and their chain."""
    if not 2 <= states <= limits.STATES:
        raise InputError(
            f"[switching] needs dwell = [...], with the mean time (s) in each of 2 to "
            f"{limits.STATES} states, but has {states}."
        )
    kept: dict[str, Any] = {}
    following, initial = (1 - np.eye(states)) / (states - 1), None
    if "next" in given:
        rows = check_states(given["next"], "switching.next", states, "rows")
        kept["next"] = [
            _check_chances(row, f"row {number} of switching.next", states)
            for number, row in enumerate(rows, 1)
        ]
        following = np.array(kept["next"])
        if following.diagonal().any():
            raise InputError(
                f"Row {np.flatnonzero(following.diagonal())[0] + 1} of switching.next lets a state "
                "follow itself. Put 0 on the diagonal; dwell says how long a state lasts."
            )
    if "initial" in given:
        kept["initial"] = _check_chances(given["initial"], "switching.initial", states)
        initial = np.array(kept["initial"]) / sum(kept["initial"])
    elif not _has_common_destination(following):
        raise InputError(
            "switching.next has sets of states that never reach each other, so the chain has no "
            "single stationary distribution. Connect them, or add initial = [...]."
        )
    if "shares" in given:
        kept["shares"] = _check_chances(given["shares"], "switching.shares", states)
    shares = np.array(kept["shares"]) if "shares" in kept else None
    return kept, Chain(following / following.sum(1, keepdims=True), initial, shares)


def check_states(entries: Any, where: str, states: int, things: str = "values") -> list[Any]:
    """Return `entries` as a list, if it is one with an entry for each state."""
    listed = list(entries) if is_list(entries) else None
    if listed is None or len(listed) != states:
        found = f"is {entries!r}" if listed is None else f"has {len(listed)}"
        raise InputError(
            f"Expected a list of {states} {things} in {where}, one for each state in "
            f"switching.dwell, but it {found}."
        )
    return listed


def _check_chances(entries: Iterable[Any], where: str, states: int) -> list[float]:
    chances = check_numbers(check_states(entries, where, states, "numbers"), where)
    if min(chances) < 0 or abs(sum(chances) - 1) > _ROUNDING:
        raise InputError(
            f"The chances in {where} must be 0 or more and add up to 1, but the least is "
            f"{min(chances):g} and the sum is {sum(chances):.9g}."
        )
    return chances


def _has_common_destination(following: np.ndarray) -> bool:
    """Return whether all states can reach one, which makes the stationary chances unique."""
    reaches = (following > 0) | np.eye(len(following), dtype=bool)
    return bool(np.linalg.matrix_power(reaches, len(following)).all(0).any())
