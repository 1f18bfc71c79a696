"""The published algorithm on the winner-take-all segments, beside smoothing.

With --default, the default fit runs on the same segments, and must be no worse.
"""

import sys
import time
from collections.abc import Iterator

import numpy as np
from common import EXCITATORY, Check, main, model, reference, timed_fit

import latentpop as lp
from latentpop.inference.published.fitting import fit_published
from latentpop.validation.baseline import correlation, smooth

BIN, SEGMENTS = 0.004, 8
WITH_DEFAULT = "--default" in sys.argv


def baum_viterbi(cases: slice) -> Iterator[Check]:
    """9 of 1000 neurons for 10 s, twelve unknowns; r over E1 and E2 in 4 ms bins."""
    network, rows = model("winner-take-all-free"), []
    for number in range(SEGMENTS) if cases == slice(None) else range(20)[cases]:
        recording, truth = reference(f"winner-take-all/{number:02}", 10)
        began, random = time.process_time(), np.random.default_rng(0)
        fit = lp.Fit(**fit_published(recording, network, BIN, random, lambda *_: None, jobs=1)[0])
        seconds = time.process_time() - began
        tables = {"Baum-Viterbi": fit.activity, "smoothing": smooth(recording, BIN, 0.2)}
        if WITH_DEFAULT:
            tables["default fit"] = timed_fit(recording, network=network, bin=BIN).fit.activity
        rows.append({name: correlation(table, truth, EXCITATORY) for name, table in tables.items()})
        scores = ", ".join(f"{name} {r:.3f}" for name, r in rows[-1].items())
        print(
            f"  {number:02}: {scores}; {seconds:.0f} CPU s{', NOT converged' * (not fit.converged)}"
        )
    means = {name: np.mean([row[name] for row in rows]) for name in rows[0]}
    ours = means["Baum-Viterbi"]
    beside = f"the paper: 0.81 +- 0.02; smoothing with sd 200 ms: {means['smoothing']:.3f}"
    yield Check(f"mean r, within the paper's sd ({beside})", ours, 0.79)
    if WITH_DEFAULT:
        yield Check("mean r of the default fit", means["default fit"], ours)


if __name__ == "__main__":
    sys.argv = [argument for argument in sys.argv if argument != "--default"]
    main(baum_viterbi)
