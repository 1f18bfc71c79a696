"""How well default fits find the hidden activity, beside smoothing, and what they cost."""

from collections.abc import Iterator

import numpy as np
from common import (
    EXCITATORY,
    Check,
    beside_smoothing,
    main,
    model,
    peak_gigabytes,
    reference,
    timed_fit,
)

from latentpop.validation.baseline import correlation, smooth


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


if __name__ == "__main__":
    main(winner_take_all, cluster_states)
