"""The experiments by name. Listing them loads nothing heavy."""

from collections.abc import Callable
from importlib import import_module
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from latentpop.validation.papers.bench import Bench
    from latentpop.validation.papers.outcome import Outcome


class Experiment(NamedTuple):
    module: str
    question: str
    repeats: int  # at full size
    repeated: str


EXPERIMENTS = {
    "winner-take-all": Experiment(
        "competition", "Hidden activity from 9 of 1000 neurons", 20, "fits"
    ),
    "switches": Experiment("competition", "Switches of those fits when run freely", 20, "fits"),
    "heterogeneous": Experiment("competition", "Neurons that differ, and wrong sizes", 8, "fits"),
    "pulses": Experiment("competition", "Switches after a pulse, from one fit", 100, "trials"),
    "cluster-states": Experiment(
        "clusters", "The coupling from 6 of 600 neurons", 10, "sets of 7 fits"
    ),
    "cluster-change": Experiment(
        "clusters", "From 4 to 3 clusters, with 1 to 10 units", 10, "sets of 4 fits"
    ),
    "spectrum": Experiment("uncoupled", "Finite-size noise of uncoupled neurons", 20, "runs"),
    "extinction": Experiment("uncoupled", "The mass dies out without Lambda", 20, "runs"),
}


def load_experiment(name: str) -> "Callable[[Bench], Outcome]":
    """Import the function of that name from the experiment's module."""
    module = import_module(f"{__package__}.{EXPERIMENTS[name].module}")
    return getattr(module, name.replace("-", "_"))
