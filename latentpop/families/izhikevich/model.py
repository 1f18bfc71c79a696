"""The parameters of the `izhikevich` family, and what both levels derive from them."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.special import ndtri

from latentpop.errors import InputError
from latentpop.families.family import Family
from latentpop.families.fields import Count, NonNegative, Positive
from latentpop.families.stepping import levels


@dataclass(frozen=True, kw_only=True)
class IzhikevichParameters(Family):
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
        """Return the quantiles of the varying parameter."""
        if self.values:
            return np.quantile(self.values, probabilities, method="inverted_cdf")
        return getattr(self, self.varying) + self.spread * ndtri(probabilities)

    def neuron_values(self, varied: np.ndarray) -> np.ndarray:
        """Return current, conductance and w_jump (3, neurons), given the varying one (neurons,)."""
        names = ("current", "conductance", "w_jump")
        rows = [varied if name == self.varying else getattr(self, name) for name in names]
        return np.array(np.broadcast_arrays(*rows), dtype=float)

    def groups(self) -> np.ndarray:
        """Return `neuron_values` of the equally large groups that the equations follow."""
        varied = self.quantile(levels(self.quantiles if self.heterogeneous else 1))
        return self.neuron_values(varied.mean(keepdims=True) if self.equation == "mfi" else varied)
