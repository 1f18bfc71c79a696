"""The methods of the protocol `Fitted` that all models with a hidden Markov chain share."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from latentpop.inference.blocks import Blocks
from latentpop.inference.fitted import Fitted
from latentpop.inference.markov import checks
from latentpop.inference.markov.activity import infer_activity
from latentpop.inference.markov.likelihood import HMM, Clock, Likelihood
from latentpop.inference.markov.segments import Segment, Trains, cut_trials, group_segments
from latentpop.inference.markov.smoother import MARGIN, Smoother
from latentpop.recording import Recording
from latentpop.support.notes import Note
from latentpop.support.progress import Progress
from latentpop.support.threads import in_threads


def block_log_likelihoods(
    hmm: HMM[np.ndarray], clock: Clock, trains: Trains, blocks: Blocks
) -> np.ndarray:
    """Return the log density (blocks,) of the spike times in seconds, given the earlier spikes."""

    def run(segments: list[Segment]) -> tuple[np.ndarray, np.ndarray]:
        batch = trains.batch(segments, MARGIN)
        homes = [blocks.containing(k, np.arange(*ends), clock.step) for k, *ends in segments]
        covered, places = np.unique(np.concatenate(homes), return_inverse=True)
        return covered, np.bincount(places, Likelihood([batch], clock).by_step(hmm)[batch.owned])

    terms = np.zeros(len(blocks))
    for covered, sums in in_threads(run, group_segments(cut_trials(trains.recording, clock.step))):
        terms[covered] += sums
    return terms


@dataclass(frozen=True, eq=False)
class FittedChain(Smoother, Fitted):
    """A fitted chain has its activity and its likelihood from forward-backward at the estimate."""

    is_noisy = False

    def activity(
        self, recording: Recording, bin: float, random: np.random.Generator, *, quick: bool = False
    ) -> tuple[pd.DataFrame, list[Note]]:
        return infer_activity(self, recording, bin), []

    def log_likelihoods(
        self, recording: Recording, blocks: Blocks, random: np.random.Generator, progress: Progress
    ) -> np.ndarray:
        return block_log_likelihoods(self.hmms[0], self.clock, self.trains(recording), blocks)

    def dead_times(self) -> np.ndarray:
        return np.zeros(len(self.share))

    def rescaled_intervals(
        self, recording: Recording, random: np.random.Generator
    ) -> list[np.ndarray]:
        return checks.rescaled_intervals(self, recording)
