"""Every key of a model, described once: its meaning, unit, constraint, default and usual range."""

import math
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np


class Range(NamedTuple):
    """A range is an unknown value, with a uniform prior between `low` and `high`."""

    low: float
    high: float

    def quantile(self, share: Any) -> Any:
        """Return the value, or the array of them, below which this share of the prior lies."""
        return self.low + (self.high - self.low) * share

    def share(self, value: Any) -> Any:
        """Return the share of the prior that lies below `value`, the inverse of `quantile`."""
        return (value - self.low) / (self.high - self.low)

    def table(self) -> dict[str, Any]:
        """Return the range as a model file writes it."""
        return self._asdict()


class LogRange(Range):
    """This is an unknown whose logarithm has a uniform prior. Both ends have the same sign."""

    def quantile(self, share: Any) -> Any:
        return self.low * (self.high / self.low) ** share

    def share(self, value: Any) -> Any:
        return np.log(value / self.low) / math.log(self.high / self.low)

    def table(self) -> dict[str, Any]:
        return self._asdict() | {"log": True}


@dataclass(frozen=True)
class Parameter:
    """A parameter describes one key. `default` is None where the key is required.

    `usual` is the range that `{}` stands for, and `largest` catches a time that was written in ms.
    """

    meaning: str
    unit: str
    constraint: Literal["any", "positive", "non-negative"]
    default: float | None
    usual: Range
    largest: float = math.inf


def _spread(of: str, unit: str, high: float) -> Parameter:
    return Parameter(f"sd of {of} across neurons", unit, "non-negative", 0.0, Range(0.0, high))


def _share(meaning: str, high: float) -> Parameter:
    return Parameter(meaning, "", "non-negative", 0.0, Range(0, high), 1)


POPULATION = {
    "size": Parameter("number of neurons", "neurons", "positive", None, Range(100, 10_000), 1e9),
    "tau_mem": Parameter("membrane time constant", "s", "positive", None, Range(0.003, 0.06), 1),
    "resting_potential": Parameter("voltage with no input", "mV", "any", None, Range(-10, 30)),
    "threshold": Parameter("voltage at which the hazard is 1 Hz", "mV", "any", None, Range(-5, 30)),
    "softness": Parameter("voltage per e-fold of hazard", "mV", "positive", 1.0, Range(0.5, 5)),
    "reset": Parameter("voltage after a spike", "mV", "any", 0.0, Range(-10, 10)),
    "refractory": Parameter("dead time after a spike", "s", "non-negative", 0.0, Range(0, 0.01), 1),
    "tau_syn": Parameter("decay of the output", "s", "non-negative", 0.0, Range(0.001, 0.03)),
    "delay": Parameter("delay of the output", "s", "non-negative", 0.0, Range(0, 0.02), 1),
    "initial_rate": Parameter(
        "steady activity before time 0", "Hz", "non-negative", math.nan, Range(0, 50)
    ),
    "threshold_spread": _spread("the threshold", "mV", 3.0),
    "resting_potential_spread": _spread("the resting potential", "mV", 3.0),
    "tau_mem_spread": _spread("the membrane time constant", "s", 0.01),
    "weight_spread": _spread("the factor on all incoming weights", "", 1.0),
    "input_spread": _spread("the gain for stimuli and shared inputs", "", 1.0),
}
#: A neuron has one factor on what it receives, and these keys differ only in what that scales.
ARRAYS = {"input_spread": "weight_spread"}
ADAPTATION = {
    "adaptation_jump": Parameter("rise of the threshold at a spike", "mV", "any", 0.0, Range(0, 3)),
    "adaptation_tau": Parameter("decay of that rise", "s", "positive", 1.0, Range(0.02, 1)),
}
RECOVERY = {
    "recovery_jump": Parameter(
        "rise of the threshold by the last spike", "mV", "any", 0.0, Range(-5, 10)
    ),
    "recovery_tau": Parameter("decay of that rise", "s", "positive", 1.0, Range(0.002, 0.5)),
    "recovery_spread": _spread("that rise", "mV", 3.0),
}
#: How the neurons of a population differ in their response to the input that switches.
TUNING = {
    "gain_spread": _spread("the gain for the shared input", "", 1.0),
    "preference_spread": _spread("the offset in each state", "mV", 3.0),
    "latency_spread": replace(_spread("the lag behind the state", "s", 0.05), largest=1),
}
#: All the keys of a population that hold one value. Homeostasis concerns RECOVERY and TUNING, and
#: may stand without either.
SINGLE = {
    **POPULATION,
    **TUNING,
    "homeostasis": _share("share by which a neuron makes up for its other traits", 1),
    "depression_use": _share("share of its resources that a spike uses up", 0.6),
    "depression_tau": Parameter(
        "recovery of the synaptic resources", "s", "positive", 1.0, Range(0.1, 20), 100
    ),
}
SHARED_INPUT = {
    "tau": Parameter("correlation time", "s", "positive", None, Range(0.005, 2)),
    "ceiling": Parameter("level at which the input saturates", "sd", "any", math.inf, Range(-2, 3)),
}
COUPLING = Parameter("total weight of a source onto one neuron", "mV", "any", 0.0, Range(-50, 50))
GAIN = Parameter("input to a population per unit of signal", "mV", "any", 0.0, Range(0, 15))
RESPONSE = Parameter("that input, in one interval of lags", "mV", "any", 0.0, Range(-15, 15))
DWELL = Parameter("mean time in a state", "s", "positive", 1.0, Range(0.01, 10))
LEVEL = Parameter("input to a population in a state", "mV", "any", 0.0, Range(-10, 10))
MODE = Parameter("a jump's share in a mode of recovery", "", "any", 0.0, Range(-2, 2))
PROFILE = Parameter("what the gain scales in a state", "mV", "any", 0.0, Range(-10, 10))

#: What may differ between the neurons of a population, in the order of every `offsets` array.
#: The spreads of TUNING and RECOVERY are not among these.
VARYING = ("threshold", "resting_potential", "tau_mem", "weight")
