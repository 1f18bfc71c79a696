"""The fit by moments on neuron-level truth."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from common import quiet_fit
from results import Choice, Figure, Row

import latentpop as lp
from latentpop.inference.bursts import FIGURES, figures_of

CULTURE = lp.Network.from_toml("culture")
SECONDS, UNITS = 160, 20
#: A network counts as bursting if its units' summed count in 100 ms has this Fano factor or more.
_BURSTING = 10.0


def intervals(choice: Choice) -> Iterator[Figure | Row]:
    """30 cultures drawn from the prior, each simulated neuron by neuron and fitted."""
    rows = []
    for seed in choice.of(range(100), 30):
        shares = np.random.default_rng(seed).random(len(CULTURE.unknowns))
        pairs = zip(CULTURE.unknowns.items(), shares, strict=True)
        truth = pd.Series({name: ends.quantile(share) for (name, ends), share in pairs})
        spikes = lp.simulate(CULTURE.fix(truth), SECONDS, observe=UNITS, seed=seed).recording
        fit = quiet_fit(spikes, network=CULTURE, seed=seed)
        found = fit.parameters.set_index("name")
        cells = {
            "Seed": seed,
            "Bursts": figures_of(spikes)[FIGURES.index("fano_factor")] >= _BURSTING,
            "Converged": fit.converged,
            "Factor": (found["upper"] / found["lower"])["E.depression_tau"],
        }
        rows.append(cells | dict(truth.between(found["lower"], found["upper"])))
        yield Row("each_network", rows[-1])
    table = pd.DataFrame(rows)
    held, bursting = 100 * table[list(CULTURE.unknowns)].mean(), table[table["Bursts"]]
    yield Figure("Truths in their 90% intervals (%)", held.mean(), 82, 97)
    yield Figure("The same for `threshold_spread` (%)", held["E.threshold_spread"])
    yield Figure(f"The same for the worst unknown, `{held.idxmin()}` (%)", held.min())
    yield Figure(f"Fits that converged, of {len(table)}", table["Converged"].sum())
    name = f"Median factor that `depression_tau` spans, in the {len(bursting)} that burst"
    yield Figure(name, bursting["Factor"].median(), high=6)


BENCHMARKS = (intervals,)
