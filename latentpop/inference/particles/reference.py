"""A circuit beside the default model: how much of that one's held-out gain does it achieve?

A gain is a rise in log-likelihood over independent units, each with its own rate, recovery and
response to the stimuli. What single units do by themselves is most of the likelihood, and would
let any circuit seem to achieve most of a gain over constant rates. See docs/comparing.md.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from latentpop.inference.blocks import Blocks, even_units, without_close_spikes
from latentpop.inference.gains import Gain, gain_of
from latentpop.inference.particles.fitted import FittedByParticles
from latentpop.inference.particles.settings import Settings
from latentpop.inference.stimuli.basis import centred_table
from latentpop.inference.stimuli.times import StimulusTimes
from latentpop.inference.switching.rivals import rival_terms
from latentpop.model.circuit import build_circuit
from latentpop.recording import Recording
from latentpop.recording.cropping import excerpt
from latentpop.support.notes import Note
from latentpop.support.progress import Progress
from latentpop.support.threads import in_threads

#: Bits per spike. Enough data make any shortfall clear, but a smaller one is not a bad one.
_LEAST_SHORTFALL = 0.01


class Reference(NamedTuple):
    """This is the table of `Fit.reference`, with its note."""

    table: pd.DataFrame
    note: Note


class Terms(NamedTuple):
    """These are the nats (blocks,) that each model gains over independent units."""

    default: np.ndarray
    circuit: np.ndarray
    spikes: int

    def gain(self, terms: np.ndarray) -> Gain:
        """Return the bits per spike that these nats (blocks,) come to, with their error."""
        return gain_of(terms, self.spikes)

    def falls_short(self, rival: np.ndarray, share: float = 0.5) -> bool:
        """Say whether the circuit clearly gains less than this share of what a rival does.

        Below a half, it is nearer to independent units than to the rival. Unlike a ratio, the
        difference can be tested where the rival gains nothing; it then compares with those units.
        """
        shortfall = self.gain(share * rival - self.circuit)
        return shortfall.is_clear and shortfall.value > _LEAST_SHORTFALL

    def share(self) -> tuple[float, float] | None:
        """Return the circuit's share of a clear gain, and its error by the delta method."""
        whole = self.gain(self.default)
        if not whole.is_clear:
            return None
        share = self.gain(self.circuit).value / whole.value
        return share, self.gain(self.circuit - share * self.default).error / whole.value


def reference_for(
    recording: Recording, fitted: FittedByParticles, random: np.random.Generator, progress: Progress
) -> Reference:
    """Judge a fitted circuit. Whatever goes wrong here ends in a warning, and not in an error."""
    if not fitted.settings.has_reference:
        return _unjudged("that was switched off")
    progress("Fitting the default model beside it", 0.0)
    try:
        with np.errstate(all="ignore"):
            return _judge(recording, fitted, random)
    except Exception as error:  # the fit itself is done, and may have taken hours
        return _unjudged(f"the comparison failed ({type(error).__name__}: {error})", is_fault=True)


