"""Whether the demo's intervals hold the truth, whatever its seed."""

from collections.abc import Iterator

import pandas as pd
from common import beside_smoothing, quiet_fit
from results import Choice, Figure, Row

from latentpop.validation import demo


def seeds(choice: Choice) -> Iterator[Figure | Row]:
    """`latentpop demo --seed N`, for N from 0 to 19."""
    tables, scores = [], []
    for seed in choice.of(range(1000), 20):
        truth = demo.simulate_truth(seed)
        fit = quiet_fit(truth.recording, network=demo.read_model(), bin=demo.BIN, seed=seed)
        table = fit.parameters.set_index("name").assign(true=pd.Series(demo.TRUE_VALUES))
        tables.append(table.assign(holds=table["true"].between(table["lower"], table["upper"])))
        varies = (fit.heterogeneity["verdict"] == "varies").all()
        scores.append(
            (fit.converged, varies, *beside_smoothing(fit, truth.activity, [*demo.RIVALS]))
        )
        yield Row("fits", {"seed": seed, "held": tables[-1]["holds"].sum(), **table["estimate"]})
    every, (converged, varies, r, smoothing) = pd.concat(tables), pd.DataFrame(scores).mean()
    by_name = 100 * every.groupby("name")["holds"].mean()
    yield Figure("Seeds", len(scores))
    yield Figure("True parameters inside their intervals (%)", by_name.mean(), 82, 97)
    yield Figure(f"The least for one parameter, `{by_name.idxmin()}` (%)", by_name.min(), 70)
    yield Figure("Fits that converged (%)", 100 * converged)
    yield Figure("Fits that found the spread (%)", 100 * varies)
    yield Figure("Mean r", r, smoothing=smoothing)


BENCHMARKS = (seeds,)
