"""The contrasts of many preparations, pooled with a random effect for the preparation.

Each preparation's contrast y_i has the variance s_i^2 of its own interval, and the preparations'
true contrasts scatter with the variance tau^2. That is the value at which the weights
w_i = 1 / (s_i^2 + tau^2) leave residuals as large as expected (Paule and Mandel 1982). The interval
of the weighted mean is Student's, since tau comes from few preparations (Hartung and Knapp 2001).
"""

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import ndtri, stdtrit

from latentpop.inference.contrasts import UNDEFINED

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

    What has a ratio in every preparation is pooled by its logarithm. Its difference is then that
    which the ratio makes at the geometric mean of the references.
    """
    rows = []
    for (condition, kind, name), own in contrasts.groupby(
        ["condition", "kind", "name"], sort=False
    ):
        own = own.dropna(subset=_DIFFERENCE)
        difference = ratio = np.full(3, np.nan)
        reference, tau = own["reference"].mean(), np.nan
        if len(own) and own[_RATIO].notna().all(axis=None):
            logs, tau = random_effects(np.log(own[_RATIO].to_numpy(float)))
            reference = np.sign(reference) * np.exp(np.log(abs(own["reference"])).mean())
            ratio, change = np.exp(logs), reference * np.expm1(logs)
            difference = np.array([change[0], change.min(), change.max()])
        elif len(own):
            difference, tau = random_effects(own[_DIFFERENCE].to_numpy(float))
        counts = len(own), int((own["estimate"] > 0).sum())
        flag = {0: UNDEFINED, 1: ALONE}.get(len(own), "")
        rows.append((condition, name, *difference, reference, *ratio, *counts, tau, kind, flag))
    figures = [*_DIFFERENCE, "reference", *_RATIO, "preparations", "rose", "scatter"]
    return pd.DataFrame(rows, columns=["condition", "name", *figures, "kind", "flag"])
