"""Whether "stabilised by inhibition" holds for circuits that the fit's model gets wrong.

Each flaw changes only how the light acts, so the circuit stays as stabilised as it was.
"""

from collections.abc import Iterator

import ei_circuits
import numpy as np
import pandas as pd
from common import quiet_fit
from light import ROLES
from results import Choice, Figure, Row
from scipy.signal import lfilter


def slow_opsin(tables: dict, step: float = 0.001, tau: float = 0.015) -> None:
    """The current follows the light with a time constant of 15 ms."""
    light, kept = tables["stimuli"]["light"], np.exp(-step / tau)
    times = np.arange(0, light["times"][-1] + 1, step)
    lit = np.append(0, light["values"])[np.searchsorted(light["times"], times + step / 2)]
    current = lfilter([1 - kept], [1, -kept], lit).round(3)
    changes = np.diff(current, prepend=-1) != 0
    light |= {"times": times[changes].tolist(), "values": current[changes].tolist()}


def unlit_half(tables: dict) -> None:
    """Half of the inhibitory neurons lack the opsin, and none of those is recorded."""
    cells, coupling = tables["populations"], tables["coupling"]
    cells["I"]["size"] //= 2
    cells["unlit"] = dict(cells["I"])
    for row in coupling.values():
        row["unlit"] = row["I"] = row["I"] / 2
    coupling["unlit"], gains = dict(coupling["I"]), tables["shared_inputs"]["noise"]["gain"]
    gains["unlit"] = gains["I"]


def leak(tables: dict) -> None:
    """The light also inhibits the excitatory neurons directly, a tenth as strongly."""
    gains = tables["stimuli"]["light"]["gain"]
    gains["E"] = -gains["I"] / 10


FLAWS = (slow_opsin, unlit_half, leak)


def stabilised(choice: Choice) -> Iterator[Figure | Row]:
    """Twelve of the simulated E-I circuits, four with each flaw and half of them stabilised."""
    rows = []
    for seed in choice.of(range(20, 1000), 12):
        flaw = FLAWS[seed % len(FLAWS)]
        case = ei_circuits.case(seed, flaw, steps=1)
        found = quiet_fit(case.recording, stimuli={"light": case.light}, **ROLES).stabilisation
        cells = {"Seed": seed, "Flaw": flaw.__name__, "Stabilised": case.is_stabilised}
        rows.append(cells | {"P(stabilised)": found.probability, "Verdict": found.verdict})
        yield Row("circuits", rows[-1])
    table = pd.DataFrame(rows)
    is_sure, said = table["Verdict"] != "cannot tell", table["P(stabilised)"]
    is_right = (said > 0.5) == table["Stabilised"]
    yield Figure(f"Right verdicts, of {len(table)}", (is_sure & is_right).sum())
    yield Figure("Wrong verdicts", (is_sure & ~is_right).sum(), high=1)
    yield Figure("Brier score, where a coin has 0.25", ((said - table["Stabilised"]) ** 2).mean())


BENCHMARKS = (stabilised,)
