"""The choice of method: cell types if they are named, the default model if no circuit is given.

A likelihood predicts the next few milliseconds, and measures the unknowns best if the circuit is
right at that scale. If the neurons burst or differ in ways that the circuit lacks, it bends the
unknowns to imitate that. So unless a method is asked for, the rule for a circuit is:

1. A network with depression is fitted by moments, since a filter cannot learn what takes seconds.
2. So is one whose refractory period rules out more than 1% of the spikes.
3. Any other is fitted by its likelihood. If that breaks down, clearly gains less than 90% of what
   the default model does, or runs freely at another rate or Fano factor than the recording has, the
   spikes reject it, and the network is fitted again by moments.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from latentpop.errors import InputError
from latentpop.inference.blocks import without_close_spikes
from latentpop.inference.bursts import RATE_FACTOR
from latentpop.inference.checkpoint import Checkpoint
from latentpop.inference.findings import Findings
from latentpop.inference.fitted import Fitted
from latentpop.inference.options import Options
from latentpop.model.circuit import build_circuit
from latentpop.model.network import has_depression, has_switching_form
from latentpop.recording.record import revise
from latentpop.support.deferred import Registry, torch
from latentpop.support.notes import Note
from latentpop.support.progress import Progress

if TYPE_CHECKING:
    from latentpop.simulation.run import Simulation

Method = Callable[[Options, Checkpoint, np.random.Generator, Progress], Findings]
#: Each method's fit, and the class of what it fitted, under that class's `name`.
METHODS: Registry[Method] = Registry(
    {
        "switching": "latentpop.inference.switching.fit:fit_switching",
        "particle": "latentpop.inference.particles.fit:fit_by_particles",
        "moments": "latentpop.inference.moments.fit:fit_by_moments",
        "cell-types": "latentpop.inference.cell_types.fit:fit_cell_types",
        "baum-viterbi": "latentpop.inference.baum_viterbi.fit:fit_published",
    }
)
FITTED: Registry[type[Fitted]] = Registry(
    {
        "switching": "latentpop.inference.switching.fitted:FittedSwitching",
        "particle": "latentpop.inference.particles.fitted:FittedByParticles",
        "moments": "latentpop.inference.moments.fitted:FittedCircuit",
        "cell-types": "latentpop.inference.cell_types.fitted:FittedCellTypes",
        "baum-viterbi": "latentpop.inference.baum_viterbi.fitted:FittedPoint",
    }
)
#: For a method that has one, the simulator of the very equation that it fits.
ASSUMED: Registry[Callable[..., "Simulation"]] = Registry(
    {"particle": "latentpop.inference.particles.assumed:simulate_as_fitted"}
)


def choose_method(options: Options) -> tuple[Method, Options]:
    """Return the method, and the `options` with the circuit and method that a `start` brings."""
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
    reason = "that was asked for" if options.method else _objection(options)
    if options.method == "particle" or not reason:
        try:
            result = METHODS["particle"](options, checkpoint, random, progress)
        except (np.linalg.LinAlgError, torch.linalg.LinAlgError, FloatingPointError):
            if options.method:
                raise InputError(
                    "The circuit's likelihood broke down on these spikes, as it does on bursts "
                    "that the circuit cannot follow. Leave out the method, to fit by moments."
                ) from None
            reason = "its likelihood broke down on these spikes"
        else:
            if options.method or not (reason := _rejection(result)):
                why = reason or "the spikes do not reject that"
                return _noted(result, f"its likelihood, since {why}")
            if (options.unit_populations() < 0).any():  # the likelihood has sorted the units
                labels = tuple(result.units["population"])
                options = options._replace(recording=revise(options.recording, populations=labels))
    if options.method is None and (cause := obstacle_to_moments(options)):
        raise InputError(
            f"The circuit needs a fit by moments, since {reason}. {cause} To fit it by its "
            'likelihood anyway, give method="particle" or --method particle.'
        )
    result = METHODS["moments"](options, checkpoint, random, progress)
    return _noted(result, f"moments, which are the slow statistics of the spikes, since {reason}")


def obstacle_to_moments(options: Options) -> str:
    """Return why the recording cannot be fitted by moments, or "" if it can."""
    from latentpop.inference.moments.fit import obstacle

    return obstacle(options)


def fit_jointly(*arguments: Any) -> tuple[list[Findings], np.ndarray]:
    """Fit one circuit across conditions, as only the fit by moments can."""
    from latentpop.inference.moments import fit

    return fit.fit_jointly(*arguments)


def _noted(result: Findings, method: str) -> Findings:
    note = Note(f"The circuit was fitted by {method}.", "method")
    return replace(result, notes=(*result.notes, note))


def _objection(options: Options, tolerated_share: float = 0.01, too_few_to_judge: int = 10) -> str:
    """Say what speaks against the likelihood before it is tried, or return ""."""
    recording, network = options.recording, options.network
    assert network is not None
    if has_depression(network):
        return "it has depression, which is too slow for a fit by the likelihood to measure"
    lowest = build_circuit(network, [low for low, _ in network.unknowns.values()])
    shortest = float(lowest.refractory.min())
    kept = without_close_spikes(recording, np.full(recording.num_units, shortest))
    lost = recording.num_spikes - kept.num_spikes
    tolerated = max(tolerated_share * recording.num_spikes, too_few_to_judge)
    if lost > tolerated and not obstacle_to_moments(options):
        return f"its refractory period rules out {lost / recording.num_spikes:.0%} of the spikes"
    return ""


def _rejection(result: Findings, fano_tolerance: float = 1.3, fewest_spikes: int = 100) -> str:
    """Say how the spikes reject a fit by the likelihood, or return "".

    A free run is off if it misses by more than a tolerated factor, and by more than its own and the
    recording's 90% ranges together. With few spikes, the prior rightly keeps the circuit from the
    recorded rate, and free runs tell nothing.
    """
    if any(note.code == "reference_rejects" for note in result.notes):
        return "its likelihood explained the spikes clearly worse than the default model does"
    if result.recording.num_spikes < fewest_spikes:
        return ""
    table = np.log(result.bursts.set_index("statistic") + 1e-9)
    misses = abs(table["simulated"] - table["recorded"])
    ranges = table.filter(like="_upper").sum(axis=1) - table.filter(like="_lower").sum(axis=1)
    checks = [("rate", "rate", RATE_FACTOR), ("fano_factor", "Fano factor", fano_tolerance)]
    for name, words, factor in checks:
        if misses[name] > max(np.log(factor), ranges[name]):
            return (
                f"its likelihood led to a circuit whose free runs miss the {words} by a factor of "
                f"{np.exp(misses[name]):.2g}"
            )
    return ""