def _judge(whole: Recording, fitted: FittedByParticles, random: np.random.Generator) -> Reference:
    # A model file's own stimuli are known too, so the default model gets them.
    stimulus_times = fitted.stimulus_times.with_those_of(fitted.model)
    stimuli = {name: centred_table(name, stimulus_times, whole) for name in stimulus_times.timings}
    units = even_units(fitted.population, whole.rates, fitted.settings.reference_units)
    selected = whole.select([whole.unit_ids[u] for u in units])
    recording, stimulus_times = sample_time(selected, stimulus_times, fitted.settings)
    recording = without_close_spikes(recording, fitted.dead_times()[units])
    blocks = Blocks(recording)
    fewest_spikes, fewest_blocks = 100, 12  # with fewer, a standard error means little
    if recording.num_spikes < fewest_spikes or len(blocks) < fewest_blocks:
        return _unjudged("the data are too few to tell")

    population = np.unique(fitted.population[units], return_inverse=True)[1]
    circuit = build_circuit(fitted.model, fitted.values[:1])
    varies = circuit.varies[fitted.population]
    # A fit gives every unit a threshold of its own, even if the circuit's neurons have none. That
    # protects the fit, but would hide that the circuit as written cannot produce such units.
    together = fitted.population[:, None] == fitted.population
    means = together / together.sum(1, keepdims=True) @ fitted.offsets
    written = replace(fitted, offsets=np.where(varies, fitted.offsets, means))
    # A shift of x in the log hazard costs about x**2 / 2 nats a spike. Small ones need no filter.
    shifts = (written.offsets - fitted.offsets)[..., 0] / float(circuit.softness.min())
    is_patched = np.mean(shifts**2) / 2 / np.log(2) > _LEAST_SHORTFALL
    # Each version of the circuit, and the draws from which its effective unknowns are counted.
    versions = [(written, replace(fitted, offsets=fitted.offsets * varies))]
    versions += [(fitted, fitted)] * bool(is_patched)
    for_rivals, for_circuits = random.spawn(2)

    def rivals() -> list[np.ndarray]:
        return rival_terms(recording, population, stimulus_times, stimuli, blocks, for_rivals)

    def score(draws: FittedByParticles, counted: FittedByParticles) -> np.ndarray:
        draws, effort = draws.given(units.tolist(), stimulus_times), draws.settings.reference_effort
        terms = draws.log_likelihoods(recording, blocks, for_circuits, effort=effort)
        # The circuit has seen these spikes, and the others have not.
        optimism = counted.given(units.tolist(), stimulus_times).optimism(whole)
        return terms - optimism * (blocks.stop - blocks.start) / whole.durations.sum()

    # The rivals' time goes to Python and the circuits' to kernels, so they run well side by side.
    quietly = np.errstate(all="ignore")(lambda task: task())
    tasks = [rivals, lambda: [score(*version) for version in versions]]
    (alone, default), found = in_threads(quietly, tasks)
    terms, *others = (Terms(default - alone, each - alone, recording.num_spikes) for each in found)
    if not np.isfinite(terms.default + terms.circuit).all():
        return _unjudged("the likelihoods overflowed", is_fault=True)
    patched = others[0] if others else None
    table, note = describe(terms, patched)
    # A circuit that is right gains as much as the default model, but for what its filters lose.
    # Those of one version may lose a rhythm altogether, so the better version counts.
    better = max([terms, *others], key=lambda version: version.circuit.sum())
    if better.falls_short(terms.default, share=0.9):
        note = Note(note, "reference_rejects", note.severity)
    return Reference(table, note)


def sample_time(
    recording: Recording, stimulus_times: StimulusTimes, settings: Settings
) -> tuple[Recording, StimulusTimes]:
    """Return a short recording as it is, or evenly spaced segments as the trials of a new one."""
    total, most = recording.durations.sum(), settings.reference_segments
    wanted = settings.reference_spikes * total / max(recording.num_spikes, 1)
    seconds = np.clip(wanted, *settings.reference_seconds)
    if total <= seconds and recording.num_trials <= most:
        return recording, stimulus_times
    parts = np.ceil(recording.durations / settings.reference_segment_seconds).astype(np.int64)
    count = int(np.clip(round(parts.sum() * seconds / total), 1, min(parts.sum(), most)))
    chosen = (2 * np.arange(count) + 1) * parts.sum() // (2 * count)
    trials = np.searchsorted(np.cumsum(parts), chosen, "right")
    lengths = (recording.durations / parts)[trials]
    starts = (chosen - (np.cumsum(parts) - parts)[trials]) * lengths
    sample = excerpt(recording, trials, np.column_stack([starts, starts + lengths]), range(count))
    sources = [recording.trial_ids[trial] for trial in trials]
    return sample, stimulus_times.of_pieces(zip(range(count), sources, starts, strict=True))


def describe(terms: Terms, patched: Terms | None) -> Reference:
    """Put the gains into a table, and the verdict into a note.

    `patched` has the circuit with a threshold for each unit, where that matters. It is a second
    rival, since the default model is a weak one for neurons that fire regularly. The circuit is
    nested in it, so any clear shortfall is a likelihood ratio against the circuit.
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
