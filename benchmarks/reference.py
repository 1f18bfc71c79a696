"""Whether a badly wrong circuit gets a warning beside the default model, and the true one none."""

from collections.abc import Iterator

from common import model, quiet_fit
from heterogeneity import changed
from results import Choice, Figure, Row

import latentpop as lp

SPREADS = {"threshold": 0.07, "resting_potential": 0.29, "tau_mem": 0.0004, "weight": 0.2}


def warnings(choice: Choice) -> Iterator[Figure | Row]:
    """9 units for 10 s of the winner-take-all circuit, and of one whose weights differ by 20%."""
    plain, free = model("winner-take-all"), model("winner-take-all-free")
    unlike = changed(plain, **{f"{key}_spread": value for key, value in SPREADS.items()})
    cases = {"wrong": (unlike, changed(free, size=300)), "true": (plain, free)}
    seeds = choice.of(range(1000), 10)
    for name in choice.among(list(cases)):
        circuit, network = cases[name]
        warned = 0
        for seed in seeds:
            truth = lp.simulate(circuit, 10, observe=3, bin=0.004, seed=seed)
            fit = quiet_fit(truth.recording, network=network, method="particle", bin=0.004)
            (note,) = (note for note in fit.notes if note.code.startswith("reference"))
            warned += (is_warned := note.severity == "alarm")
            found = dict(zip(fit.reference["quantity"], fit.reference["estimate"], strict=True))
            cells = {
                "Model": name,
                "Seed": seed,
                "Default model's gain": found.get("default_gain"),
                "Circuit's gain": found.get("circuit_gain"),
                "Share": found.get("share", "cannot tell"),
                "Warned": is_warned,
            }
            yield Row("fits", cells)
        bounds = (90, None) if name == "wrong" else (None, 10)
        yield Figure(f"Fits of the {name} model that warn (%)", 100 * warned / len(seeds), *bounds)


BENCHMARKS = (warnings,)
