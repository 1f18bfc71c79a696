"""What every family is: checked parameters, a neuron-level simulator and a population equation."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

from latentpop.families.parameters import Parameters
from latentpop.families.recorder import Outcome
from latentpop.families.run import Run


@dataclass(frozen=True, kw_only=True)
class Family(Parameters):
    """A kind of network. Subclass it as a `@dataclass(frozen=True, kw_only=True)`.

    Every field is a parameter with a default, and is checked against its annotation (see
    `fields`). Inside a family, all times and rates are in its own unit of time.

    Attributes:
        name: the word for the family in files and on the command line.
        presets: named changes to the defaults.
        size: the number of neurons.
        time_unit: seconds per unit of the family's time.
    """

    @abstractmethod
    def simulate_neurons(self, run: Run) -> Outcome:
        """Follow every neuron through one trial."""

    @abstractmethod
    def solve_population(self, run: Run) -> Outcome:
        """Solve the population equation for one trial."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # With an inherited name, a saved file would run the parent's equations.
        if "name" not in vars(cls):
            cls.name = cls.__name__
