"""How many populations the spikes support, judged on held-out data."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from latentpop.inference import membership
from latentpop.inference.comparison import Gain, gain_of, sharing, split, window_likelihoods
from latentpop.inference.defaults import default_names, default_step
from latentpop.inference.em import climb, settle
from latentpop.inference.problem import Problem, Progress, unreported
from latentpop.inference.search import default_start, driven_start
from latentpop.inference.setup import Setup, Start
from latentpop.inference.sites import estimate_of
from latentpop.parallel import run_tasks
from latentpop.recording import Recording

_MOST_POPULATIONS = 8
#: One more population must gain this many bits per spike, since two fits differ by about as much.
_WORTHWHILE = 0.01


class _Tried(NamedTuple):
    start: Start
    held_out: Problem
    terms: np.ndarray  # of the held-out log-likelihood


def _try_count(
    training: Setup,
    test: Recording,
    stated: Sequence[str],
    step: float,
    task: tuple[int, np.random.Generator],
) -> _Tried:
    """Fit this many populations, where 0 means independent units, and score the test pieces."""
    count, random = task
    names = default_names(stated, max(count, len(stated), 1))
    with threadpool_limits(1):
        if count:
            problem, estimate = driven_start(training, names, step, random, unreported)
        else:
            homes = membership.cluster(training.recording, training.labels, len(names), random)
            problem, estimate = default_start(training, homes, names, step, "independent")
            estimate = climb(problem, estimate, random, unreported)
        estimate = estimate_of(settle(problem, estimate, random, unreported, patience=0).site)
        held_out = Problem.build(problem.space, test, step, problem.resolution, training.timetable)
        everyone, segments = [np.arange(test.num_units)], held_out.observations.segments
        (terms,) = window_likelihoods(held_out, estimate, everyone, segments, random)
    return _Tried(Start(problem, estimate), held_out, terms)


def compare_counts(
    setup: Setup,
    stated: Sequence[str],
    random: np.random.Generator,
    progress: Progress,
    jobs: int | None = None,
    scheduler: Any = None,
) -> tuple[Start, pd.DataFrame, Gain]:
    """Add populations until one more no longer predicts held-out spikes clearly better.

    Returns the chosen fit, the table of all that were tried, and the held-out sharing of the best
    one with an input. Without clear sharing, the choice is the model of independent units.
    """
    training, test, pieces = split(setup.recording)
    fitted = replace(setup, recording=training, timetable=setup.timetable.of_pieces(pieces))
    attempt = partial(_try_count, fitted, test, stated, default_step(setup.recording))
    fewest = max(len(stated), 1)
    most = min(len(stated) + int((setup.labels < 0).sum()), max(_MOST_POPULATIONS, fewest))
    counts = [0, *range(fewest, most + 1)]
    waiting = list(zip(counts, random.spawn(len(counts)), strict=True))
    # Workers that were asked for may try counts ahead, which do not enter the result if unneeded.
    ahead = jobs or (1 if scheduler is None else len(counts))
    ready: list[_Tried] = []

    tried: dict[int, _Tried] = {}
    best = fewest
    for count in counts:
        progress("Comparing numbers of populations", len(tried) / (len(tried) + 2))
        if not ready:
            wanted = ahead if tried else max(ahead, 2)
            tasks, waiting = waiting[:wanted], waiting[wanted:]
            ready = list(run_tasks(attempt, tasks, jobs=jobs, scheduler=scheduler))
        tried[count] = ready.pop(0)
        spikes = tried[0].held_out.observations.count_spikes()
        if count > fewest:
            gain = gain_of(tried[count].terms - tried[best].terms, spikes)
            # The one-standard-error rule: prefer fewer populations if they score about as well.
            margin = gain_of(tried[count].terms - tried[0].terms, spikes).error
            if not gain.is_clear or gain.value < max(margin, _WORTHWHILE):
                break
            best = count

    start, held_out, terms = tried[best]
    shared = sharing(held_out, start.estimate, held_out.observations.segments, random)
    chosen = best if shared.is_clear and (terms - tried[0].terms).sum() > 0 else 0
    gains = [gain_of(row.terms - tried[0].terms, spikes) for row in tried.values()]
    table = pd.DataFrame(
        {
            "populations": list(tried),
            "bits_per_spike": [gain.value for gain in gains],
            "standard_error": [gain.error for gain in gains],
            "chosen": [count == chosen for count in tried],
        }
    )
    return tried[chosen].start, table, shared
