"""The `Options` that every method is given: the arguments of `latentpop.fit`, once checked."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from latentpop.errors import InputError
from latentpop.inference import request
from latentpop.inference.checkpoint import digest
from latentpop.inference.findings import Findings
from latentpop.inference.roles import Roles
from latentpop.inference.stimuli.times import StimulusTimes
from latentpop.model.network import Network
from latentpop.recording import Recording
from latentpop.support.wording import listed


class Options(NamedTuple):
    """These are the arguments of `latentpop.fit`, which describes them."""

    recording: Recording
    network: Network | None = None
    bin: float = request.DEFAULT_BIN
    populations: int | str | None = None
    min_rate: float | None = None
    priors: Mapping[str, Any] | None = None
    stimuli: Mapping[str, pd.DataFrame] = {}
    restarts: int | None = None
    jobs: int | None = None
    scheduler: Any = None
    max_iterations: int | None = None
    start: Findings | None = None
    roles: Roles | None = None
    method: str | None = None

    @property
    def is_auto(self) -> bool:
        """Say whether the number of populations is to be found from the data."""
        return isinstance(self.populations, str) and self.populations == "auto"

    def given(self, *names: str) -> str:
        """Name those of the options that the user gave, as in "priors or start"."""
        return " or ".join(name for name in names if getattr(self, name) not in (None, {}))

    def unit_populations(self) -> np.ndarray:
        """Return each unit's place (units,) in the network, or -1 where that has to be inferred."""
        assert self.network is not None
        return request.labels_for_model(self.recording, self.network)

    def start_values(self) -> dict[str, float]:
        """Return the estimates of the `start`, if that was fitted to a circuit like this one."""
        earlier, network = self.start, self.network
        assert earlier is not None
        assert network is not None
        names, values = earlier.model.populations, earlier.parameters.set_index("name")["estimate"]
        if self.populations not in (None, len(names)):
            raise InputError(f"start brings its own populations ({len(names)}). Leave those out.")
        check_same_data(self, earlier)
        if list(network.populations) != list(names) or not {*network.unknowns} <= {*values.index}:
            raise InputError(
                "start was fitted with other populations or fewer unknowns than this model has. "
                "Give a fit of the same model; its ranges may differ."
            )
        return dict(values)

    def identity(self) -> str:
        """Hash all that a result depends on apart from the seed, which includes the library."""
        code = [path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py"))]
        spikes = self.recording
        arrays = [spikes.times, spikes.unit_index, spikes.trial_index, spikes.durations]
        clock = [spikes.gaps.view(np.uint8), spikes._zeros, spikes.starts, spikes.trial_ids]
        stimuli = [(name, table.to_csv()) for name, table in self.stimuli.items()]
        model = self.network.to_dict() if self.network else self.populations
        asked = (model, self.min_rate, self.priors, stimuli, self.roles)
        return digest([*code, *arrays, *clock, spikes.populations, asked])


def check_same_data(options: Options, earlier: Findings) -> None:
    """Refuse to go on from an `earlier` fit that had other units or other stimuli."""
    recording = options.recording
    if list(map(str, earlier.recording.unit_ids)) != list(map(str, recording.unit_ids)):
        raise InputError(
            f"start was fitted to the units {listed(earlier.recording.unit_ids)}, but these "
            f"are {listed(recording.unit_ids)}. Give the same units in the same order."
        )
    if set(options.stimuli) != set(earlier.stimuli):
        raise InputError(
            f"start was fitted with the stimuli {list(earlier.stimuli)}, but these are "
            f"{list(options.stimuli)}. Give the same ones."
        )
    stimulus_times = StimulusTimes.from_tables(options.stimuli, recording)
    request.check_stimulus_times(stimulus_times, earlier.model)
