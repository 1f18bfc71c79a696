"""A circuit that was fitted by moments, with its smoother, its free runs and its saved arrays."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from latentpop.inference.blocks import circuit_optimism
from latentpop.inference.fitted import Arrays, Replica, Wording
from latentpop.inference.markov.activity import infer_activity
from latentpop.inference.markov.arrays import smoother_arrays, smoother_fields, take_finite
from latentpop.inference.markov.fitted import FittedChain
from latentpop.inference.markov.segments import steps_of
from latentpop.inference.moments.hidden import KINDS, SlowVariables, infer_hidden
from latentpop.inference.moments.simulator import lay_out
from latentpop.inference.moments.units import Firing
from latentpop.inference.stimuli.times import StimulusTimes
from latentpop.model.circuit import build_circuit
from latentpop.model.network import Network
from latentpop.recording import Recording
from latentpop.recording.record import revise
from latentpop.simulation.compiled.lanes import LANES
from latentpop.simulation.sweep import STEPS, Resolution, Sweep
from latentpop.support.notes import Note

#: Seconds for which a free run holds the activity that drives the units.
FREE_BIN = 0.01
#: The fields that are saved under their own names.
_FIELDS = ("estimate", "equation_step", "freedom", "pickup")


@dataclass(frozen=True, eq=False)
class FittedCircuit(FittedChain):
    """This is the fitted equation as a Markov chain, with the recorded units on it."""

    name = "moments"
    wording = Wording(
        model="A circuit",
        method="moments",
        objective=(
            "The objective says how like the recording a typical draw of each round is when it is "
            "simulated, so it wavers. A fit has converged when its draws have stopped moving from "
            "round to round, and most of them are like the recording."
        ),
        quick_activity="This is the circuit alone. The reported activity also has smoothed spikes "
        "mixed in.",
        unit_values={
            "threshold": "From how fast a unit fires at rest, beside the others. An electrode that "
            "picks up more neurons seems to have a lower one.",
            "gain": "How strongly a unit follows its population: at 1 in proportion, and at 0 "
            "not at all.",
            "bursting": "How much its own spike raises a unit's log hazard 4 to 25 ms later. Below "
            "0 it is held back instead.",
        },
    )

    estimate: np.ndarray  # (unknowns,)
    equation_step: float  # s, with which the equation was fitted
    freedom: float  # the effective number of unit effects
    pickup: np.ndarray  # (populations,) the units' mean rate over that of the circuit's neurons
    firing: Firing
    slow: SlowVariables

    def given(self, units: Sequence[int], stimulus_times: StimulusTimes) -> Self:
        firing = Firing._make(part[list(units)] for part in self.firing)
        return replace(super().given(units, stimulus_times), firing=firing)

    def activity(
        self, recording: Recording, bin: float, random: np.random.Generator, *, quick: bool = False
    ) -> tuple[pd.DataFrame, list[Note]]:
        """Infer the activity. The `quick` one has neither smoothed spikes nor a gain."""
        if not quick:
            return super().activity(recording, bin, random)
        weights = np.zeros_like(self.correction.weights)
        weights[:, 0, 0] = 1
        alone = replace(self, correction=self.correction._replace(weights=weights))
        return infer_activity(alone, recording, bin, has_gain=False), []

    def hidden(self, recording: Recording, bin: float, random: np.random.Generator) -> pd.DataFrame:
        return infer_hidden(self, self.slow, recording, bin, random)

    def optimism(self, recording: Recording) -> float:
        return circuit_optimism(self.model, self.values) + self.freedom

    def arguments(self, populations: int | str | None) -> dict[str, Any]:
        return {"network": self.model, "method": "moments"}

    def replicas(
        self, recording: Recording, count: int, random: np.random.Generator
    ) -> Iterator[Replica]:
        """Run the estimate. The activity is at the units' mean rate, as that of the fit is."""
        circuit, step = build_circuit(self.model, self.estimate), self.equation_step
        lengths = steps_of(recording, FREE_BIN).tolist()
        trials = dict(zip(recording.trial_ids, lengths, strict=True))
        protocol, order = lay_out(circuit, self.stimulus_times, trials, FREE_BIN, step)
        firsts, recovery = np.cumsum(lengths) - lengths, self.hmms[0].recovery
        for done in range(0, count, LANES):
            runs = circuit.repeated(min(count - done, LANES))
            sweep = Sweep(runs, Resolution.of(circuit, step), protocol, random)
            for activity in sweep.by_population(sweep.run(FREE_BIN))[..., order]:
                trains = [
                    self.firing.train(unit, activity[home], FREE_BIN, recovery[unit], random)
                    for unit, home in enumerate(self.clock.population)
                ]
                steps = np.concatenate(trains)
                unit = np.arange(len(trains)).repeat([*map(len, trains)])
                trial = np.searchsorted(firsts, steps, "right") - 1
                times = FREE_BIN * (steps - firsts[trial])
                kept = times < recording.durations[trial]
                spikes = revise(
                    recording, times=times[kept], unit_index=unit[kept], trial_index=trial[kept]
                )
                yield Replica(spikes, np.split(activity.T * self.pickup, firsts[1:]), FREE_BIN)

    def to_arrays(self) -> dict[str, np.ndarray]:
        return {
            **smoother_arrays(self),
            "population": self.clock.population,
            **{name: np.asarray(getattr(self, name)) for name in _FIELDS},
            **{f"firing_{name}": part for name, part in self.firing._asdict().items()},
            **{f"slow_{name}": part for name, part in self.slow._asdict().items()},
        }

    @classmethod
    def from_arrays(
        cls, arrays: Arrays, model: Network, units: int, stimulus_times: StimulusTimes
    ) -> Self:
        shared = smoother_fields(arrays, arrays["population"], model, units, stimulus_times)
        estimate, equation_step, freedom, pickup = take_finite(arrays, "", _FIELDS).values()
        firing = Firing(**take_finite(arrays, "firing_", Firing._fields))
        slow = SlowVariables(**take_finite(arrays, "slow_", SlowVariables._fields))
        (draws, variables), states = slow.start.shape, len(shared["hmms"][0].transition)
        is_whole = (
            estimate.shape == (len(model.unknowns),)
            and equation_step in STEPS
            and pickup.shape == (len(model.populations),)
            and firing.levels.shape == firing.log_rate.shape == (units, firing.levels.shape[-1])
            and slow.kept.shape == slow.added.shape == (draws, states, variables)
            and slow.weights.shape == (variables, len(KINDS), len(model.populations))
        )
        if not is_whole:
            raise ValueError("a posterior of another model")
        return cls(
            **shared,
            estimate=estimate,
            equation_step=float(equation_step),
            freedom=float(freedom),
            pickup=pickup,
            firing=firing,
            slow=slow,
        )
