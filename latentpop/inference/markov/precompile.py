"""Compile the chain's kernels in a second process, while a first command is still loading torch."""

import atexit
import subprocess
import sys

import numpy as np

from latentpop.inference.markov.chain import filter_states
from latentpop.inference.markov.likelihood import HMM, Clock, Passes
from latentpop.inference.markov.segments import Segment, Stimulation, Trains
from latentpop.recording import Recording
from latentpop.simulation.renewal import AGES
from latentpop.support.processes import cores


def compile_ahead() -> None:
    """Start that process if the cache lacks the kernels. Nothing waits for it, or needs it."""
    if filter_states.awaits_caching() and cores() > 1:
        command, silent = [sys.executable, "-P", "-m", __name__], subprocess.DEVNULL
        atexit.register(subprocess.Popen(command, stdout=silent, stderr=silent).terminate)


def compile_kernels() -> None:
    """Run the kernels on one spike and one state, with the types that a fit gives them."""
    clock, one = Clock(0.01, np.zeros(1, np.int64)), np.ones((1, 1))
    trains = Trains(Recording([0.01], [0], duration=0.04), clock.step, np.ones(1), Stimulation())
    hmm = HMM(one, np.zeros((1, len(AGES) - 1)), one, np.ones((2, 1)), one, one, one[0], one[:, :0])
    passes, batch = Passes(hmm, clock), trains.batch([Segment(0, 0, 4)])
    passes.slopes(batch, through_feedback=True)
    passes.sample_path(batch, np.random.default_rng(0))


if __name__ == "__main__":
    compile_kernels()
