"""The parameters and presets of the `izhikevich` family."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal

import numpy as np
from scipy.special import ndtri

from latentpop.errors import InputError
from latentpop.families.family import Family
from latentpop.families.fields import Count, NonNegative, Positive
from latentpop.families.izhikevich import density, mean_field, network
from latentpop.families.recorder import Outcome
from latentpop.families.run import Run
from latentpop.families.stepping import levels, refine

#: The steps of the network and of the population equation, by neuron.
_STEPS = {"izhikevich": (0.01, 0.02), "adex": (2e-4, 1e-3), "quartic": (5e-4, 5e-3)}

_KEYS = ("alpha", "v_reset", "v_peak", "reversal", "tau_syn", "tau_w", "s_jump", "w_jump", "b")


def _cell(*values: float, **more: Any) -> dict[str, Any]:
    return {**dict(zip(_KEYS, values, strict=True)), **more}


def _noisy(*values: float, **more: Any) -> dict[str, Any]:
    """A cell type of Table 5.2, under an input that keeps chattering cells tonic."""
    alpha, v_reset, v_peak, w_jump, recovery, b = values
    setting = {"conductance": 0.33, "current": 0.29, "noise": 0.05, **more}
    return _cell(alpha, v_reset, v_peak, 1, 1.5, 1 / recovery, 1, w_jump, b, **setting)


@dataclass(frozen=True, kw_only=True)
class Izhikevich(Family):
    """An all-to-all network of adapting neurons. All values are dimensionless.

    Attributes:
        neuron: F(v) is v (v - alpha), exp(v) - v ("adex") or v^4 - 2 v / tau_w ("quartic").
        slow_factor: multiplies the Izhikevich neuron's F(v) below alpha.
        cubic_adaptation: whether max(v, 0)^3 drives w, in place of v.
        noise: the SD of the white noise on each potential, per root of unit time.
        reflecting: whether the potentials are held at or above v_reset.
        varying: the parameter that differs between neurons, through `spread` or `values`.
        spread: its Gaussian SD across neurons.
        values: a sample of its distribution, which replaces both its own value and `spread`.
        equation: "mfi" ignores the differences between neurons, "mfii" gives them one shared w,
            and "mfiii" one w for each quantile. "density" also follows the potentials' density;
            "auto" takes it for identical noisy neurons, and "mfiii" otherwise.
        quantiles: how many values of the varying parameter the equations follow.
        cells: the number of grid cells between v_reset and v_peak.
        v_start: the range of the uniform first potentials; by default v_reset to v_peak.
    """

    name = "izhikevich"
    presets: ClassVar[Mapping[str, Mapping[str, Any]]] = {
        "tonic": {"current": 0.33, "noise": 0},
        "bursting": {"noise": 0},
        "adex": _cell(
            *(0, -1.25, 65, 5, 2.06, 3.63, 0.5, 21.92, 0),
            neuron="adex",
            conductance=20,
            current=4.25,
            noise=0,
            v_start=(-1.25, 0),
            size=300,
            time_unit=0.05,
        ),
        "quartic": _cell(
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
        "heterogeneous": _cell(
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

    time_unit: Positive = 0.01
    neuron: Literal["izhikevich", "adex", "quartic"] = "izhikevich"
    alpha: float = 0.62
    v_reset: float = 0.15
    v_peak: float = 1.46
    current: float = 0.24
    conductance: NonNegative = 0.61
    reversal: float = 1.0
    tau_syn: Positive = 2.6
    s_jump: Positive = 0.8
    tau_w: Positive = 130.0
    w_jump: NonNegative = 0.0189
    b: float = 0.0
    slow_factor: Positive = 1.0
    cubic_adaptation: bool = False
    noise: NonNegative = 0.02
    reflecting: bool = False
    varying: Literal["current", "conductance", "w_jump"] = "current"
    spread: NonNegative = 0.0
    values: tuple[float, ...] = ()
    equation: Literal["auto", "mfi", "mfii", "mfiii", "density"] = "auto"
    quantiles: Count = 100
    cells: Count = 200
    v_start: tuple[float, ...] = ()
    w_start: float = 0.0
    s_start: NonNegative = 0.0

    def check(self) -> None:
        if not self.v_reset < self.v_peak:
            raise InputError(f"v_reset ({self.v_reset:g}) must be below v_peak ({self.v_peak:g}).")
        if self.neuron == "adex" and self.v_peak > 200:
            raise InputError("v_peak must be at most 200 for adex, or exp(v) would overflow.")
        if self.neuron != "izhikevich" and self.slow_factor != 1:
            raise InputError(f"slow_factor belongs to the izhikevich neuron, not to {self.neuron}.")
        start = self.start_range
        if len(start) != 2 or not start[0] <= start[1] <= self.v_peak:
            raise InputError(f"v_start must be [low, high], up to v_peak, not {list(start)}.")
        if self.reflecting and start[0] < self.v_reset:
            raise InputError("With reflecting = true, v_start cannot reach below v_reset.")
        if self.values and self.spread:
            raise InputError("Give values or spread, not both. Set spread = 0 to use the values.")
        edge = self.quantile(np.array([0.5 / max(self.size, self.quantiles)]))[0]
        if self.varying != "current" and edge < 0:
            raise InputError(
                f"Some neurons would have a negative {self.varying} ({edge:.3g}). "
                "Use a smaller spread, or values that are 0 or more."
            )

    @property
    def start_range(self) -> tuple[float, ...]:
        """The lowest and the highest first potential."""
        return self.v_start or (self.v_reset, self.v_peak)

    @property
    def heterogeneous(self) -> bool:
        """Whether any parameter differs between neurons."""
        return bool(self.spread or self.values)

    def quantile(self, probabilities: np.ndarray) -> np.ndarray:
        """The quantiles of the varying parameter."""
        if self.values:
            return np.quantile(self.values, probabilities, method="inverted_cdf")
        return getattr(self, self.varying) + self.spread * ndtri(probabilities)

    def own_values(self, varied: np.ndarray) -> np.ndarray:
        """(3, neurons) current, conductance and w_jump, given the varying one (neurons,)."""
        names = ("current", "conductance", "w_jump")
        rows = [varied if name == self.varying else getattr(self, name) for name in names]
        return np.array(np.broadcast_arrays(*rows), dtype=float)

    def groups(self) -> np.ndarray:
        """`own_values` of the equally large groups that the population equation follows."""
        varied = self.quantile(levels(self.quantiles if self.heterogeneous else 1))
        return self.own_values(varied.mean(keepdims=True) if self.equation == "mfi" else varied)

    def default_step(self, level: str) -> float:
        return _STEPS[self.neuron][level == "meso"]

    def memory(self, level: str) -> float:
        grid = 300.0 * self.cells * (self.quantiles if self.heterogeneous else 1)
        return super().memory(level) + grid * (level == "meso")

    def simulate_neurons(self, run: Run) -> Outcome:
        self._check_step(run)
        outcome = network.follow(self, run, np.arange(self.size))
        return replace(outcome, neurons=self._describe_neurons())

    def solve_population(self, run: Run) -> Outcome:
        self._check_step(run)
        simple = self.equation == "auto" and self.noise > 0 and not self.heterogeneous
        outcome = (density if simple or self.equation == "density" else mean_field).solve(self, run)
        if not len(run.observed):
            return outcome
        fine, synapse = refine(run, np.asarray(outcome.states["s"]))
        spikes = network.follow(self, fine, run.observed, synapse).spikes
        return replace(outcome, spikes=spikes, neurons=self._describe_neurons())

    def _check_step(self, run: Run) -> None:
        run.check_step(0, min(self.tau_syn, self.tau_w) / 2, "tau_syn and tau_w")

    def _describe_neurons(self) -> dict[str, np.ndarray]:
        return {self.varying: self.quantile(levels(self.size))} if self.heterogeneous else {}
