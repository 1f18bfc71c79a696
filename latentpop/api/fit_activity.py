"""`fit_activity`, for populations whose every spike was counted, and its `ActivityFit`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from latentpop.api.results import warn_of
from latentpop.inference.baum_viterbi.fit import RESTARTS
from latentpop.inference.baum_viterbi.observed import fit_observed
from latentpop.model.network import Network
from latentpop.support.arguments import check_seed, check_type
from latentpop.support.progress import show_progress


@dataclass(frozen=True, repr=False, eq=False)
class ActivityFit:
    """A circuit fitted to observed activity. Make one with `fit_activity`.

    Attributes:
        model: the network with its unknowns.
        parameters: `name,estimate,lower,upper,flag`; the bounds are empty.
        expected: `trial,time,population,rate`; each bin's mean (Hz), given the bins before it.
        log_likelihood: of the activity, in nats.
        converged: whether the estimate settled.
        notes: sentences on what needs care.
    """

    model: Network
    parameters: pd.DataFrame
    expected: pd.DataFrame
    log_likelihood: float
    converged: bool
    notes: tuple[str, ...]

    @property
    def network(self) -> Network:
        """The fitted circuit, with every value fixed at its estimate."""
        return self.model.fix(self.parameters.set_index("name")["estimate"])

    def __repr__(self) -> str:
        pairs = zip(self.parameters["name"], self.parameters["estimate"], strict=True)
        found = ", ".join(f"{name} {value:.4g}" for name, value in pairs) or "no unknowns"
        return f"ActivityFit({found}; {'converged' if self.converged else 'NOT converged'})"


def fit_activity(
    activity: pd.DataFrame,
    network: Network,
    *,
    restarts: int = RESTARTS,
    seed: int = 0,
    jobs: int | None = None,
    scheduler: Any = None,
    progress: bool | Callable[[str, float], None] | None = None,
) -> ActivityFit:
    """Find the unknowns under which the observed activity of all populations is most likely.

    This is the likelihood of René, Longtin and Macke (2020).

    Args:
        activity: `[trial,]time,population,rate`; spikes per neuron and second in even bins from
            time 0, unsmoothed. A bin is a step of the computation, so keep it short.
        network: the circuit, with ranges for its unknowns. Its sizes must be known, and it can
            have no spreads and no shared inputs.
        restarts: the number of random starts within the ranges.
        seed: the same seed and arguments give the same result.
        jobs: the most starts that run at once; by default one for each core.
        scheduler: the address of a Dask scheduler, or a client, to run the starts on.
        progress: as in `fit`.

    Raises:
        InputError: before any long work, if the arguments cannot be used.

    Warns:
        FitWarning: for each of the notes that need care.
    """
    advice = "Pass a simulation's activity, or read a file with pandas.read_csv."
    check_type(activity, pd.DataFrame, "activity must be a pandas table", advice)
    advice = "Read a model file with Network.from_toml(path)."
    check_type(network, Network, "network must be a Network", advice)
    random = np.random.default_rng(check_seed(seed))
    with show_progress(progress) as report:
        fields, notes = fit_observed(activity, network, random, report, restarts, jobs, scheduler)
    warn_of(notes)
    return ActivityFit(**fields)
