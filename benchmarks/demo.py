"""Whether the demo's intervals hold the truth, whatever its seed."""

from collections.abc import Iterator

import pandas as pd
from common import beside_smoothing, quiet_fit
from results import Choice, Figure, Row

from latentpop.validation import demo

#: A seed's intervals miss together, so twenty give their coverage only to about five points.
FIRST, SEEDS = 20, 50


def seeds(choice: Choice) -> Iterator[Figure | Row]:
    """`latentpop demo --seed N`, for N from 0 to 49."""
    tables, scores = [], []
    for seed in choice.of(range(1000), SEEDS):
        truth = demo.simulate_truth(seed)
        fit = quiet_fit(truth.recording, network=demo.read_model(), bin=demo.BIN, seed=seed)
        table = fit.parameters.set_index("name").assign(true=pd.Series(demo.TRUE_VALUES))
        tables.append(table.assign(holds=table["true"].between(table["lower"], table["upper"])))
        varies = (fit.heterogeneity["verdict"] == "varies").all()
        scores.append(
            (fit.converged, varies, *beside_smoothing(fit, truth.activity, [*demo.RIVALS]))
        )
        widths = (table["upper"] - table["lower"]).add_suffix("_width")
        held = tables[-1]["holds"].sum()
        yield Row("fits", {"seed": seed, "held": held, **table["estimate"], **widths})
    converged, varies, r, smoothing = pd.DataFrame(scores).mean()
    yield Figure("Seeds", len(scores))
    for which, some in (("all seeds", tables), (f"the first {FIRST}", tables[:FIRST])):
        held = 100 * pd.concat(some).groupby("name")["holds"].mean()
        yield Figure(f"True parameters inside their intervals, {which} (%)", held.mean(), 82, 97)
        yield Figure(f"The least for one parameter, `{held.idxmin()}`, {which} (%)", held.min(), 70)
    yield Figure("Fits that converged (%)", 100 * converged)
    yield Figure("Fits that found the spread (%)", 100 * varies)
    yield Figure("Mean r", r, smoothing=smoothing)


BENCHMARKS = (seeds,)
