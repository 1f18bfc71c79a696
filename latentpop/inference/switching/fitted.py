"""A fitted switching model."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import torch

from latentpop.inference.markov.arrays import (
    prefixed,
    smoother_arrays,
    smoother_fields,
    take_finite,
)
from latentpop.inference.markov.correction import Correction
from latentpop.inference.markov.fitted import Smoother, unit_levels
from latentpop.inference.markov.likelihood import HMM
from latentpop.inference.markov.renewal import TRACES
from latentpop.inference.stimuli.times import StimulusTimes
from latentpop.inference.switching.density import Estimate
from latentpop.inference.switching.model import Covariates, Design
from latentpop.inference.switching.problem import Problem, build_problem
from latentpop.inference.switching.smoothness import roughness_of
from latentpop.inference.switching.template import stimuli_of
from latentpop.model.network import Network, signals_of
from latentpop.recording import Recording

_DESIGN = ("population", "typical", "rates", "signal_scale")
_ESTIMATE = ("point", "spreads", *Covariates._fields)


@dataclass(frozen=True, eq=False)
class Fitted(Smoother):
    """A fitted default model. Its design and its estimate serve a later fit as the start."""

    design: Design
    estimate: Estimate


def assemble_fitted(
    problem: Problem,
    estimate: Estimate,
    values: np.ndarray,
    hmms: tuple[HMM[np.ndarray], ...],
    kinds: np.ndarray,
    correction: Correction,
) -> Fitted:
    design = problem.design
    levels = unit_levels(problem.trains.recording, design.population, len(design.typical))
    levels["level"] *= problem.hidden_share(estimate)
    return Fitted(
        values=values,
        hmms=hmms,
        kinds=kinds,
        clock=problem.clock,
        **levels,
        correction=correction,
        stimulus_times=problem.trains.stimulation.stimulus_times,
        design=design,
        estimate=estimate,
    )


def to_arrays(fitted: Fitted) -> dict[str, np.ndarray]:
    estimate = (*fitted.estimate[:2], *fitted.estimate.covariates)
    return {
        **smoother_arrays(fitted),
        **prefixed("design_", {name: getattr(fitted.design, name) for name in _DESIGN}),
        **prefixed("estimate_", dict(zip(_ESTIMATE, estimate, strict=True))),
    }


def from_arrays(
    arrays: Mapping[str, np.ndarray],
    model: Network,
    units: int,
    step: float,
    stimulus_times: StimulusTimes,
) -> Fitted:
    """Raises a ValueError as `smoother_fields` does."""
    known = take_finite(arrays, "design_", _DESIGN)
    shared = smoother_fields(arrays, known["population"], model, units, step, stimulus_times)
    roughness = roughness_of(signals_of(model), known["signal_scale"])
    design = Design(
        **known, states=len(shared["hmms"][0].transition), step=step, roughness=roughness
    )
    point, spreads, *covariates = take_finite(arrays, "estimate_", _ESTIMATE).values()
    k, s = len(model.populations), design.states
    shapes = [
        (design.rates, (units,)),
        (design.typical, (k,)),
        (design.signal_scale, (len(signals_of(model)),)),
        (point, (design.dimension,)),
        (spreads, design.spread_scale.shape),
        *zip(covariates, [(k, s), (s, s), (units,), (units, s + len(TRACES))], strict=True),
    ]
    if any(values.shape != shape for values, shape in shapes) or not design.members.any(0).all():
        raise ValueError("a posterior of another model")
    return Fitted(
        **shared, design=design, estimate=Estimate(point, spreads, Covariates(*covariates))
    )


def exact_optimism(model: Network, fitted: Fitted, recording: Recording) -> float:
    """Likewise for the default model on its own spikes, from the Laplace approximation."""
    design, estimate = fitted.design, fitted.estimate
    problem = build_problem(
        recording,
        design.population,
        fitted.stimulus_times,
        step=design.step,
        stimuli=stimuli_of(model),
    ).with_design(design)
    density = problem.density(problem.everything)
    variances = density.laplace(estimate).covariance.variances()
    removed = 1 - variances * density.precision(torch.from_numpy(estimate.spreads))
    return float(removed.clip(0).sum())
