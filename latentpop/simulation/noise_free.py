"""The population equation without any noise, for many parameter sets at once.

Every count equals the expected count of `meso`, and a shared input only decays from its start.
"""

import copy
from typing import Self

import numpy as np

from latentpop.model.circuit import Circuit
from latentpop.simulation.age_bins import AgeBins
from latentpop.simulation.compiled import layout
from latentpop.simulation.compiled.lanes import allocate
from latentpop.simulation.compiled.populations import advance
from latentpop.simulation.compiled.start import start_state
from latentpop.simulation.scheme import Groups
from latentpop.support.threads import stop_if_abandoned


class NoiseFreeRun:
    """This runs up to LANES parameter sets, once held at `rates` (sets, populations) in Hz."""

    def __init__(
        self, circuit: Circuit, groups: Groups, rates: np.ndarray, step: float, age_bins: AgeBins
    ) -> None:
        self._model = layout.pack_groups(circuit, step, age_bins, groups)
        np.asarray(self._model.scheme.input_kick)[:] = 0
        chance = layout.fill_lanes(np.minimum(step * rates, 1)).T[None]
        inputs = allocate(1, circuit.input_tau.shape[1])
        self._state = start_state(self._model, chance, inputs, None)
        self._sets, self._step, self._now = len(rates), step, 0

    def fork(self, inputs: float = 0.0) -> Self:
        """Return a copy that goes its own way, with its shared inputs at this level (sd)."""
        twin = copy.copy(self)
        twin._state = layout.copy_state(self._state)
        twin._state.inputs[:] = inputs
        return twin

    def rest(self, steps: int, held: np.ndarray | None = None) -> np.ndarray:
        """Run for so many `steps` as in `follow`, without stimuli."""
        return self.follow(np.zeros((steps, self._model.scheme.stimulus_gain.shape[1])), held)

    def follow(self, stimulus: np.ndarray, held: np.ndarray | None = None) -> np.ndarray:
        """Run through `stimulus` (steps, stimuli); return the rates (sets, steps, groups) in Hz.

        Groups whose entry in `held` (sets, groups) is not NaN are made to fire at that rate.
        """
        stop_if_abandoned()
        (scheme, cohorts, _), sets = self._model, self._sets
        per_hertz = self._step * cohorts.size[:, :sets]
        given = np.full((1, *cohorts.size.shape), layout.EXPECTED, np.float32)
        if held is not None:
            given[0, :, :sets] = np.where(np.isnan(held.T), layout.EXPECTED, held.T * per_hertz)
        trace, stop = layout.trace_for(self._model, len(stimulus)), self._now + len(stimulus)
        course = (self._now, stop, np.ascontiguousarray(stimulus, np.float32), given, 0)
        advance(scheme, cohorts, self._state, 0, *course, trace, None, layout.new_tape(self._model))
        self._now = stop
        return np.moveaxis(trace.counts[..., :sets] / per_hertz, -1, 0)
