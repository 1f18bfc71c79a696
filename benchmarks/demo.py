"""Whether the demo's intervals hold the truth, whatever its seed."""

from collections.abc import Iterator

import pandas as pd
from common import beside_smoothing, quiet_fit
from results import Choice, Figure, Row

from latentpop.validation import demo

#: The method was developed on the seeds below these.
SEEDS = range(200, 1000)


def seeds(choice: Choice) -> Iterator[Figure | Row]:
    """`latentpop demo --seed N`, for N from 200 to 249."""
    tables, scores = [], []
    for seed in choice.of(SEEDS, 50):
        truth = demo.simulate_truth(seed)
        fit = quiet_fit(truth.recording, network=demo.read_model(), bin=demo.BIN, seed=seed)
        table = fit.parameters.set_index("name").assign(true=pd.Series(demo.TRUE_VALUES))
        tables.append(table.assign(holds=table["true"].between(table["lower"], table["upper"])))
        varies = (fit.heterogeneity["verdict"] == "varies").all()
        held, accuracy = (
            tables[-1]["holds"].sum(),
            beside_smoothing(fit, truth.activity, [*demo.RIVALS]),
        )
        scores.append((fit.converged, fit.converged and held < 2, varies, *accuracy))
        widths = (table["upper"] - table["lower"]).add_suffix("_width")
        yield Row("fits", {"seed": seed, "held": held, **table["estimate"], **widths})
    converged, misled, varies, r, smoothing = pd.DataFrame(scores).mean()
    held = 100 * pd.concat(tables).groupby("name")["holds"].mean()
    yield Figure("Seeds", len(scores))
    yield Figure("True parameters inside their intervals (%)", held.mean(), 86, 95)
    yield Figure(f"The least for one parameter, `{held.idxmin()}` (%)", held.min(), 80)
    yield Figure(
        "Fits that converged and missed three or more", round(misled * len(scores)), high=1
    )
    yield Figure("Fits that converged (%)", 100 * converged)
    yield Figure("Fits that found the spread (%)", 100 * varies)
    yield Figure("Mean r", r, smoothing=smoothing)


BENCHMARKS = (seeds,)
