"""How well fits of a model file find the hidden activity, beside smoothing and Baum-Viterbi."""

import functools
from collections.abc import Iterator

import numpy as np
import pandas as pd
from common import EXCITATORY, beside_smoothing, model, quiet_fit, reference
from results import Choice, Figure, Row

import latentpop as lp
from latentpop.validation.baseline import correlation, smooth

BIN = 0.004


def share_held(fit: lp.Fit) -> float:
    """The share of the winner-take-all circuit's true values that the fit's intervals hold."""
    circuit = model("winner-take-all").to_dict()
    values = {f"J_{source}": abs(weight) for source, weight in circuit["coupling"]["I"].items()}
    for name, cell in circuit["populations"].items():
        values |= {f"{name}.{key}": value for key, value in cell.items()}
    table = fit.parameters
    return table["name"].map(values).between(table["lower"], table["upper"]).mean()


@functools.cache
def segment(number: int, method: str = "particle") -> dict[str, float]:
    """The scores of one method on one winner-take-all recording."""
    recording, truth = reference(f"winner-take-all/{number:02}", 10)
    fit = quiet_fit(recording, network=model("winner-take-all-free"), bin=BIN, method=method)
    return {
        "r": correlation(fit.activity, truth, EXCITATORY),
        "smoothing": correlation(smooth(recording, BIN, 0.2), truth, EXCITATORY),
        "converged": fit.converged,
        "held": share_held(fit),
    }


def winner_take_all(choice: Choice) -> Iterator[Figure | Row]:
    """9 of 1000 neurons for 10 s, twelve unknowns; r over E1 and E2 in 4 ms bins."""
    numbers = choice.of(range(20))
    yield from (Row("segments", {"segment": number} | segment(number)) for number in numbers)
    means = pd.DataFrame(map(segment, numbers)).mean()
    yield Figure("Mean r", means["r"], 0.81, smoothing=means["smoothing"])
    yield Figure("Fits that converged (%)", 100 * means["converged"], 90)
    yield Figure("True parameters inside their intervals (%)", 100 * means["held"], 82, 97)
    yield Figure("Recordings", len(numbers))


def baum_viterbi(choice: Choice) -> Iterator[Figure | Row]:
    """The published algorithm on the same recordings. The paper has 0.81 +- 0.02."""
    numbers, rows = choice.of(range(20), 4), []
    for number in numbers:
        rows.append(segment(number, "baum-viterbi"))
        yield Row("published", {"segment": number} | rows[-1])
    published, own = pd.DataFrame(rows).mean(), pd.DataFrame(map(segment, numbers)).mean()
    yield Figure("Mean r of Baum-Viterbi", published["r"], 0.79, smoothing=own["smoothing"])
    least = round(published["r"], 3)
    yield Figure("Mean r of the particle fit", own["r"], least, smoothing=own["smoothing"])
    yield Figure("Recordings", len(numbers))


def cluster_states(choice: Choice) -> Iterator[Figure | Row]:
    """6 of 600 neurons for 1 s, J unknown in 10 to 110 mV; r in 1 ms bins."""
    rows = []
    for true, repeat in choice.of([(j, k) for j in range(59, 66) for k in range(3)], 10):
        recording, truth = reference(f"cluster-states/J{true}-{repeat}", 1)
        fit = quiet_fit(recording, network=model("cluster-states-free"), bin=0.001)
        r, smoothing = beside_smoothing(fit, truth)
        estimate = fit.parameters["estimate"].iloc[0]
        rows.append({"J": true, "estimate": estimate, "r": r, "smoothing": smoothing})
        yield Row("clusters", rows[-1])
    fits = pd.DataFrame(rows)
    yield Figure("Mean r", fits["r"].mean(), 0.9, smoothing=fits["smoothing"].mean())
    error = np.sqrt(np.mean((fits["estimate"] - fits["J"]) ** 2))
    yield Figure("RMS error of J (mV)", error, high=0.4)
    yield Figure("Recordings", len(fits))


BENCHMARKS = (winner_take_all, baum_viterbi, cluster_states)
