"""The settings of Baum-Viterbi."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Effort:
    """An effort says how far L-BFGS-B goes in an M-step."""

    iterations: int
    stride: float  # the share of the ranges that its first step covers
    gain: float  # nats that an iteration must gain, on average over the last three


@dataclass(frozen=True)
class Settings:
    """These say how much work each step does. Each None is chosen from the model and the spikes."""

    step: float | None = None  # s
    smoothing: float | None = None  # s, the sd of the first smoothing
    rounds: int = 20  # at most, of an E-step and an M-step, which in the end lower the activity
    round_gain: float = 0.1  # nats that a round must gain to be followed by another

    approach: Effort = Effort(15, 0.05, 1.0)  # from a random start, it need only move the right way
    rough: Effort = Effort(100, 0.001, 0.05)  # for a first M-step that rounds will follow
    thorough: Effort = Effort(400, 0.001, 0.001)  # for a first M-step that gives the result
    later: Effort = Effort(12, 0.001, 0.01)  # in a round, it also need only move the right way

    learning_rate: float = 0.05  # of Adam in an E-step, in sds of a count
    iterations: int = 200  # the most of an E-step
    patience: int = 10  # iterations by which it is judged
    count_gain: float = 0.01  # nats for each count that those must gain, or else it ends
