"""Whether `populations="auto"` finds the populations that there are, and no others."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from common import SHARED, Check, Timed, beside_smoothing, main, model, timed_fit

import latentpop as lp


def describe(run: Timed) -> int:
    """Print the comparison and the verdict, and return the number of populations chosen."""
    table = run.fit.comparison
    gains = (
        f"{k}: {gain:.3f} ± {error:.3f}" for k, gain, error, _ in table.itertuples(index=False)
    )
    print(f"  held-out bits per spike by count: {', '.join(gains)}; {run}")
    print(*(f"  {note}" for note in run.fit.notes if "half of the units" in note))
    return int(table["populations"][table["chosen"]].item())


def unlabelled(cases: slice) -> Iterator[Check]:
    """12 unlabelled units of the winner-take-all circuit, four a population, for 60 s."""
    right, seconds = [], []
    for seed in range(5)[cases]:
        truth = lp.simulate(model("winner-take-all"), 60, observe=4, seed=seed)
        spikes = truth.recording.to_dataframe().drop(columns="population")
        run = timed_fit(lp.Recording.from_dataframe(spikes, duration=60), populations="auto")
        count = describe(run)
        pairs = pd.crosstab(run.fit.units["population"], truth.units["population"])
        right.append(count == 3 and np.count_nonzero(pairs) == 3)
        seconds.append(run.seconds)
        print(f"  seed {seed}: {count} populations; every unit right: {right[-1]}")
        if right[-1]:
            renamed = truth.activity.replace({"population": pairs.idxmax().to_dict()})
            r, baseline = beside_smoothing(run.fit, renamed, list(pairs.idxmax()[["E1", "E2"]]))
            print(f"  r {r:.3f}, smoothing {baseline:.3f}")
    yield Check("share with three populations and every unit right", np.mean(right), 0.8)
    yield Check(f"slowest fit, s (median {np.median(seconds):.0f})", max(seconds), high=600)


def independent(cases: slice) -> Iterator[Check]:
    """12 independent gamma processes for 60 s, from bursty to regular, at 3 to 20 Hz."""
    for seed in range(3)[cases]:
        random = np.random.default_rng(seed)
        trains = []
        for rate, shape in zip(random.uniform(3, 20, 12), np.geomspace(0.7, 6, 12), strict=True):
            times = np.cumsum(random.gamma(shape, 1 / (shape * rate), 3000)) - 5
            trains.append(times[(times >= 0) & (times < 60)])
        run = timed_fit(lp.Recording.from_trains(trains, duration=60), populations="auto")
        yield Check(f"seed {seed}: populations with shared activity", describe(run), 0, 0)


def human(cases: slice) -> Iterator[Check]:
    """35 units of the human medial temporal lobe for 47 minutes, which share little."""
    run = timed_fit(lp.read(SHARED / "data/human_mtl/spikes.csv.gz"), populations="auto", bin=0.05)
    describe(run)
    plain = ("No shared activity", "The units share activity, but the gain is small")
    yield Check(
        "a small or absent gain is stated", any(n.startswith(plain) for n in run.fit.notes), 1
    )


if __name__ == "__main__":
    main(unlabelled, independent, human)
