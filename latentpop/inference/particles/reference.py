"""A circuit beside the default model: how much of that one's held-out gain does it achieve?

A gain is a rise in log-likelihood over independent units, each with its own rate, recovery and
response to the stimuli. What single units do by themselves is most of the likelihood, and would
let any circuit seem to achieve most of a gain over constant rates. See docs/comparing.md.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from latentpop.inference.blocks import Blocks, without_close_spikes
from latentpop.inference.gains import Gain, gain_of
from latentpop.inference.particles.fitted import FittedByParticles, particle_terms
from latentpop.inference.particles.smoother import Effort
from latentpop.inference.stimuli.basis import centred_table
from latentpop.inference.stimuli.times import StimulusTimes
from latentpop.inference.switching.rivals import rival_terms
from latentpop.model.circuit import build_circuit
from latentpop.recording import Recording
from latentpop.recording.cropping import excerpt
from latentpop.support.notes import Note
from latentpop.support.progress import Progress
from latentpop.support.threads import in_threads

#: Below this share, a circuit is nearer to units that share nothing than to the default model.
_LEAST_SHARE = 0.5
#: A circuit that is right gains as much as the default model, but for what its filters lose.
RIGHT_SHARE = 0.9
#: Bits per spike. Enough data make any shortfall clear, but a smaller one is not a bad one.
_LEAST_SHORTFALL = 0.01
#: With fewer, a standard error over blocks means little.
_FEWEST_SPIKES, _FEWEST_BLOCKS = 100, 12
#: The sample has about this many spikes, but no fewer and no more seconds than these.
_SPIKES, _SECONDS = 6000, (20.0, 60.0)
#: Its most units and pieces, and the seconds in the longest piece.
_MOST_UNITS, _MOST_PIECES, _PIECE = 30, 300, 5.0
#: The filters then lose a few nats, which is within the error of a gain.
_EFFORT = Effort(runs=4, particles=128)


class Reference(NamedTuple):
    """The table of `Fit.reference`, and its note."""

    table: pd.DataFrame
    note: Note


class Terms(NamedTuple):
    """Nats (blocks,) that each model gains over independent units."""

    default: np.ndarray
    circuit: np.ndarray
    spikes: int

    def gain(self, terms: np.ndarray) -> Gain:
        return gain_of(terms, self.spikes)

    def falls_short(self, rival: np.ndarray, share: float = _LEAST_SHARE) -> bool:
        """Whether the circuit clearly gains less than this share of what a rival does.

        Unlike a ratio, the difference can be tested where the rival gains nothing. It then says
        that the circuit is clearly worse than independent units.
        """
        shortfall = self.gain(share * rival - self.circuit)
        return shortfall.is_clear and shortfall.value > _LEAST_SHORTFALL

    def share(self) -> tuple[float, float] | None:
        """With its standard error by the delta method; None unless the default's gain is clear."""
        whole = self.gain(self.default)
        if not whole.is_clear:
            return None
        share = self.gain(self.circuit).value / whole.value
        return share, self.gain(self.circuit - share * self.default).error / whole.value


def reference_for(
    recording: Recording,
    ensemble: FittedByParticles,
    random: np.random.Generator,
    progress: Progress,
) -> Reference:
    """Judge a fitted circuit. Whatever goes wrong here ends in a warning, and not in an error."""
    if not ensemble.settings.has_reference:
        return _unjudged("that was switched off")
    progress("Fitting the default model beside it", 0.0)
    try:
        with np.errstate(all="ignore"):
            return _judge(recording, ensemble, random)
    except Exception as error:  # the fit itself is done, and may have taken hours
        return _unjudged(f"the comparison failed ({type(error).__name__}: {error})", is_fault=True)


def _judge(whole: Recording, ensemble: FittedByParticles, random: np.random.Generator) -> Reference:
    # A model file's own stimuli are known too, so the default model gets them.
    stimulus_times = ensemble.stimulus_times.with_those_of(ensemble.model)
    stimuli = {name: centred_table(name, stimulus_times, whole) for name in stimulus_times.timings}
    units = sample_units(ensemble.population, whole.rates)
    recording, stimulus_times = sample_time(
        whole.select([whole.unit_ids[u] for u in units]), stimulus_times
    )
    recording = without_close_spikes(recording, ensemble.dead_times()[units])
    blocks = Blocks(recording)
    if recording.num_spikes < _FEWEST_SPIKES or len(blocks) < _FEWEST_BLOCKS:
        return _unjudged("the data are too few to tell")

    population = np.unique(ensemble.population[units], return_inverse=True)[1]
    circuit = build_circuit(ensemble.model, ensemble.values[:1])
    varies = circuit.varies[ensemble.population]
    written = as_written(ensemble, varies)
    # A shift of x in the log hazard costs about x**2 / 2 nats a spike. Small ones need no filter.
    shifts = (written.offsets - ensemble.offsets)[..., 0] / float(circuit.softness.min())
    is_patched = np.mean(shifts**2) / 2 / np.log(2) > _LEAST_SHORTFALL
    # Each version of the circuit, and the draws from which its effective unknowns are counted.
    versions = [(written, replace(ensemble, offsets=ensemble.offsets * varies))]
    versions += [(ensemble, ensemble)] * bool(is_patched)
    for_rivals, for_circuits = random.spawn(2)

    def rivals() -> Iterator[np.ndarray]:
        yield from rival_terms(recording, population, stimulus_times, stimuli, blocks, for_rivals)

    def circuits() -> Iterator[np.ndarray]:
        for draws, counted in versions:
            own = draws.given(units.tolist(), stimulus_times)
            terms = particle_terms(own, recording, blocks, for_circuits, _EFFORT)
            # The circuit has seen these spikes, and the others have not.
            optimism = counted.given(units.tolist(), stimulus_times).optimism(whole)
            yield terms - optimism * (blocks.stop - blocks.start) / whole.durations.sum()

    # The rivals' time goes to Python and the circuits' to kernels, so they run well side by side.
    quietly = np.errstate(all="ignore")(lambda parts: list(parts))
    (independent, default), found = in_threads(quietly, [rivals(), circuits()])
    terms, *others = (
        Terms(default - independent, each - independent, recording.num_spikes) for each in found
    )
    if not np.isfinite(terms.default + terms.circuit).all():
        return _unjudged("the likelihoods overflowed", is_fault=True)
    patched = others[0] if others else None
    table, note = describe(terms, patched)
    if (patched or terms).falls_short(terms.default, RIGHT_SHARE):
        note = Note(note, "reference_rejects", note.severity)
    return Reference(table, note)


