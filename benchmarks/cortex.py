"""The circuit `cortex` on the up and down states of a rat, measured as in `spontaneous`."""

from collections.abc import Iterator

import pandas as pd
from results import Choice, Figure, Row
from spontaneous import draws, measure


def rat(choice: Choice) -> Iterator[Figure | Row]:
    """`cortex` on three draws of 20 units of rat 6, in its synchronized state."""
    rows = []
    for draw, units in choice.of(list(enumerate(draws("rat6", 20, 3)))):
        rows.append({"Draw": draw} | measure(*units, "cortex"))
        yield Row("each_draw", rows[-1])
    table = pd.DataFrame(rows)
    yield Figure("Silences: worst factor of a free run's miss", table["Silences"].max(), high=1.5)
    smoothing = table["Smoothing"].mean()
    yield Figure("Mean r", table["r"].mean(), smoothing, smoothing=smoothing)
    yield Figure("Mean r of the circuit alone", table["Circuit alone"].mean(), smoothing=smoothing)
    yield Figure("Slowest command (s)", table["Seconds"].max(), high=240)


BENCHMARKS = (rat,)
