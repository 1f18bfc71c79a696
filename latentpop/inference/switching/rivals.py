"""Quick fits of the switching model, by whose held-out likelihood a circuit is judged."""

from dataclasses import replace
from typing import Any

import numpy as np

from latentpop.inference.blocks import Blocks
from latentpop.inference.markov.fitted import block_log_likelihoods
from latentpop.inference.markov.segments import Segment
from latentpop.inference.stimuli.times import StimulusTimes
from latentpop.inference.switching.problem import Problem, build_problem
from latentpop.inference.switching.search import Search, from_start
from latentpop.recording.container import Recording

#: Each fold costs two fits, and with three the rivals still learn from most of the spikes.
_FOLDS = 3
#: Steps over which the default model's start smooths the spikes, as in its own first start.
_WIDTH = 4.0
#: Iterations for the default model and for independent units. Held-out scores change little later.
_ITERATIONS, _INDEPENDENT_ITERATIONS = 35, 15


def rival_terms(
    recording: Recording,
    population: np.ndarray,
    stimulus_times: StimulusTimes,
    stimuli: dict[str, dict[str, Any]],
    blocks: Blocks,
    random: np.random.Generator,
) -> list[np.ndarray]:
    """Return the held-out nats (blocks,) of independent units, and those of the switching model."""
    problem = build_problem(recording, population, stimulus_times, stimuli=stimuli)
    stateless = problem.with_design(replace(problem.design, states=1))
    return [
        held_out_terms(stateless, blocks, _INDEPENDENT_ITERATIONS, random),
        held_out_terms(problem, blocks, _ITERATIONS, random),
    ]


def held_out_terms(
    problem: Problem, blocks: Blocks, iterations: int, random: np.random.Generator
) -> np.ndarray:
    """(blocks,) nats, each under one start of the default fit that did not see its fold."""
    step, trains = problem.design.step, problem.trains
    ends = np.round(blocks.start / step), np.ceil(blocks.stop / step - 1e-6).clip(1)
    spans, search = np.column_stack([blocks.trial, *ends]).astype(np.int64), Search(iterations)
    # The folds shift from trial to trial, so that each sees every phase of a stimulus.
    folds, terms = (blocks.place + blocks.trial) % _FOLDS, np.zeros(len(blocks))
    for fold in range(_FOLDS):
        training = trains.batches([Segment(*span) for span in spans[folds != fold].tolist()])
        end = from_start(search, "reference", problem.density(training), _WIDTH, True, random)
        hmm = end.estimate.hmm(problem.design)
        scored = block_log_likelihoods(hmm, problem.clock, trains, blocks)
        terms[folds == fold] = scored[folds == fold]
    return terms
