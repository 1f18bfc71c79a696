"""A fitted switching model: what it can be asked, and the arrays in which it is saved."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from latentpop.inference.fitted import Arrays, Rehearsal, Replica, Wording
from latentpop.inference.markov.activity import infer_states
from latentpop.inference.markov.arrays import smoother_arrays, smoother_fields, take_finite
from latentpop.inference.markov.fitted import FittedChain
from latentpop.inference.markov.renewal import TRACES
from latentpop.inference.stimuli.times import StimulusTimes
from latentpop.inference.switching.density import Estimate
from latentpop.inference.switching.model import Covariates, Design
from latentpop.inference.switching.problem import build_problem
from latentpop.inference.switching.replicas import replicate
from latentpop.inference.switching.smoothness import roughness_of
from latentpop.model.network import Network, signals_of
from latentpop.recording import Recording

WORDING = Wording(
    model="A switching model",
    method="its exact likelihood",
    objective="The objective is an approximate log marginal likelihood. A fit has converged when a "
    "whole round of iterations gains next to nothing. The curve can step down between rounds, "
    "where the spreads are estimated anew.",
    replicas="the recorded units, drawn from the fitted model at its estimate",
    unit_values={
        "rate": "As recorded. The line is the hidden neurons' median, and the shade holds "
        "nine in ten of them.",
        "threshold": "A lower one makes a unit fire more. The line is the population's.",
        "gain": "How strongly a unit follows the shared input: at 1 as its population does, "
        "at 0 not at all, and below 0 against it.",
        "latency": "How long a unit lags behind its population; below 0 it leads. Its "
        "preferences add to that, so the dots may scatter beyond the shade.",
        "preference": "The size (root mean square) of a unit's own liking for some states, beyond "
        "its gain. The line is the fitted spread, which is the size to expect.",
    },
)
_DESIGN = ("population", "typical", "rates", "signal_scale")
_REHEARSAL = "rehearsal_"
_ESTIMATE = ("point", "spreads", *Covariates._fields)


@dataclass(frozen=True, eq=False)
class FittedSwitching(FittedChain):
    """This is a fitted switching model. A later fit can start from its design and its estimate."""

    name = "switching"
    wording = WORDING

    design: Design
    estimate: Estimate
    rehearsal: Rehearsal | None = None

    @property
    def circuit_step(self) -> float:
        return self.clock.step

    def states(self, recording: Recording, bin: float) -> pd.DataFrame:
        return infer_states(self, recording, bin)

    def replicas(
        self, recording: Recording, count: int, random: np.random.Generator
    ) -> Iterator[Replica]:
        return replicate(self, recording, count, random)

    def arguments(self, populations: int | str | None) -> dict[str, Any]:
        # The default model's ranges, and the count that "auto" chose, came from all of the spikes.
        return {"populations": populations} if populations else {"network": self.model}

    def optimism(self, recording: Recording) -> float:
        """Sum the shares of the priors' variances that the Laplace approximation removes."""
        from latentpop.inference.switching.template import stimuli_of

        design, estimate = self.design, self.estimate
        times, stimuli = self.stimulus_times, stimuli_of(self.model)
        problem = build_problem(recording, design.population, times, stimuli, step=design.step)
        density = replace(problem, design=design).density(problem.everything)
        density = density if estimate.point[design.places.loop].any() else density.uncoupled()
        variances = density.laplace(estimate).covariance.variances()
        removed = 1 - variances * density.precision(estimate.spreads)
        return float(removed.clip(0).sum())

    def to_arrays(self) -> dict[str, np.ndarray]:
        arrays = {f"design_{name}": getattr(self.design, name) for name in _DESIGN}
        if self.rehearsal is not None:
            blind, training, held_out = self.rehearsal
            inner = blind.to_arrays() | {"training": training, "held_out": held_out}
            arrays |= {_REHEARSAL + name: array for name, array in inner.items()}
        estimate = zip(_ESTIMATE, (*self.estimate[:2], *self.estimate.covariates), strict=True)
        return smoother_arrays(self) | arrays | {f"estimate_{name}": v for name, v in estimate}

    @classmethod
    def from_arrays(
        cls, arrays: Arrays, model: Network, units: int, stimulus_times: StimulusTimes
    ) -> Self:
        known = take_finite(arrays, "design_", _DESIGN)
        shared = smoother_fields(arrays, known["population"], model, units, stimulus_times)
        k, s, signals = len(model.populations), len(shared["hmms"][0].transition), signals_of(model)
        roughness = roughness_of(signals, known["signal_scale"])
        design = Design(**known, states=s, step=shared["clock"].step, roughness=roughness)
        point, spreads, *covariates = take_finite(arrays, "estimate_", _ESTIMATE).values()
        shapes = [
            (design.rates, (units,)),
            (design.typical, (k,)),
            (design.signal_scale, (len(signals),)),
            (point, (design.dimension,)),
            (spreads, design.spread_scale.shape),
            *zip(covariates, [(k, s), (s, s), (units,), (units, s + len(TRACES))], strict=True),
        ]
        if any(part.shape != shape for part, shape in shapes) or not design.members.any(0).all():
            raise ValueError("a posterior of another model")
        estimate = Estimate(point, spreads, Covariates(*covariates))
        inner = {n.removeprefix(_REHEARSAL): arrays[n] for n in arrays if n.startswith(_REHEARSAL)}
        if inner:
            blind = cls.from_arrays(inner, model, units, stimulus_times)
            shared["rehearsal"] = Rehearsal(blind, inner["training"], inner["held_out"])
        return cls(**shared, design=design, estimate=estimate)
