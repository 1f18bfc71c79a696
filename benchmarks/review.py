"""How often a report's checks warn of a right and of a wrong model.

The models have no unknowns, so that each case takes seconds.
"""

import warnings
from collections.abc import Iterator
from dataclasses import replace

from common import quiet_fit
from places import ROOT
from results import Choice, Row

import latentpop as lp
from latentpop.validation.review import review

DATA = ROOT / "data"
#: For each example: units per population, seconds, and changes that make its model wrong.
CASES = {
    "winner-take-all": (3, 10, {"half the excitation": {"J_E": 5}}),
    "up-and-down": (10, 10, {"no shared input": {"E.gain.arousal": 0}}),
}


def warnings_given(choice: Choice) -> Iterator[Row]:
    """10 s of each example, checked under its own model and under a wrong one."""
    warnings.simplefilter("ignore", lp.FitWarning)
    for name, (observe, seconds, faults) in CASES.items():
        truth = lp.Network.from_toml(DATA / f"{name}.toml")
        for fault, changes in {"right": {}, **faults}.items():
            # With nothing to estimate, a fit of a moment of spikes serves any recording.
            moment = lp.simulate(truth, 0.5, observe=observe).recording
            fit, warned = quiet_fit(moment, network=truth.fix(changes), method="particle"), []
            for seed in choice.of(range(100), 2 if changes else 5):
                spikes = lp.simulate(truth, seconds, observe=observe, seed=seed).recording
                warned.append(bool(review(replace(fit, recording=spikes), seed).warnings))
            cells = {"Circuit": f"`{name}`", "Model": fault}
            yield Row("warned", cells | {"Recordings": len(warned), "Warned": sum(warned)})


BENCHMARKS = (warnings_given,)
