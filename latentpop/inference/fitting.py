"""A fit from end to end: check the request, find the posterior, and say what it means."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch

from latentpop.errors import InputError
from latentpop.inference import diagnostics, membership, notes, request
from latentpop.inference.comparison import Gain, sharing
from latentpop.inference.defaults import default_model, default_names
from latentpop.inference.em import settle
from latentpop.inference.posterior import approximate
from latentpop.inference.problem import Progress
from latentpop.inference.search import (
    Start,
    compare_counts,
    start_from_defaults,
    start_from_model,
)
from latentpop.inference.smoothing import RUNS, Ensemble, infer_activity
from latentpop.model.network import Network
from latentpop.recording import Recording

#: The batches on which a fit checks that its units share anything.
_SHARING_BATCHES = 8


def _find_start(
    recording: Recording,
    network: Network | None,
    populations: int | str | None,
    priors: Mapping[str, Any] | None,
    random: np.random.Generator,
    progress: Progress,
) -> tuple[Start, np.ndarray, pd.DataFrame | None, Gain | None]:
    """The start, the units' labels, and what a comparison of counts found if there was one."""
    stated = request.stated_names(recording)
    if network is not None:
        labels = request.label_indices(recording, network.populations)
        if (labels < 0).all() and recording.num_units < len(network.populations):
            raise InputError(
                f"The model has {len(network.populations)} populations, and {recording.num_units} "
                "units without labels cannot be sorted among them. Add a population column."
            )
        checked = request.check_priors(priors, network)
        return (
            start_from_model(recording, network, labels, checked, random, progress),
            labels,
            None,
            None,
        )

    if isinstance(populations, str) and populations == "auto":
        if priors:
            raise InputError(
                "Priors need named parameters, which populations='auto' does not know in advance. "
                "Give a number of populations or a model."
            )
        if recording.num_units < 2 or recording.num_spikes < 100:
            raise InputError(
                "Comparing numbers of populations needs at least 2 units and 100 spikes, but there "
                f"are {recording.num_units} and {recording.num_spikes}. Ask for one population."
            )
        labels = request.label_indices(recording, stated)
        chosen, table, shared = compare_counts(recording, labels, stated, random, progress)
        start = start_from_defaults(recording, labels, (), {}, random, progress, chosen)
        return start, labels, table, shared

    count = request.check_count(populations, recording)
    is_pooled = count < len(stated)
    names = default_names([] if is_pooled else stated, count)
    labels = (
        np.zeros(recording.num_units, int) if is_pooled else request.label_indices(recording, names)
    )
    # The names of the unknowns do not depend on where the units go.
    model, _ = default_model(
        recording, np.arange(recording.num_units) % count, names, 0.001, "full"
    )
    checked = request.check_priors(priors, model)
    return (
        start_from_defaults(recording, labels, names, checked, random, progress),
        labels,
        None,
        None,
    )


def fit_recording(
    recording: Recording,
    network: Network | None,
    populations: int | str | None,
    bin: float,
    min_rate: float | None,
    priors: Mapping[str, Any] | None,
    random: np.random.Generator,
    progress: Progress,
) -> tuple[dict[str, Any], list[str]]:
    """The fields of a `Result`, and those of its notes that deserve a warning."""
    start, labels, comparison, shared = _find_start(
        recording, network, populations, priors, random, progress
    )
    problem, space = start.problem, start.problem.space
    outcome = settle(problem, start.estimate, random, progress)
    posterior = approximate(problem, outcome, min_rate, random, progress)
    estimate, draws = posterior.estimate, posterior.draws

    progress("Checking the fit", 0.0)
    names = space.network.populations
    units = {"unit": pd.Index(recording.unit_ids), "population": pd.Index(names)[space.population]}
    units |= diagnostics.unit_columns(space, posterior)
    if (labels < 0).any() and len(names) > 1:
        chances = membership.probabilities(problem, estimate, labels, random)
        units["probability"] = chances[np.arange(len(chances)), space.population]
        units |= {f"probability_{name}": chances[:, k] for k, name in enumerate(names)}
    if shared is None and recording.num_units > 1:
        segments = [segment for batch in problem.batches()[:_SHARING_BATCHES] for segment in batch]
        circuit, followers = space.circuit(estimate.point), problem.followers(estimate.own)
        shared = sharing(circuit, followers, problem.observations, segments, random)

    ensemble = Ensemble(
        values=space.values(torch.tensor(draws.points)).numpy(),
        offsets=np.array([space.offsets(own) for own in draws.own[:RUNS]]),
        population=space.population,
        step=problem.observations.step,
    )
    fields = {
        "recording": recording,
        "model": space.network,
        "bin": bin,
        "parameters": diagnostics.parameter_table(space, posterior),
        "units": pd.DataFrame(units),
        "heterogeneity": diagnostics.heterogeneity_table(space, posterior, random),
        "comparison": comparison,
        "converged": outcome.converged and posterior.placed >= notes.FEW_PLACED,
        "_ensemble": ensemble,
    }
    fields["activity"], too_close = infer_activity(
        space.network, ensemble, recording, bin, random, progress
    )
    cautions = [
        *notes.on_convergence(outcome, posterior),
        *notes.on_spikes(recording, too_close),
        *notes.on_sharing(shared, comparison, serious=True, is_default=network is None),
        *notes.on_units(recording, fields["units"], fields["parameters"]),
        *notes.on_free_running(problem, estimate, random),
    ]
    remarks = [
        *notes.on_sharing(shared, comparison, serious=False, is_default=network is None),
        *notes.on_parameters(fields["parameters"]),
        *notes.on_assumptions(recording, space, is_default=network is None),
    ]
    return {**fields, "notes": (*cautions, *remarks)}, cautions