def as_written(ensemble: FittedByParticles, varies: np.ndarray) -> FittedByParticles:
    """The draws, with a population's units alike wherever `varies` (units, VARYING) is False.

    A fit gives every unit a threshold of its own, even if the circuit's neurons have none. That
    protects the fit, but would hide that the circuit cannot produce such units.
    """
    together = ensemble.population[:, None] == ensemble.population
    means = together / together.sum(1, keepdims=True) @ ensemble.offsets
    return replace(ensemble, offsets=np.where(varies, ensemble.offsets, means))


def sample_units(population: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """The places of all units, or of an even sample across the populations and the rates."""
    ranks = np.linspace(0, len(rates) - 1, _MOST_UNITS).round().astype(np.int64)
    return np.unique(np.lexsort((rates, population))[ranks])


def sample_time(
    recording: Recording, stimulus_times: StimulusTimes
) -> tuple[Recording, StimulusTimes]:
    """A short recording as it is, or else evenly spaced pieces as the trials of a new one."""
    total = recording.durations.sum()
    seconds = np.clip(_SPIKES * total / max(recording.num_spikes, 1), *_SECONDS)
    if total <= seconds and recording.num_trials <= _MOST_PIECES:
        return recording, stimulus_times
    parts = np.ceil(recording.durations / _PIECE).astype(np.int64)
    count = int(np.clip(round(parts.sum() * seconds / total), 1, min(parts.sum(), _MOST_PIECES)))
    chosen = (2 * np.arange(count) + 1) * parts.sum() // (2 * count)
    trials = np.searchsorted(np.cumsum(parts), chosen, "right")
    lengths = (recording.durations / parts)[trials]
    starts = (chosen - (np.cumsum(parts) - parts)[trials]) * lengths
    sample = excerpt(recording, trials, np.column_stack([starts, starts + lengths]), range(count))
    sources = [recording.trial_ids[trial] for trial in trials]
    return sample, stimulus_times.of_pieces(zip(range(count), sources, starts, strict=True))


def describe(terms: Terms, patched: Terms | None) -> Reference:
    """`patched` has the circuit with the units' own thresholds, where those matter.

    It is a second rival, since the default model is a weak one for neurons that fire regularly.
    The circuit is nested in it, so any clear shortfall is a likelihood ratio against the circuit.
    """
    default, circuit, share = terms.gain(terms.default), terms.gain(terms.circuit), terms.share()
    rows = [("default_gain", *default[:2]), ("circuit_gain", *circuit[:2])]
    is_short = terms.falls_short(terms.default)
    if share is not None:
        rows.append(("share", *share))
        found = f"achieves {share[0]:z.0%} ± {share[1]:.0%} of that model's held-out gain"
    elif is_short:
        found = "explains the spikes clearly worse"
    else:
        found = "cannot be given a share, since the data cannot tell that model's gain from none"
    sentence = (
        f"Beside the default model, this circuit {found}. Over independent units it gains "
        f"{circuit}, and that model {default}."
    )
    if patched is not None:
        gain = patched.gain(patched.circuit)
        rows.append(("circuit_gain_with_own_thresholds", *gain[:2]))
        is_mended = not patched.falls_short(terms.default)
        if is_mended and (is_short or terms.falls_short(patched.circuit, 1.0)):
            advice = (
                "The units differ more than its neurons can: with a threshold of their own each, "
                f"it gains {gain}. Do not rely on its parameters or its simulations. Give the "
                "populations an unknown threshold_spread or weight_spread."
            )
            return Reference(_table(rows), Note(f"{sentence} {advice}", "reference", "alarm"))
    if not is_short:
        return Reference(_table(rows), Note(sentence, "reference"))
    advice = (
        "Do not rely on its parameters, its activity or its simulations. Check the ranges, and try "
        "a shared input or other populations."
    )
    return Reference(_table(rows), Note(f"{sentence} {advice}", "reference", "alarm"))


def _unjudged(reason: str, *, is_fault: bool = False) -> Reference:
    text = f"Beside the default model, this circuit was not judged: {reason}."
    note = Note(text, "reference_failed", "warning") if is_fault else Note(text, "reference")
    return Reference(_table([]), note)


def _table(rows: list[tuple[str, float, float]]) -> pd.DataFrame:
    # From lists by column, as a saved table is, so that an empty one comes back with its types.
    names = ("quantity", "estimate", "standard_error")
    return pd.DataFrame({name: [row[place] for row in rows] for place, name in enumerate(names)})
