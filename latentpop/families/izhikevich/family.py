"""The `izhikevich` family: its presets, and the choice of a solver."""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np

from latentpop.families.family import Outcome, Presets, Run
from latentpop.families.izhikevich import equations, network
from latentpop.families.izhikevich.model import IzhikevichParameters
from latentpop.families.stepping import add_driven_units

#: The steps of the network and of the population equation, by neuron.
_STEPS = {"izhikevich": (0.01, 0.02), "adex": (2e-4, 1e-3), "quartic": (5e-4, 5e-3)}

_KEYS = ("alpha", "v_reset", "v_peak", "reversal", "tau_syn", "tau_w", "s_jump", "w_jump", "b")


def _cell_type(*values: float, **more: Any) -> dict[str, Any]:
    return {**dict(zip(_KEYS, values, strict=True)), **more}


def _noisy(*values: float, **more: Any) -> dict[str, Any]:
    """Return a cell type of Nicola's Table 5.2, under an input that keeps chattering ones tonic."""
    alpha, v_reset, v_peak, w_jump, recovery, b = values
    setting = {"conductance": 0.33, "current": 0.29, "noise": 0.05, **more}
    return _cell_type(alpha, v_reset, v_peak, 1, 1.5, 1 / recovery, 1, w_jump, b, **setting)


@dataclass(frozen=True, kw_only=True)
class Izhikevich(IzhikevichParameters):
    __doc__ = IzhikevichParameters.__doc__  # so that help() explains the fields

    name = "izhikevich"
    presets: ClassVar[Presets] = {
        "tonic": {"current": 0.33, "noise": 0},
        "bursting": {"noise": 0},
        "adex": _cell_type(
            *(0, -1.25, 65, 5, 2.06, 3.63, 0.5, 21.92, 0),
            neuron="adex",
            conductance=20,
            current=4.25,
            noise=0,
            v_start=(-1.25, 0),
            size=300,
            time_unit=0.05,
        ),
        "quartic": _cell_type(
            *(0, 0, 10, 2, 2, 50, 1, 0.36, 0),
            neuron="quartic",
            conductance=5,
            current=5,
            noise=0,
            v_start=(0, 1),
            size=300,
            time_unit=0.02,
        ),
        # 1 is 10562.5 pA of current or 162.5 nS of conductance.
        "heterogeneous": _cell_type(
            *(0.6215, 0.1538, 1.461, 1, 2.6, 130, 0.8, 0.0189, -0.0062),
            conductance=1.231,
            current=5000 / 10562.5,
            spread=2000 / 10562.5,
            noise=0,
            time_unit=1 / 650,
        ),
        "ca1": _noisy(0.25, 0.25, 1.67, 0.028, 0.033, 0.017),
        "chattering": _noisy(0.33, 0.33, 1.42, 0.028, 0.017, 0.011),
        "intrinsically-bursting": _noisy(0.4, 0.25, 1.67, 0.019, 0.017, 0.056),
        "regular-spiking": _noisy(0.33, 0.17, 1.58, 0.04, 0.07, -0.048),
        "fast-spiking": _noisy(0.18, 0.18, 1.45, 0, 0.2, 1.38, cubic_adaptation=True),
        "ks": _noisy(0.72, 0.154, 1.462, 0.012, 0.005, -0.003, slow_factor=0.03),
    }

    def default_step(self, level: str) -> float:
        return _STEPS[self.neuron][level == "meso"]

    def memory(self, level: str) -> float:
        grid = 300.0 * self.cells * (self.quantiles if self.heterogeneous else 1)
        return super().memory(level) + grid * (level == "meso")

    def simulate_neurons(self, run: Run) -> Outcome:
        self._check_step(run)
        return network.follow(self, run, np.arange(self.size))

    def solve_population(self, run: Run) -> Outcome:
        self._check_step(run)
        outcome = equations.solve(self, run)
        synapse = np.asarray(outcome.states["s"])
        return add_driven_units(run, outcome, synapse, partial(network.follow, self))

    def _check_step(self, run: Run) -> None:
        run.check_step(0, min(self.tau_syn, self.tau_w) / 2, "tau_syn and tau_w")
