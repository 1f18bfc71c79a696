"""A fit from end to end: check the request, find the posterior, and say what it means."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from latentpop.inference import diagnostics, membership, notes, request
from latentpop.inference.comparison import Gain, sharing
from latentpop.inference.defaults import default_model, default_names
from latentpop.inference.em import Outcome
from latentpop.inference.posterior import approximate
from latentpop.inference.problem import Problem, Progress
from latentpop.inference.search import (
    compare_counts,
    search_defaults,
    search_model,
)
from latentpop.inference.smoothing import RUNS, Ensemble, infer_activity
from latentpop.model.network import Network
from latentpop.recording import Recording

#: The batches on which a fit checks that its units share anything.
_SHARING_BATCHES = 4


class _Found(NamedTuple):
    problem: Problem
    outcome: Outcome
    labels: np.ndarray  # (units,) each one's stated population, or -1
    comparison: pd.DataFrame | None = None
    shared: Gain | None = None


def _search(
    recording: Recording,
    network: Network | None,
    populations: int | str | None,
    priors: Mapping[str, Any] | None,
    random: np.random.Generator,
    progress: Progress,
) -> _Found:
    """Check what is asked for, and find the mode in the way that suits it."""
    stated = request.stated_names(recording)
    if network is not None:
        labels = request.labels_for_model(recording, network)
        checked = request.check_priors(priors, network)
        return _Found(*search_model(recording, network, labels, checked, random, progress), labels)

    if isinstance(populations, str) and populations == "auto":
        request.check_comparable(recording, priors)
        labels = request.label_indices(recording, stated)
        chosen, table, shared = compare_counts(recording, labels, stated, random, progress)
        found = search_defaults(recording, labels, (), {}, random, progress, chosen)
        return _Found(*found, labels, table, shared)

    count = request.check_count(populations, recording)
    # The names of the unknowns do not depend on where the units go.
    anywhere = np.arange(recording.num_units) % count
    names = default_names(stated if count >= len(stated) else [], count)
    labels = request.label_indices(recording, names) if count >= len(stated) else anywhere
    checked = request.check_priors(
        priors, default_model(recording, anywhere, names, 0.001, "full")[0]
    )
    return _Found(*search_defaults(recording, labels, names, checked, random, progress), labels)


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
    problem, outcome, labels, comparison, shared = _search(
        recording, network, populations, priors, random, progress
    )
    space = problem.space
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
    if network is None and shared is None and recording.num_units > 1:
        segments = [segment for batch in problem.batches()[:_SHARING_BATCHES] for segment in batch]
        shared = sharing(problem, estimate, segments, random)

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
        *notes.on_units(recording, fields["units"], fields["parameters"]),
        *notes.on_free_running(problem, estimate, random),
    ]
    remarks = [
        *notes.on_parameters(fields["parameters"]),
        *notes.on_assumptions(recording, space, is_default=network is None),
    ]
    if network is None:
        verdict, is_found = notes.on_sharing(shared, comparison)
        (remarks if is_found else cautions).insert(0, verdict)
    return {**fields, "notes": (*cautions, *remarks)}, cautions
