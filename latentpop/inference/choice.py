"""Whether a network is fitted by its likelihood or by moments.

A likelihood asks for the next few milliseconds. Where the circuit is right at that scale, nothing
measures its unknowns better. Real neurons burst and differ in ways that it lacks, and then every
unknown is spent on mending those. The rule is therefore:

1. A network with depression is fitted by moments, since a filter cannot learn what takes seconds.
2. So is one whose refractory period rules out more than 1% of the spikes.
3. Any other is fitted by its likelihood. If that breaks down, clearly gains less than 90% of what
   the default model does, or runs freely at another rate or Fano factor than the recording has, the
   spikes reject it, and the network is fitted again by moments.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from latentpop.errors import InputError
from latentpop.inference import request
from latentpop.inference.blocks import without_close_spikes
from latentpop.inference.checkpoint import Checkpoint
from latentpop.inference.moments.fit import fit_by_moments, obstacle
from latentpop.inference.moments.prior import Prior
from latentpop.inference.options import Options
from latentpop.inference.particles.fit import fit_by_particles
from latentpop.inference.particles.notes import RATE_FACTOR
from latentpop.model.network import has_depression
from latentpop.results.record import Result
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


def fit_network(
    options: Options, checkpoint: Checkpoint, random: np.random.Generator, progress: Progress
) -> Result:
    """The result, with a note on its method."""
    assert options.network is not None
    population = request.labels_for_model(options.recording, options.network)
    reason = "that was asked for" if options.method == "moments" else ""
    if options.method is None:
        reason = _objection(options, population)

    if not reason:
        try:
            result, falls_short = fit_by_particles(options, checkpoint, random, progress)
        except _BREAKDOWNS:
            reason = "its likelihood broke down on these spikes"
            if options.method:
                raise InputError(
                    "The circuit's likelihood broke down on these spikes, as it does on bursts "
                    "that the circuit cannot follow. Leave out the method, to fit by moments."
                ) from None
        else:
            population = pd.Index(result.model.populations).get_indexer(result.units["population"])
            reason = "" if options.method else _rejection(result, falls_short)
            if not reason:
                why = "that was asked for" if options.method else "the spikes do not reject that"
                return _noted(result, f"its likelihood, since {why}")

    if options.method is None and (cause := obstacle(options, population)):
        raise InputError(
            f"The circuit needs a fit by moments, since {reason}. {cause} To fit it by its "
            'likelihood anyway, give method="particle" or --method particle.'
        )
    result = fit_by_moments(options, population, checkpoint, random, progress)
    return _noted(result, f"moments, which are the slow statistics of the spikes, since {reason}")


def _noted(result: Result, method: str) -> Result:
    return replace(
        result, notes=(*result.notes, Note(f"The circuit was fitted by {method}.", "method"))
    )


def _objection(options: Options, population: np.ndarray) -> str:
    """What speaks against the likelihood before it is tried, or ""."""
    recording, network = options.recording, options.network
    assert network is not None
    if has_depression(network):
        return "it has depression, which takes longer than a likelihood looks ahead"
    prior = Prior(network, {})
    shortest = float(prior.circuit(0 * prior.middle).refractory.min())
    kept = without_close_spikes(recording, np.full(recording.num_units, shortest))
    lost = recording.num_spikes - kept.num_spikes
    if lost > max(_IMPOSSIBLE * recording.num_spikes, _FEW) and not obstacle(options, population):
        return f"its refractory period rules out {lost / recording.num_spikes:.0%} of the spikes"
    return ""


def _rejection(result: Result, falls_short: bool) -> str:
    """How the spikes reject a fit by the likelihood, or ""."""
    if falls_short:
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
