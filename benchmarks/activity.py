"""How well default fits find the hidden activity, beside smoothing, and what they cost."""

import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
from common import (
    EXCITATORY,
    SHARED,
    Check,
    beside_smoothing,
    main,
    model,
    peak_gigabytes,
    reference,
    timed_fit,
)

import latentpop as lp
from latentpop.validation.baseline import best_smoothing, correlation, smooth


def winner_take_all(cases: slice) -> Iterator[Check]:
    """9 of 1000 neurons for 10 s, twelve unknowns; r over E1 and E2 in 4 ms bins."""
    rows = []
    for number in range(20)[cases]:
        recording, truth = reference(f"winner-take-all/{number:02}", 10)
        run = timed_fit(recording, network=model("winner-take-all-free"), bin=0.004)
        r = correlation(run.fit.activity, truth, EXCITATORY)
        baseline = correlation(smooth(recording, 0.004, 0.2), truth, EXCITATORY)
        print(f"  {number:02}: r {r:.3f}, smoothing {baseline:.3f}; {run}")
        rows.append((r, baseline, run.seconds, run.posterior_seconds))
    r, baseline, seconds, added = np.transpose(rows)
    yield Check(f"mean r (smoothing with sd 200 ms: {baseline.mean():.3f})", r.mean(), 0.81)
    yield Check(f"slowest fit, s (median {np.median(seconds):.0f})", seconds.max(), high=60)
    yield Check(
        "cost over that without the posterior", seconds.sum() / (seconds - added).sum(), 1, 2
    )
    yield Check("peak memory, GB", peak_gigabytes(), high=2)


def cluster_states(cases: slice) -> Iterator[Check]:
    """6 of 600 neurons for 1 s, J unknown in 10 to 110 mV; r in 1 ms bins."""
    rows = []
    for true, repeat in [(true, repeat) for true in range(59, 66) for repeat in range(3)][cases]:
        recording, truth = reference(f"cluster-states/J{true}-{repeat}", 1)
        run = timed_fit(recording, network=model("cluster-states-free"), bin=0.001)
        r, baseline = beside_smoothing(run.fit, truth)
        _, estimate, lower, upper, _ = run.fit.parameters.iloc[0]
        print(
            f"  J{true}-{repeat}: {estimate:.2f} ({lower:.2f} to {upper:.2f}); r {r:.3f}, "
            f"smoothing {baseline:.3f}; {run}"
        )
        rows.append((estimate - true, lower <= true <= upper, r, baseline))
    error, covered, r, baseline = np.transpose(rows)
    print(f"  intervals hold the true J in {covered.sum():.0f} of {len(rows)}")
    yield Check("RMS error of J, mV", np.sqrt(np.mean(error**2)), high=0.4)
    yield Check(f"mean r (best smoothing: {baseline.mean():.3f})", r.mean(), 0.9)


def rat(cases: slice) -> Iterator[Check]:
    """10 units of rat 6; r on test trials with the sum of all other units, in 20 ms bins."""
    folder = SHARED / "data" / "a1_rat6_spont"
    trials = [*range(74), *range(330, 388)]
    test = trials[::3]
    training = [trial for trial in trials if trial not in test]
    everything = lp.read(folder / "spikes.csv.gz", duration=1.5)
    units = pd.read_csv(folder / "units.csv")
    eligible = units["unit"][(units["single_unit"] == 1) & (units["rate_hz"] >= 2)]
    warnings.simplefilter("ignore", lp.FitWarning)  # a few spikes of each draw are too close
    rows = []
    for draw in range(5)[cases]:
        chosen = sorted(np.random.default_rng(draw).choice(eligible, 10, replace=False).tolist())
        others = [unit for unit in everything.unit_ids if unit not in chosen]
        run = timed_fit(everything.select(chosen, training), populations=1, bin=0.02)
        (name,) = run.fit.model.populations
        truth = smooth(everything.select(others, test), 0.02, 0, [name] * len(others))
        unseen = everything.select(chosen, test)
        r = correlation(run.fit.infer(unseen), truth)
        widths = np.arange(0.005, 0.051, 0.0025)
        baseline = best_smoothing(unseen, truth, 0.02, [name] * 10, widths=widths).correlation
        print(f"  draw {draw}: r {r:.3f}, smoothing {baseline:.3f}; {run}")
        rows.append((r, baseline, run.seconds, run.posterior_seconds))
    r, baseline, seconds, added = np.transpose(rows)
    lead = r.mean() - baseline.mean()
    yield Check(f"lead of r ({r.mean():.3f}) over smoothing ({baseline.mean():.3f})", lead, 0.04)
    yield Check(f"slowest fit, s (median {np.median(seconds):.0f})", seconds.max(), high=180)
    yield Check(
        "cost over that without the posterior", seconds.sum() / (seconds - added).sum(), 1, 2
    )
    yield Check("peak memory, GB", peak_gigabytes(), high=2)


if __name__ == "__main__":
    main(winner_take_all, cluster_states, rat)
