"""What differs between conditions in a circuit, and which change explains the data.

The posterior lets all the varying unknowns differ. An *explanation* says that only some did. Its
Bayes factor is the posterior's density at no change in the others, over the prior's (Dickey 1971).
Beforehand, no change at all has the chance 1/2, and a change in one more unknown is half as likely.
"""

import math
from collections.abc import Sequence
from itertools import combinations

import numpy as np
import pandas as pd
from scipy.special import logsumexp, softmax

from latentpop.inference.contrasts import COLUMNS
from latentpop.inference.findings import Findings
from latentpop.inference.tables import AT_HIGH, AT_LOW, DOUBTS, summary
from latentpop.model.parameters import LogRange
from latentpop.support.notes import Note

CIRCUIT, UNSETTLED = "circuit", "not converged"
NO_CHANGE, UNDECIDED = "no change", "cannot tell"
#: The probability from which a change is claimed, and that from which none is.
_CLAIMED, _DENIED = 3 / 4, 2 / 3


def log_density_at_zero(draws: np.ndarray) -> float:
    """Return the log density at 0 of `draws` (draws, dimension), less that of a standard normal.

    A change that is clearly there can be of a very uncertain size, and a normal density with all
    of that variance would reach back to 0. So the draws are weighed by a normal kernel about 0, and
    taken as normal only then (Hjort and Jones 1996). It is the narrowest that leaves an effective
    sample of (dimension + 1) sqrt(draws), or of half the draws.
    """
    count, dimension = draws.shape

    def normal(weights: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the precision of the weighted draws, and their mean's squared distance from 0."""
        offsets = draws - (mean := weights @ draws)
        precision = np.linalg.inv(offsets.T * weights @ offsets + 1e-9 * np.eye(dimension))
        return precision, mean @ precision @ mean

    distances = (draws @ normal(np.full(count, 1 / count))[0] * draws).sum(1)
    log_kernels = -np.geomspace(1e-4, 1e2, 40)[:, None] * distances
    samples = 1 / (softmax(log_kernels, 1) ** 2).sum(1)
    least = min((dimension + 1) * math.sqrt(count), count / 2)
    log_kernel = log_kernels[np.count_nonzero(samples[1:] >= least)]
    precision, squared = normal(softmax(log_kernel))
    return logsumexp(log_kernel) - math.log(count) + (np.linalg.slogdet(precision)[1] - squared) / 2


def explanations(changes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return which unknowns differ in each explanation (explanations, unknowns), and its chance.

    `changes` (draws, unknowns) are from the posterior, and standard normal under the prior. Among
    more than ten unknowns, an explanation has up to three of them, or all.
    """
    count = changes.shape[1]
    sizes = np.array(
        [size for size in range(1, count + 1) if size in (1, 2, 3, count) or count <= 10]
    )
    chances = {0: 1.0} | dict(zip(sizes.tolist(), 0.5**sizes / (0.5**sizes).sum(), strict=True))
    differs, log_weights = [], []
    for size, chance in chances.items():
        for chosen in combinations(range(count), size):
            differs.append(np.isin(np.arange(count), chosen))
            log_factor = log_density_at_zero(changes[:, ~differs[-1]])
            log_weights.append(log_factor + math.log(chance / math.comb(count, size)))
    return np.array(differs), softmax(log_weights)


def circuit_contrasts(
    condition: str, pair: Sequence[Findings], varying: Sequence[str], changes: np.ndarray
) -> tuple[pd.DataFrame, tuple[str, str, float], Note]:
    """Contrast a `pair` of fits with paired draws, the reference and then that of the `condition`.

    The results are the rows of `JointFit.contrasts`, the row of `JointFit.changes`, and a note.
    """
    unknowns, (differs, chances) = pair[0].model.unknowns, explanations(changes)
    doubts = [flag for fit in pair for flag in fit.parameters["flag"] if flag in DOUBTS]
    flag = doubts[0] if doubts else UNSETTLED * (not pair[0].converged)
    rows = []
    for name, chance in zip(varying, chances @ differs, strict=True):
        before, after = (fit._fitted.values[:, list(unknowns).index(name)] for fit in pair)
        is_scale = isinstance(unknowns[name], LogRange)
        ratio = summary(after / before) if is_scale else np.full(3, np.nan)
        figures = *summary(after - before), np.median(before), *ratio, min(chance, 1.0)
        ends = [
            own for fit in pair for own in fit.parameters["flag"][fit.parameters["name"] == name]
        ]
        pressed = next((own for own in ends if own in (AT_LOW, AT_HIGH)), "")
        rows.append((condition, name, *figures, CIRCUIT, flag or pressed))
    table = pd.DataFrame(rows, columns=COLUMNS)

    is_claimed = (table["probability"] >= _CLAIMED).to_numpy()
    verdict, probability = UNDECIDED, np.nan
    if doubts:
        text = f"the data cannot tell what changed in the circuit ({flag})."
    elif is_claimed.any():
        verdict = " and ".join(table["name"][is_claimed])
        probability = min(chances[differs[:, is_claimed].all(1)].sum(), 1.0)
        text = f"{_named(table[is_claimed])} explains the data ({_chance(probability)})."
        if len(open_ := table[~is_claimed & (table["probability"] > 1 - _DENIED)]):
            text += f" They cannot tell whether {' or '.join(open_['name'])} changed too."
    elif chances[0] >= _DENIED:
        verdict, probability = NO_CHANGE, chances[0]
        text = f"no change in the circuit is needed to explain the data ({_chance(probability)})."
    else:
        likeliest = _named(table.nlargest(2, "probability"), " or ")
        text = (
            f"the data cannot tell what changed in the circuit. If anything did "
            f"({_chance(1 - chances[0])}), it is most likely {likeliest}."
        )
    return table, (condition, verdict, probability), Note(f"In {condition}, {text}", "change")


def _named(rows: pd.DataFrame, joint: str = " with ") -> str:
    """Put changes into words, such as "a stronger E.coupling.E"."""
    phrases = []
    for name, change, reference in rows[["name", "estimate", "reference"]].to_numpy():
        word = "higher" if change > 0 else "lower"
        if ".coupling." in name or ".gain." in name:
            word = "stronger" if change * reference > 0 else "weaker"
        drive = f" ({'less' if change > 0 else 'more'} drive)" * name.endswith(".threshold")
        phrases.append(f"a {word} {name}{drive}")
    return phrases[0] + joint * (len(phrases) > 1) + " and ".join(phrases[1:])


def chance_text(probability: float) -> str:
    """Write a probability, with no more certainty than the draws can give."""
    if probability > 0.99:
        return "above 0.99"
    return "below 0.01" if probability < 0.01 else f"{probability:.2f}"


def _chance(probability: float) -> str:
    return f"probability {chance_text(probability)}"
