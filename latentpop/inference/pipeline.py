"""A fit of the default model from end to end, stage by stage."""

from functools import partial
from typing import Any

import numpy as np

from latentpop.inference.checkpoint import Checkpoint
from latentpop.inference.exact import template
from latentpop.inference.exact.fitted import assemble_fitted, infer_activity
from latentpop.inference.exact.latency import estimate_latencies
from latentpop.inference.exact.problem import unit_folds
from latentpop.inference.exact.stacking import fit_correction
from latentpop.inference.optimize.search import Search, explore
from latentpop.inference.options import Options
from latentpop.inference.populations.assignment import assign_units
from latentpop.inference.posterior.model import fit_guide
from latentpop.inference.results import circuit, remarks, tables
from latentpop.support.progress import Progress
from latentpop.support.threads import on_all_cores

#: Iterations of the final fit, unless the user gives a number.
MAX_ITERATIONS = 600
#: Starts, for each restart that is asked for.
_STARTS = 2


@on_all_cores()
def fit_default(
    options: Options, checkpoint: Checkpoint, random: np.random.Generator, progress: Progress
) -> tuple[dict[str, Any], list[str]]:
    """The fields of a `Result`, and those of its notes that deserve a warning."""
    search = Search(options.max_iterations or MAX_ITERATIONS, checkpoint, progress)
    problem, names, sorting = assign_units(options, search, random)
    estimate, comparisons, rich, simple = explore(
        search, problem, _STARTS * options.restarts, random
    )

    design, density = problem.design, problem.density(problem.everything)
    if options.network is not None:
        density, final = template.fit_template(search, problem, options.network, estimate)
    else:
        final = search.run(
            "final", density, options.start.fitted.estimate if options.start else estimate
        )
    estimate = final.estimate
    guide = fit_guide(density, estimate, random, partial(progress, "Finding the posterior"))

    progress("Leaving units out", 0.0)
    folds, hmms = (
        unit_folds(design.population, design.rates),
        (estimate.hmm(design), *rich, *simple),
    )
    kinds = np.repeat([0, 1], [1 + len(rich), len(simple)])
    correction, effects = fit_correction(problem, hmms, kinds, folds, random)
    latencies = estimate_latencies(simple[0], problem.clock, problem.sample, folds)

    progress("Describing the circuit", 0.0)
    found = circuit.describe(
        problem, density, estimate, guide, latencies, comparisons, names, options.network, random
    )
    fitted = assemble_fitted(problem, estimate, found.values, hmms, kinds, correction)
    fields = {
        "recording": options.recording,
        "bin": options.bin,
        "stimuli": options.stimuli,
        "is_default": options.network is None,
        "activity": infer_activity(found.model, fitted, options.recording, options.bin, progress),
        "model": found.model,
        "parameters": found.parameters,
        "priors": found.priors,
        "traits": found.traits,
        "heterogeneity": found.heterogeneity,
        "units": tables.unit_table(problem, names, found.unit_columns, sorting),
        "comparison": sorting and sorting.comparison,
        "dynamics": tables.dynamics_table(comparisons) if design.states > 1 else None,
        "correction": tables.correction_table(names, effects),
        "history": tables.history_table(search.runs),
        "converged": final.converged,
        "_ensemble": fitted,
    }
    if sorting is not None and sorting.sharing is not None:
        comparisons = comparisons._replace(sharing=sorting.sharing)
    cautions, others = remarks.notes_on(fields, problem, final, comparisons, search.max_iterations)
    return fields | {"notes": (*cautions, *others)}, cautions
