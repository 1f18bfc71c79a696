"""The contrasts of many preparations, pooled with a random effect for the preparation.

Each preparation's contrast y_i has the variance s_i^2 of its own interval, and the preparations'
true contrasts scatter with the variance tau^2. That is the value at which the weights
w_i = 1 / (s_i^2 + tau^2) leave residuals as large as expected (Paule and Mandel 1982). The interval
of the weighted mean is Student's, since tau comes from few preparations (Hartung and Knapp 2001).
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import ndtri, stdtrit

from latentpop.inference.changes import CIRCUIT, UNSETTLED
from latentpop.inference.contrasts import STATISTIC, UNDEFINED
from latentpop.inference.tables import DOUBTS
from latentpop.support.notes import Note
from latentpop.support.wording import listed

ALONE = "one preparation"
_DIFFERENCE, _RATIO = ["estimate", "lower", "upper"], ["ratio", "ratio_lower", "ratio_upper"]


def random_effects(contrasts: np.ndarray) -> tuple[np.ndarray, float]:
    """Pool `contrasts` (preparations, 3), which are estimates and their 90% bounds.

    The results are the same three for the mean, and tau. One preparation stays as it is.
    """
    values, errors = contrasts[:, 0], np.ptp(contrasts[:, 1:], axis=1) / (2 * ndtri(0.95))
    if (freedom := len(values) - 1) == 0:
        return contrasts[0], np.nan

    def weights(tau: float) -> np.ndarray:
        return 1 / (errors**2 + tau**2 + 1e-30)

    def excess(tau: float) -> float:
        return weights(tau) @ (values - np.average(values, weights=weights(tau))) ** 2 - freedom

    tau = brentq(excess, 0, 2 * values.std(ddof=1)) if excess(0) > 0 else 0.0
    margin = stdtrit(freedom, 0.95) / np.sqrt(weights(tau).sum())
    return np.average(values, weights=weights(tau)) + margin * np.array([0, -1, 1]), tau


def pool(contrasts: pd.DataFrame) -> pd.DataFrame:
    """Pool the preparations' rows of `JointFit.contrasts` into `Study.contrasts`.

    What has a ratio in every preparation has that pooled too, by its logarithm. The scale of a
    circuit's unknown is far less sure than its ratio, so its difference is the one that the ratio
    makes at the geometric mean of the references.
    """
    rows = []
    for (condition, kind, name), own in contrasts.groupby(
        ["condition", "kind", "name"], sort=False
    ):
        own = own.dropna(subset=_DIFFERENCE)
        difference = ratio = np.full(3, np.nan)
        reference, tau = own["reference"].mean(), np.nan
        if len(own):
            difference, tau = random_effects(own[_DIFFERENCE].to_numpy(float))
        if len(own) and own[_RATIO].notna().all(axis=None):
            logs, tau = random_effects(np.log(own[_RATIO].to_numpy(float)))
            ratio = np.exp(logs)
            if kind != STATISTIC and len(own) > 1:
                reference = np.sign(reference) * np.exp(np.log(abs(own["reference"])).mean())
                change = reference * (ratio - 1)
                difference = np.array([change[0], change.min(), change.max()])
        counts = len(own), int((own["estimate"] > 0).sum())
        flag = {0: UNDEFINED, 1: ALONE}.get(len(own), "")
        rows.append((condition, name, *difference, reference, *ratio, *counts, tau, kind, flag))
    figures = [*_DIFFERENCE, "reference", *_RATIO, "preparations", "rose", "scatter"]
    return pd.DataFrame(rows, columns=["condition", "name", *figures, "kind", "flag"])


def notes_on(pooled: pd.DataFrame, each: pd.DataFrame) -> Iterator[Note]:
    """Say what changed in each condition, and what the pooled intervals rest on."""
    has_circuit = (pooled["kind"] == CIRCUIT).any()
    told = pooled[pooled["kind"] == CIRCUIT] if has_circuit else pooled
    for condition, rows in told.groupby("condition", sort=False):
        changes = [
            f"{row.name} {'rose' if row.lower > 0 else 'fell'} "
            f"({row.rose if row.lower > 0 else row.preparations - row.rose} of {row.preparations})"
            for row in rows[(rows["lower"] > 0) | (rows["upper"] < 0)].itertuples()
        ]
        nothing = f"no {'unknown' if has_circuit else 'statistic'} clearly changed"
        yield Note(f"In {condition}, {listed(changes) or nothing}.", "change")
    for flag, rows in each[each["flag"].isin([*DOUBTS, UNSETTLED])].groupby("flag"):
        text = f"The fit of {listed(rows['preparation'].unique())} is flagged as {flag!r}."
        yield Note(f"{text} It is pooled with the others; see its report.", "flagged", "warning")
    most = pooled.groupby("condition", sort=False)["preparations"].max()
    if len(few := most.index[most < 2]):
        text = f"Only one preparation has {listed(few)}, so nothing is pooled there."
        yield Note(text, "one_preparation", "warning")
    yield Note(
        "A single preparation cannot tell a drug from the passing of time. The pooled intervals "
        "allow for chance drift, but only a vehicle or a washout shows a drift that all share.",
        "passing_time",
    )
