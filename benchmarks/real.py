"""The default fit on ten real recordings, beside the peers' scores that results.json keeps.

The command fits the training trials of 10 units. What it infers from those units in the test
trials is held to the spikes of all the others.
"""

import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
import results
from band import share_held
from commands import fit_command
from recordings import SCORED, Case, cases, counts
from results import Choice, Figure, Row
from scores import bits_per_spike, correlations, features

import latentpop as lp

OURS, PEERS = "latentpop", ["Smoothing", "HMM"]
#: The furthest that a recording's r may lie behind its best peer's, where that is not 0.03.
BEHIND = {"hippocampus": 0.05}
BANDS = ("rat6", "awake")


def by_bin(table: pd.DataFrame, recording: lp.Recording, columns: list[str]) -> np.ndarray:
    """(trials, bins, columns), in the order of the recording's trials."""
    rows = table.set_index("trial").loc[list(recording.trial_ids), columns]
    return rows.to_numpy().reshape(recording.num_trials, -1, len(columns))


def infer(case: Case, fit: lp.Fit, spikes: lp.Recording) -> tuple[np.ndarray, np.ndarray]:
    """(trials, bins, ...) the rate with its band, and the probabilities of the input's states."""
    stimuli = None if case.stimulus is None else {"click": case.stimulus}
    with warnings.catch_warnings(action="ignore", category=lp.FitWarning):
        activity = fit.infer(spikes, bin=case.bin, stimuli=stimuli)
        states = fit.infer_states(spikes, bin=case.bin, stimuli=stimuli)
    return (
        by_bin(activity, spikes, ["rate", "lower", "upper"]),
        by_bin(states, spikes, list(states.filter(like="state_"))),
    )


def score(case: Case) -> dict[str, float]:
    options = () if case.stimulus is None else ("--stimulus", f"click={case.stimulus}")
    ran, fit = fit_command(case.training, *options)
    (seen, seen_states), (new, new_states) = (
        infer(case, fit, spikes) for spikes in (case.training, case.test)
    )
    rates, states = np.concatenate([seen, new])[..., 0], np.concatenate([seen_states, new_states])
    # The hidden units have a mean rate of their own, which the fit cannot know.
    scale = counts(case.hidden_training, case.bin).sum(axis=-1).mean() / seen[..., 0].mean()
    _, lower, upper = scale * np.concatenate(new).T
    return correlations(case, [new[..., 0]]) | {
        "bits": bits_per_spike(case, *features(case, rates, states)),
        "band": 100 * share_held(lower, upper, case.truth.ravel()),
        "converged": fit.converged,
        **ran._asdict(),
    }


def compare(ours: pd.DataFrame, peers: pd.DataFrame) -> Iterator[Figure | Row]:
    """The tables and the targets, from the scores of each draw."""
    same_draws = peers.merge(ours[["recording", "draw"]])
    scores = pd.concat([ours.assign(method=OURS), same_draws]).reindex(
        columns=["recording", "method", "r", "response", "bits"]
    )
    r, response, bits = (
        scores.groupby(["recording", "method"])[figure]
        .mean()
        .astype(float)
        .unstack()
        .reindex(index=ours["recording"].unique(), columns=[OURS, *PEERS])
        for figure in ("r", "response", "bits")
    )
    for table, title, means in (("r", "r", r), ("bits", "Bits per spike", bits)):
        for name, cells in means.iterrows():
            yield Row(table, {title: f"`{name}`", **cells})
        yield Row(table, {title: "Mean", **means.mean()})
    for name, cells in response.dropna(subset=OURS).iterrows():
        yield Row("response", {"r after the stimulus": f"`{name}`", **cells})
    fits = ours.groupby("recording", sort=False)
    for name, own in fits:
        cells = {
            "Converged": f"{own['converged'].sum()} of {len(own)}",
            "Slowest (s)": own["seconds"].max(),
            "Peak memory (GB)": own["gigabytes"].max(),
            "Counts in the band (%)": own["band"].mean(),
        }
        yield Row("fits", {"Recording": f"`{name}`"} | cells)

    for peer in PEERS:
        yield Figure(f"Lead of the mean r over {peer}", r[OURS].mean() - r[peer].mean(), 0.015)
    if "rat6" in r.index:
        yield Figure("`rat6`: r", r.loc["rat6", OURS], 0.76, smoothing=r.loc["rat6", "Smoothing"])
    for name, lead in (r[OURS] - r[PEERS].max(axis=1)).items():
        yield Figure(f"`{name}`: lead of r over its best peer", lead, -BEHIND.get(name, 0.03))
    yield Figure("Fits that converged", ours["converged"].sum(), len(ours), len(ours))
    yield Figure("Median command (s)", ours["seconds"].median(), high=7)
    yield Figure("Slowest command (s)", ours["seconds"].max(), high=60)
    yield Figure(
        "Lead of the mean bits per spike over HMM", bits[OURS].mean() - bits["HMM"].mean(), 0
    )
    for name, held in fits["band"].mean().filter(BANDS).items():
        yield Figure(f"`{name}`: hidden counts in the band (%)", held, 83, 96)


def recordings(choice: Choice) -> Iterator[Figure | Row]:
    """Three draws of 10 units from each recording."""
    if "peers" not in results.read() and choice == Choice():
        raise SystemExit("The peers have no scores yet. Run `make scorecard PARTS=peers` first.")
    rows = []
    for name in choice.among(SCORED):
        for case in choice.of(list(cases(name))):
            rows.append({"recording": name, "draw": case.draw} | score(case))
            yield Row("draws", rows[-1])
    ours = pd.DataFrame(rows)
    kept = results.read().get("peers")
    yield from compare(ours, pd.DataFrame(kept["tables"]["draws"]) if kept else ours[:0])


BENCHMARKS = (recordings,)
