"""What a fit is asked for, once its arguments are checked."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from latentpop.inference.checkpoint import code_digest, digest
from latentpop.inference.roles import Roles
from latentpop.inference.switching.fitted import Fitted
from latentpop.model.network import Network
from latentpop.recording import Recording


class DefaultFit(NamedTuple):
    """What is needed to go on from a default fit of the same units, or to infer with it."""

    model: Network
    fitted: Fitted


class ParticleStart(NamedTuple):
    """A fit of a network, from which to go on."""

    values: Mapping[str, float]
    offsets: np.ndarray  # (units, VARYING)
    population: np.ndarray  # (units,)


class Options(NamedTuple):
    """The arguments of `latentpop.fit`, which describes them."""

    recording: Recording
    network: Network | None
    populations: int | str | None
    bin: float
    min_rate: float | None
    priors: Mapping[str, Any] | None
    stimuli: Mapping[str, pd.DataFrame]
    restarts: int
    jobs: int | None
    scheduler: Any
    max_iterations: int | None = None
    start: DefaultFit | ParticleStart | None = None
    roles: Roles | None = None
    method: str | None = None

    @property
    def is_auto(self) -> bool:
        return isinstance(self.populations, str) and self.populations == "auto"

    def identity(self) -> str:
        """A hash of all that a result depends on, apart from the seed."""
        spikes = self.recording
        parts = [spikes.times, spikes.unit_index, spikes.trial_index, spikes.durations]
        parts += [spikes.gaps.view(np.uint8), spikes._zeros]
        stimuli = [(name, table.to_csv()) for name, table in self.stimuli.items()]
        priors = repr(self.priors)
        model = self.network.to_dict() if self.network else self.populations
        labels = (spikes.trial_ids, spikes.starts.tolist(), spikes.populations)
        asked = (model, self.min_rate, priors, stimuli, self.roles)
        return digest([code_digest(), *parts, labels, *asked])
