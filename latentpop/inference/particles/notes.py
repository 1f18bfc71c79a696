"""The sentences in which a fit by particles says what it found and what needs care."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from latentpop.inference import notes
from latentpop.inference.bursts import RATE_FACTOR
from latentpop.inference.findings import Findings
from latentpop.inference.particles.optimise import Optimum
from latentpop.inference.particles.posterior import Posterior
from latentpop.inference.particles.search import Mode
from latentpop.support.notes import Note


def on_convergence(optimum: Optimum, posterior: Posterior) -> Iterator[Note]:
    """Say whether the optimiser stopped short, and whether most draws failed their check."""
    if optimum.is_direct:
        yield Note(
            "The likelihood is too rough to follow its gradient, as when a circuit locks into a "
            "rhythm. The estimate comes from trying many values, and its interval from the "
            "scatter of the best ones.",
            "direct_search",
            "warning",
        )
    if optimum.is_direct and not optimum.converged:
        yield notes.not_converged(
            "The fit did not converge: the search resolved no peak. Narrow the ranges."
        )
    elif np.isinf(optimum.error):
        yield notes.not_converged(
            "The fit did not converge: the likelihood is too rough to follow its gradient, as when "
            "a circuit locks into a rhythm. Fit by moments, or leave at most two values unknown."
        )
    elif not optimum.converged:
        cause = f"it had not read all spikes, or its Monte Carlo error was {optimum.error:.1f} sds"
        cause = f"it still moved by {optimum.moving:.1f} posterior sds" if optimum.moving else cause
        yield notes.not_converged(
            f"The fit did not converge by iteration {len(optimum.history)}: {cause}. Go on from "
            "it with start= or --start-from, or raise max_iterations or --max-iterations. If that "
            "does not help, narrow the ranges or fix some values."
        )
    if not posterior.is_checked:
        yield Note(
            f"The posterior did not converge: {posterior.passed:.0%} of its last draws explain the "
            f"spikes, and their effective sample is {posterior.effective:.0%}. Do not rely on the "
            "intervals or the draws. Narrow the ranges or fix some values.",
            "not_converged",
            "alarm",
        )
    elif posterior.passed < 0.5:
        yield Note(
            f"The posterior is far from normal: {1 - posterior.passed:.0%} of its draws explained "
            "the spikes badly, and were dropped. The intervals are rough, and may be too narrow.",
            "rough_posterior",
            "warning",
        )


def on_restarts(restarts: Sequence[float], alone: float = 15.0) -> Iterator[Note]:
    """Warn if the first of `Mode.restarts` leads by `alone` nats, and so found another optimum."""
    if len(restarts) > 1 and (gap := restarts[0] - restarts[1]) > alone:
        yield Note(
            f"Only one of {len(restarts)} restarts found this optimum; the next is {gap:.0f} "
            "nats worse. More restarts may find a better one.",
            "lone_optimum",
            "warning",
        )


def on_free_running(bursts: pd.DataFrame) -> Iterator[Note]:
    """Warn of a circuit that runs away when left alone, though spikes held its filter in place."""
    recorded, free = bursts.set_index("statistic").loc["rate", ["recorded", "simulated"]]
    if not recorded / RATE_FACTOR < free < recorded * RATE_FACTOR:
        yield Note(
            f"Left to run freely, the fitted circuit fires at {free:.3g} Hz, against "
            f"{recorded:.3g} Hz in the recording. Do not rely on its simulations.",
            "runs_away",
            "alarm",
        )


def notes_on(result: Findings, mode: Mode, posterior: Posterior, dropped: np.ndarray) -> list[Note]:
    """Return all notes of a fit that has `dropped` (units,) spikes as too close to the last."""
    recording = result.recording
    return [
        *on_convergence(mode.optimum, posterior),
        *on_restarts(mode.restarts),
        *notes.on_spikes(recording, dropped),
        *notes.on_units(recording, result.units, result.parameters),
        *on_free_running(result.bursts),
        *notes.on_parameters(result.parameters),
        *notes.on_assumptions(recording, result.model, is_default=False),
        *notes.on_sampling(recording, mode.problem.observations.seconds()),
        *notes.on_stimuli(result.stimuli, is_default=False),
    ]
