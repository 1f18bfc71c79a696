"""The demo's example: a circuit with known values, and how close a fit of it comes to them.

The truth is simulated neuron by neuron, so it does not share the fit's population equation.
"""

from pathlib import Path

import pandas as pd

from latentpop.model.network import Network
from latentpop.simulation.run import Simulation, simulate
from latentpop.validation.baseline import best_smoothing, correlation

MODEL = Path(__file__).with_suffix(".toml")
TRUE_VALUES = {"J_E": 10.0, "J_I": 20.0, "threshold": 3.7, "threshold_spread": 0.3}
DURATION, BIN = 20.0, 0.02  # seconds
OBSERVED = 3  # units per population
#: Scored together, since the difference between them is what the circuit is about.
RIVALS = ("E1", "E2")


def read_model() -> Network:
    """The circuit as the fit gets it, with its unknowns."""
    return Network.from_toml(MODEL)


def simulate_truth(seed: int) -> Simulation:
    """A run of the circuit with its true values."""
    return simulate(read_model().fix(TRUE_VALUES), DURATION, observe=OBSERVED, bin=BIN, seed=seed)


def compare(truth: Simulation, activity: pd.DataFrame, parameters: pd.DataFrame) -> str:
    """A fit's `activity` and `parameters` beside the truth and the best smoothing, as text."""
    assert truth.recording is not None
    lines = [f"Correlation r with the true activity of all neurons, in {1000 * BIN:g} ms bins:"]
    lines.append(f"  {'':<18}{'fit':>8}   best smoothing")
    for names in (RIVALS, ("I",)):
        score = correlation(activity, truth.activity, names)
        baseline = best_smoothing(truth.recording, truth.activity, BIN, populations=names)
        lines.append(
            f"  {' and '.join(names):<18}{score:>8.3f}   "
            f"{baseline.correlation:.3f} (sd {1000 * baseline.width:g} ms)"
        )
    lines += ["", "Parameters, in mV:", f"  {'':<18}{'true':>8}{'fit':>8}   90% interval"]
    for row in parameters.itertuples():
        true = TRUE_VALUES[row.name]
        miss = "" if row.lower <= true <= row.upper else " (misses)"
        lines.append(
            f"  {row.name:<18}{true:>8.3g}{row.estimate:>8.3g}   "
            f"{row.lower:.3g} to {row.upper:.3g}{miss}"
        )
    lines.append("One interval in ten should miss.")
    return "\n".join(lines)
