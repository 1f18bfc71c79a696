"""A circuit that was fitted by moments: its smoother, its free runs, and its arrays in fit.npz."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from latentpop.inference.fitted import Replica
from latentpop.inference.markov.arrays import smoother_arrays, smoother_fields, take_finite
from latentpop.inference.markov.fitted import Smoother
from latentpop.inference.markov.pieces import steps_of
from latentpop.inference.moments.hidden import KINDS, SlowVariables
from latentpop.inference.moments.simulator import lay_out
from latentpop.inference.moments.target import Piece
from latentpop.inference.moments.units import Firing
from latentpop.inference.stimuli.times import StimulusTimes
from latentpop.model.circuit import build_circuit
from latentpop.model.network import Network
from latentpop.recording import Recording
from latentpop.recording.record import revise
from latentpop.simulation.compiled.lanes import LANES
from latentpop.simulation.sweep import STEPS, Resolution, Sweep

#: Seconds for which a free run holds the activity that drives the units.
FREE_BIN = 0.01
_OWN = ("estimate", "equation_step", "freedom", "pickup")


@dataclass(frozen=True, eq=False)
class FittedCircuit(Smoother):
    """Its one model is the fitted equation as a Markov chain, with the recorded units on it."""

    estimate: np.ndarray  # (unknowns,)
    equation_step: float  # s, with which the equation was fitted
    freedom: float  # the effective number of the units' own values
    pickup: np.ndarray  # (populations,) the units' mean rate over that of the circuit's neurons
    firing: Firing
    slow: SlowVariables

    def of_units(self, units: Sequence[int]) -> Self:
        firing = Firing._make(part[list(units)] for part in self.firing)
        return super().of_units(units)._replace(firing=firing)

    def alone(self) -> Self:
        """With the activity of the circuit's own smoother, into which no spikes are mixed."""
        weights = np.zeros_like(self.correction.weights)
        weights[:, 0, 0] = 1
        return self._replace(correction=self.correction._replace(weights=weights))


def replicate(
    model: Network,
    fitted: FittedCircuit,
    recording: Recording,
    count: int,
    random: np.random.Generator,
) -> Iterator[Replica]:
    """Free runs of the estimate through the trials of `recording`, with spikes of its units.

    The activity is at the units' mean rate, as that of the fit is.
    """
    circuit, step = build_circuit(model, fitted.estimate), fitted.equation_step
    lengths = steps_of(recording, FREE_BIN).tolist()
    pieces = [Piece(*each) for each in zip(recording.trial_ids, lengths, strict=True)]
    protocol, order = lay_out(circuit, fitted.stimulus_times, pieces, FREE_BIN, step)
    firsts, recovery = np.cumsum(lengths) - lengths, fitted.hmms[0].recovery
    for done in range(0, count, LANES):
        runs = circuit.repeated(min(count - done, LANES))
        sweep = Sweep(runs, Resolution.of(circuit, step), protocol, random)
        for activity in sweep.by_population(sweep.run(FREE_BIN))[..., order]:
            trains = [
                fitted.firing.train(unit, activity[home], FREE_BIN, recovery[unit], random)
                for unit, home in enumerate(fitted.clock.population)
            ]
            steps, unit = np.concatenate(trains), np.arange(len(trains)).repeat([*map(len, trains)])
            trial = np.searchsorted(firsts, steps, "right") - 1
            times = FREE_BIN * (steps - firsts[trial])
            kept = times < recording.durations[trial]
            spikes = revise(
                recording, times=times[kept], unit_index=unit[kept], trial_index=trial[kept]
            )
            yield Replica(spikes, np.split(activity.T * fitted.pickup, firsts[1:]), FREE_BIN)


def to_arrays(fitted: FittedCircuit) -> dict[str, np.ndarray]:
    """Those of any smoother, `firing_<field>`, `slow_<field>`, and its other fields by name."""
    return {
        **smoother_arrays(fitted),
        "population": fitted.clock.population,
        **{name: np.asarray(getattr(fitted, name)) for name in _OWN},
        **{f"firing_{name}": part for name, part in fitted.firing._asdict().items()},
        **{f"slow_{name}": part for name, part in fitted.slow._asdict().items()},
    }


def from_arrays(
    arrays: Mapping[str, np.ndarray],
    model: Network,
    units: int,
    step: float,
    stimulus_times: StimulusTimes,
) -> FittedCircuit:
    """Raises a ValueError if they do not suit each other, since the kernels check no index."""
    shared = smoother_fields(arrays, arrays["population"], model, units, step, stimulus_times)
    estimate, equation_step, freedom, pickup = take_finite(arrays, "", _OWN).values()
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
    return FittedCircuit(
        **shared,
        estimate=estimate,
        equation_step=float(equation_step),
        freedom=float(freedom),
        pickup=pickup,
        firing=firing,
        slow=slow,
    )
