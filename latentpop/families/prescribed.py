"""Theta neurons wired so that their summed output follows a given dynamical system (Nicola 2015).

    dtheta/dt = pi max_rate (1 - cos theta + (1 + cos theta)(encoder . z - intercept))
    ds/dt = -s / tau_syn,  z = s + tau_syn input;      at theta = pi:  s -> s + decoder / tau_syn

A neuron then fires at max_rate sqrt(encoder . z - intercept). Decoders that sum these rates to
z + tau_syn flow(z) give ds/dt = flow(z) + input, inside the unit ball.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, Literal, NamedTuple

import numpy as np
import torch
from scipy.linalg import solve
from scipy.special import ndtri
from scipy.stats import qmc

from latentpop.errors import InputError
from latentpop.families.family import Family, Outcome, Presets, Run
from latentpop.families.fields import Count, NonNegative, Positive
from latentpop.families.recorder import Recorder
from latentpop.families.stepping import add_driven_units, levels, segments

_POINTS, _BATCH = 1000, 2000  # points of the ridge regression, and neurons handled at once
_RADIUS = 4.5  # the Van der Pol state is divided by this, to fit the disc


class Wiring(NamedTuple):
    """The wiring is how each neuron reads the state, and what its spikes add to it."""

    encoders: np.ndarray  # (size, dimensions), each of length 1
    intercepts: np.ndarray  # (size,)
    decoders: np.ndarray  # (size, dimensions)


@dataclass(frozen=True, kw_only=True)
class Prescribed(Family):
    """A low-rank network with chosen dynamics, in seconds. Override `flow` for your own.

    The populations "on" and "off" hold the neurons that the first coordinate excites and inhibits.
    The activity of both together hardly varies.

    Attributes:
        system: "integrator" (no flow) or the "van-der-pol" oscillator with damping `mu`.
        speed: multiplies the flow.
        start: the first state, whose length is the number of dimensions.
        input_times, input_values: the input takes each value (dimensions,) from its time on.
        intercepts: at the "quantiles" of their distribution, or "random" draws from it.
        decoders: by "ridge" regression or, in one dimension, in "closed-form".
        ridge: the penalty (Hz^2) on the squared decoders, beside the mean squared error.
    """

    name = "prescribed"
    presets: ClassVar[Presets] = {
        "van-der-pol": {"speed": 1},
        "integrator": {
            "system": "integrator",
            "decoders": "closed-form",
            "start": (0,),
            "input_times": (0, 0.5),
            "input_values": ((1,), (0,)),
        },
    }

    size: Count = 2000
    system: Literal["van-der-pol", "integrator"] = "van-der-pol"
    mu: Positive = 0.7
    speed: Positive = 4.0
    start: tuple[float, ...] = (0.4, 0.0)
    input_times: tuple[NonNegative, ...] = ()
    input_values: tuple[tuple[float, ...], ...] = ()
    max_rate: Positive = 60.0
    tau_syn: Positive = 0.05
    intercepts: Literal["quantiles", "random"] = "quantiles"
    decoders: Literal["ridge", "closed-form"] = "ridge"
    ridge: Positive = 1.0

    def flow(self, points: np.ndarray) -> np.ndarray:
        """Return the wanted derivative at `points`; both are (points, dimensions)."""
        if self.system == "integrator":
            return np.zeros_like(points)
        if points.shape[1] != 2:
            raise InputError(f"van-der-pol needs a start of 2 values, not {list(self.start)}.")
        x, y = _RADIUS * points.T
        return np.stack([self.mu * (x - x**3 / 3 - y), x / self.mu], axis=1) / _RADIUS

    def check(self) -> None:
        dimensions = len(self.start)
        if self.size % 2:
            raise InputError(f"size must be even, for two equal populations, not {self.size}.")
        if not dimensions or math.hypot(*self.start) > 1:
            raise InputError(f"start must be a point in the unit ball, not {list(self.start)}.")
        if self.decoders == "closed-form" and dimensions > 1:
            raise InputError("The closed form holds in one dimension. Set decoders = 'ridge'.")
        if [len(value) for value in self.input_values] != [dimensions] * len(self.input_times):
            raise InputError(
                f"input_values needs a list as long as start ({dimensions}) for each of the "
                f"{len(self.input_times)} input_times."
            )
        if np.any(np.diff(self.input_times) <= 0):
            raise InputError("input_times must rise.")
        self._target(np.array([self.start]))

    @property
    def populations(self) -> dict[str, int]:
        return {"on": self.size // 2, "off": self.size // 2}

    def default_step(self, level: str) -> float:
        return min(self.tau_syn / 50, 0.012 / self.max_rate if level == "micro" else math.inf)

    def wire(self, random: np.random.Generator) -> Wiring:
        """Draw the encoders and intercepts, and find the decoders."""
        encoders = random.standard_normal((self.size, len(self.start)))
        encoders /= np.linalg.norm(encoders, axis=1, keepdims=True)
        encoders[:, 0] = abs(encoders[:, 0]) * np.repeat([1, -1], self.size // 2)
        evenly = self.intercepts == "quantiles"
        uniform = np.tile(levels(self.size // 2), 2) if evenly else random.random(self.size)
        intercepts = 2 * uniform**2 - 1
        if self.decoders == "closed-form":
            decoders = closed_form_decoders(self._target, encoders[:, 0], intercepts)[:, None]
            return Wiring(encoders, intercepts, decoders / self.max_rate)
        decoders = ridge_decoders(self._target, encoders, intercepts, self.ridge / self.max_rate**2)
        return Wiring(encoders, intercepts, decoders / self.max_rate)

    def simulate_neurons(self, run: Run) -> Outcome:
        return _follow(self, self.wire(run.random("wiring", fixed=True)), run, np.arange(self.size))

    def solve_population(self, run: Run) -> Outcome:
        wiring = self.wire(run.random("wiring", fixed=True))
        rates, path = _solve(self, wiring, run)
        outcome = Outcome(rates, neurons=_describe(wiring), states=_name_columns("s", path))
        return add_driven_units(run, outcome, path, partial(_follow, self, wiring))

    def _target(self, points: np.ndarray) -> np.ndarray:
        flow = np.asarray(self.flow(points))
        if flow.shape != points.shape or not np.isfinite(flow).all():
            raise InputError(
                f"{self.name}.flow must return finite values throughout the unit ball, in the "
                f"shape {points.shape} of its points."
            )
        return points + self.tau_syn * self.speed * flow


def tuning(points: np.ndarray, encoders: np.ndarray, intercepts: np.ndarray) -> np.ndarray:
    """Return the rates (..., neurons) at `points` (..., dimensions), in units of max_rate."""
    return np.sqrt(np.maximum(points @ encoders.T - intercepts, 0))


def closed_form_decoders(
    target: Callable[[np.ndarray], np.ndarray], signs: np.ndarray, intercepts: np.ndarray
) -> np.ndarray:
    """Return weights (neurons,) that sum many neurons' `tuning` to a smooth `target` on [-1, 1].

    Half of the `signs` must be 1 and half -1, and the intercepts distributed as 2 U^2 - 1.
    """
    series = np.polynomial.Chebyshev.interpolate(lambda x: target(x[:, None])[:, 0], 64)
    edge = (series(-1) + series(1)) / 2 + signs * series.deriv()(-signs)
    curvature, inner = series.deriv(2), np.zeros(len(signs))
    # The integral of the curvature over t with weight 1 / sqrt(t), for t = (1 + intercept) y^2.
    for node, weight in zip(*np.polynomial.legendre.leggauss(64), strict=True):
        inner += weight / 2 * curvature(signs * (intercepts - (1 + intercepts) * node**2))
    return 4 * math.sqrt(2) / (math.pi * len(signs)) * (edge + 2 * (1 + intercepts) * inner)


def ridge_decoders(
    target: Callable[[np.ndarray], np.ndarray],
    encoders: np.ndarray,
    intercepts: np.ndarray,
    ridge: float,
) -> np.ndarray:
    """Return weights (neurons, dimensions) that sum `tuning` to `target` in the unit ball.

    The regression is solved among the points, so its cost is linear in the number of neurons.
    """
    size, dimensions = encoders.shape
    cube = qmc.Halton(dimensions + 1, rng=0).random(_POINTS)
    points = ndtri(cube[:, 1:])
    points *= cube[:, :1] ** (1 / dimensions) / np.linalg.norm(points, axis=1, keepdims=True)
    batches = [slice(first, first + _BATCH) for first in range(0, size, _BATCH)]
    gram = _POINTS * ridge * np.eye(_POINTS)
    for batch in batches:
        rates = tuning(points, encoders[batch], intercepts[batch])
        gram += rates @ rates.T
    dual = solve(gram, target(points), assume_a="sym")
    return np.vstack([tuning(points, encoders[b], intercepts[b]).T @ dual for b in batches])


def _offsets(family: Prescribed, run: Run) -> np.ndarray:
    """Return z - s (steps, dimensions), which is the input times tau_syn."""
    values = np.array([[0.0] * len(family.start), *family.input_values])
    middles = (np.arange(run.steps) + 0.5) * run.step
    return family.tau_syn * values[np.searchsorted(family.input_times, middles, side="right")]


def _check_state(run: Run, steps: range, z: np.ndarray) -> None:
    """Check `z` (steps, dimensions) over a segment."""
    time = steps.stop * run.step
    run.check_finite(time, "the state", z)
    if np.linalg.norm(z, axis=1).max() > 1.05:
        run.warn(
            time,
            "the state has left the unit ball, outside which the network ignores the given flow",
            "Use a weaker input, or scale the system down.",
        )


def _solve(family: Prescribed, wiring: Wiring, run: Run) -> tuple[np.ndarray, np.ndarray]:
    """Solve the rate equation by Heun steps. Return rates (steps, 2) and s (steps, dimensions)."""
    run.check_step(0, family.tau_syn / 2, "tau_syn")
    offsets, s = _offsets(family, run), np.array(family.start)
    rates, path = np.empty((run.steps, 2)), np.empty_like(offsets)

    def slope(s: np.ndarray, index: int) -> tuple[np.ndarray, np.ndarray]:
        each = family.max_rate * tuning(s + offsets[index], wiring.encoders, wiring.intercepts)
        return (each @ wiring.decoders - s) / family.tau_syn, each

    for steps in segments(run):
        for index in steps:
            first, early = slope(s, index)
            second, late = slope(s + run.step * first, index)
            path[index], rates[index] = s, (early + late).reshape(2, -1).sum(axis=1) / family.size
            s = s + run.step * (first + second) / 2
        _check_state(run, steps, path[steps] + offsets[steps])
    return rates, path


def _follow(
    family: Prescribed,
    wiring: Wiring,
    run: Run,
    numbers: np.ndarray,
    given: np.ndarray | None = None,
) -> Outcome:
    """Take Euler steps of the neurons with these `numbers`, under their own s or a `given` path."""
    run.check_step(0, family.tau_syn / 2, "tau_syn")
    offsets, s = _offsets(family, run), np.array(family.start)
    path, decay = np.empty_like(offsets), 1 - run.step / family.tau_syn
    z = s + offsets[0]
    excess = wiring.encoders[numbers] @ z - wiring.intercepts[numbers]
    # The stationary distribution: anywhere in the cycle with equal time, or else at rest.
    cycle = np.tan(np.pi * (run.random("phases").random(len(numbers)) - 0.5))
    theta = torch.from_numpy(2 * np.arctan(np.sqrt(abs(excess)) * np.where(excess > 0, cycle, -1)))
    encoders, state = torch.from_numpy(wiring.encoders[numbers].T.copy()).T, torch.from_numpy(z)
    bias = torch.from_numpy(-1 - wiring.intercepts[numbers])
    pi, two = theta.new_tensor([math.pi, 2])
    angle, recorder = math.pi * family.max_rate * run.step, Recorder(run)

    for steps in segments(run):
        fastest = 2 * math.pi * family.max_rate * (1 + float(np.linalg.norm(z)))
        run.check_step(steps.start * run.step, 1 / fastest, "the neurons' phases")
        for index in steps:
            path[index] = s if given is None else given[index]
            np.add(path[index], offsets[index], out=z)  # `state` shares this memory
            less_one = torch.addmv(bias, encoders, state)
            theta.add_(less_one.addcmul_(less_one, theta.cos()).add_(two), alpha=angle)
            s *= decay
            passed = theta >= pi
            fired = numbers[passed.numpy()]
            if len(fired):
                theta.sub_(passed.to(theta.dtype), alpha=2 * math.pi)
                s += wiring.decoders[fired].sum(axis=0) / family.tau_syn
                recorder.add(index, fired)
        _check_state(run, steps, path[steps] + offsets[steps])
    states = _name_columns("s", path)
    return Outcome(recorder.rates(), recorder.spikes(), _describe(wiring), states, {"theta": theta})


def _name_columns(name: str, values: np.ndarray) -> dict[str, np.ndarray]:
    return {f"{name}_{number}": column for number, column in enumerate(values.T, 1)}


def _describe(wiring: Wiring) -> dict[str, np.ndarray]:
    return {"intercept": wiring.intercepts, **_name_columns("encoder", wiring.encoders)}
