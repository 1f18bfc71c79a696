"""Quick fits of the switching model, by whose held-out likelihood a circuit is judged."""

from dataclasses import replace
from typing import Any

import numpy as np

from latentpop.inference.blocks import Blocks
from latentpop.inference.markov.fitted import block_log_likelihoods
from latentpop.inference.markov.segments import Segment
from latentpop.inference.stimuli.times import StimulusTimes
from latentpop.inference.switching.problem import Problem, build_problem
from latentpop.inference.switching.search import Search
from latentpop.inference.switching.settings import Settings
from latentpop.recording import Recording


def rival_terms(
    recording: Recording,
    population: np.ndarray,
    stimulus_times: StimulusTimes,
    stimuli: dict[str, dict[str, Any]],
    blocks: Blocks,
    random: np.random.Generator,
) -> list[np.ndarray]:
    """Return the held-out nats (blocks,) of independent units, and those of the switching model."""
    problem = build_problem(recording, population, stimulus_times, stimuli)
    independent = replace(problem, design=replace(problem.design, states=1))
    # Held-out scores change little after so many iterations.
    return [
        _held_out_terms(independent, blocks, Search(Settings(max_iterations=15)), random),
        _held_out_terms(problem, blocks, Search(Settings(max_iterations=35)), random),
    ]


def _held_out_terms(
    problem: Problem, blocks: Blocks, search: Search, random: np.random.Generator
) -> np.ndarray:
    """Return the nats (blocks,), each under one start of the fit that did not see its fold."""
    count = 3  # each fold costs a fit, and with three that still learns from most of the spikes
    width = 4.0  # steps over which the start smooths the spikes, as the default fit's first does
    step, trains = problem.design.step, problem.trains
    ends = np.round(blocks.start / step), np.ceil(blocks.stop / step - 1e-6).clip(1)
    segments = np.column_stack([blocks.trial, *ends]).astype(np.int64)
    # The folds shift from trial to trial, so that each sees every phase of a stimulus.
    folds, terms = (blocks.place + blocks.trial) % count, np.zeros(len(blocks))
    for fold in range(count):
        training = trains.batches([Segment(*row) for row in segments[folds != fold].tolist()])
        start = search.full_start("reference", problem.density(training), width, True, random)
        (end,) = search.run(start)
        hmm, is_out = end.estimate.hmm(problem.design), folds == fold
        terms[is_out] = block_log_likelihoods(hmm, problem.clock, trains, blocks)[is_out]
    return terms
