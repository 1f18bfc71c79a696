"""The activity, averaged over trials."""

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

from latentpop.recording import Recording
from latentpop.simulation.tables import clean_times


def average_table(
    activity: pd.DataFrame, recording: Recording, bin: float, label: str | None
) -> pd.DataFrame:
    """Average the `activity` over the trials that have each value of the `label`, or over all.

    The true activity varies between trials by the variance of the inferred rates plus the mean
    variance of their bands. Student's t turns that into the mean's 90% interval. The parts of a
    split trial keep their place in it.
    """
    ids, offsets = pd.Index(recording.trial_ids), recording.starts - recording._zeros
    trial = ids.get_indexer(activity["trial"])
    bins = (activity["time"] / bin).round() + np.round((offsets - offsets.min()) / bin)[trial]
    keys = {"time": clean_times(bins * bin, bin), "population": activity["population"]}
    if label is not None:
        keys = {"condition": pd.Index(recording.trial_labels[label])[trial], **keys}
    unsure = ((activity["upper"] - activity["lower"]) / (2 * ndtri(0.95))) ** 2
    table = pd.DataFrame(keys).assign(rate=activity["rate"], unsure=unsure)
    groups = table.groupby(list(keys), sort=False)
    found = groups["rate"].agg(trials="size", rate="mean")
    error = np.sqrt((groups["rate"].var().fillna(0) + groups["unsure"].mean()) / found["trials"])
    margin = stdtrit((found["trials"] - 1).replace(0, np.inf), 0.95) * error
    bounds = {"lower": (found["rate"] - margin).clip(0), "upper": found["rate"] + margin}
    return found.assign(**bounds).reset_index()
