"""The choice of method. `choose_method` is the only code that asks for one by its name.

A likelihood asks for the next few milliseconds. Where the circuit is right at that scale, nothing
measures its unknowns better. Real neurons burst and differ in ways that it lacks, and then every
unknown is spent on mending those. So unless a method is asked for, the rule for a circuit is:

1. A network with depression is fitted by moments, since a filter cannot learn what takes seconds.
2. So is one whose refractory period rules out more than 1% of the spikes.
3. Any other is fitted by its likelihood. If that breaks down, clearly gains less than 90% of what
   the default model does, or runs freely at another rate or Fano factor than the recording has, the
   spikes reject it, and the network is fitted again by moments.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch

from latentpop.errors import InputError
from latentpop.inference.baum_viterbi.fit import fit_published
from latentpop.inference.baum_viterbi.fitted import FittedPoint
from latentpop.inference.blocks import without_close_spikes
from latentpop.inference.bursts import RATE_FACTOR
from latentpop.inference.cell_types.fit import fit_cell_types
from latentpop.inference.cell_types.fitted import FittedCellTypes
from latentpop.inference.checkpoint import Checkpoint
from latentpop.inference.findings import Findings
from latentpop.inference.fitted import Fitted
from latentpop.inference.moments.fit import fit_by_moments, obstacle
from latentpop.inference.moments.fitted import FittedCircuit
from latentpop.inference.options import Options
from latentpop.inference.particles.fit import fit_by_particles
from latentpop.inference.particles.fitted import FittedByParticles
from latentpop.inference.switching.fit import fit_switching
from latentpop.inference.switching.fitted import FittedSwitching
from latentpop.model.circuit import build_circuit
from latentpop.model.network import has_depression, has_switching_form
from latentpop.recording.record import revise
from latentpop.support.notes import Note
from latentpop.support.progress import Progress

#: The share of the spikes that a circuit may be unable to produce, and a number that is too few
#: to judge by.
_IMPOSSIBLE, _FEW = 0.01, 10
#: A free run's Fano factor is off if it misses by this factor, and by more than the 90% ranges of
#: the free runs and of the recording together.
_FANO_FACTOR = 1.3
#: With fewer, the prior rightly keeps the circuit from the recorded rate, and free runs tell
#: nothing.
_FEWEST_SPIKES = 100
_BREAKDOWNS = (np.linalg.LinAlgError, torch.linalg.LinAlgError, FloatingPointError)


Method = Callable[[Options, Checkpoint, np.random.Generator, Progress], Findings]
#: Each method's fit, and the class of what it fitted, by the name that the class has.
METHODS: dict[str, Method] = {
    "switching": fit_switching,
    "particle": fit_by_particles,
    "moments": fit_by_moments,
    "cell-types": fit_cell_types,
    "baum-viterbi": fit_published,
}
_KINDS = (FittedSwitching, FittedByParticles, FittedCircuit, FittedCellTypes, FittedPoint)
FITTED: dict[str, type[Fitted]] = {kind.name: kind for kind in _KINDS}


def choose_method(options: Options) -> tuple[Method, Options]:
    """Return the method for the `options`, and those with the circuit of a fit that goes on."""
    earlier, network, asked = options.start, options.network, options.method
    if options.roles:
        return METHODS["cell-types"], options
    if earlier is not None and earlier._fitted.name != "switching":
        network = network or earlier.model
        asked = asked or ("moments" if earlier._fitted.name == "moments" else None)
        options = options._replace(network=network, method=asked)
    if network is None or (has_switching_form(network) and asked != "moments"):
        return METHODS["switching"], options
    if earlier is not None and earlier._fitted.name == "switching":
        raise InputError("start is a fit of the default model, so leave out model and method.")
    return METHODS[asked] if asked == "baum-viterbi" else fit_circuit, options


def fit_circuit(
    options: Options, checkpoint: Checkpoint, random: np.random.Generator, progress: Progress
) -> Findings:
    """Fit by the likelihood or by moments, and add a note on which it was, and why."""
    reason = "that was asked for" if options.method == "moments" else ""
    if options.method is None:
        reason = _objection(options)
    if not reason:
        try:
            result = METHODS["particle"](options, checkpoint, random, progress)
        except _BREAKDOWNS:
            reason = "its likelihood broke down on these spikes"
            if options.method:
                raise InputError(
                    "The circuit's likelihood broke down on these spikes, as it does on bursts "
                    "that the circuit cannot follow. Leave out the method, to fit by moments."
                ) from None
        else:
            if options.method or not (reason := _rejection(result)):
                why = "that was asked for" if options.method else "the spikes do not reject that"
                return _noted(result, f"its likelihood, since {why}")
            if (options.unit_populations() < 0).any():  # the likelihood has sorted the units
                labels = tuple(result.units["population"])
                options = options._replace(recording=revise(options.recording, populations=labels))
    if options.method is None and (cause := obstacle(options)):
        raise InputError(
            f"The circuit needs a fit by moments, since {reason}. {cause} To fit it by its "
            'likelihood anyway, give method="particle" or --method particle.'
        )
    result = METHODS["moments"](options, checkpoint, random, progress)
    return _noted(result, f"moments, which are the slow statistics of the spikes, since {reason}")


def _noted(result: Findings, method: str) -> Findings:
    return replace(
        result, notes=(*result.notes, Note(f"The circuit was fitted by {method}.", "method"))
    )


def _objection(options: Options) -> str:
    """What speaks against the likelihood before it is tried, or ""."""
    recording, network = options.recording, options.network
    assert network is not None
    if has_depression(network):
        return "it has depression, which takes longer than a likelihood looks ahead"
    lowest = build_circuit(network, [low for low, _ in network.unknowns.values()])
    shortest = float(lowest.refractory.min())
    kept = without_close_spikes(recording, np.full(recording.num_units, shortest))
    lost = recording.num_spikes - kept.num_spikes
    if lost > max(_IMPOSSIBLE * recording.num_spikes, _FEW) and not obstacle(options):
        return f"its refractory period rules out {lost / recording.num_spikes:.0%} of the spikes"
    return ""


def _rejection(result: Findings) -> str:
    """How the spikes reject a fit by the likelihood, or ""."""
    if any(note.code == "reference_rejects" for note in result.notes):
        return "its likelihood explained the spikes clearly worse than the default model does"
    if result.recording.num_spikes < _FEWEST_SPIKES:
        return ""
    table = np.log(result.bursts.set_index("statistic") + 1e-9)
    misses = abs(table["simulated"] - table["recorded"])
    ranges = table.filter(like="_upper").sum(axis=1) - table.filter(like="_lower").sum(axis=1)
    for name, words, factor in (
        ("rate", "rate", RATE_FACTOR),
        ("fano_factor", "Fano factor", _FANO_FACTOR),
    ):
        if misses[name] > max(np.log(factor), ranges[name]):
            return (
                f"its likelihood led to a circuit whose free runs miss the {words} by a factor of "
                f"{np.exp(misses[name]):.2g}"
            )
    return ""
