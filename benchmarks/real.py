"""latentpop beside smoothing, GPFA, a Poisson HMM and a linear dynamical system, on one split.

Each method sees 10 units and estimates the summed spikes of all others in test trials. For every
draw and every figure, the peers are given the setting that scores best on those test trials.
latentpop has its default settings. The peers' fits are kept in benchmarks/.cache.
"""

import argparse
import sys
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
from common import EXCITATORY, SHARED, Check, model, peak_gigabytes, reference, timed_fit
from recordings import DESIGNS, RESPONSE_WINDOW, Case, cases, counts
from tuning import GRID_BINS, PEERS, WIDTHS, Estimate, blur, cached, estimates

import latentpop as lp
from latentpop.validation import cosmoothing
from latentpop.validation.baseline import correlation

OURS = "latentpop"
RIVALS = ["Smoothing", *PEERS]
AVERAGES = ["Trial average", "Hidden units' trial average"]
R, RESPONSE, BITS = "r", "r in the response window", "Co-smoothing, bits per spike"
COSTS = ["seconds", "posterior seconds", "peak gigabytes"]
PENALTY = 10.0  # one ridge for all readouts: with thousands of bins, it matters little

Score = tuple[str, float, str]  # the figure, its value, and the setting that reached it
Row = tuple[str, int, str, str, float, str]  # the recording, the draw, the method, and a Score


def real_recording(name: str, options: argparse.Namespace) -> Iterator[Row]:
    drawn = list(cases(name, options.cases))
    for case in [] if options.only_peers else drawn:
        yield from ((name, case.draw, OURS, *score) for score in our_scores(case))
    for case in drawn:
        for method in RIVALS:
            for score in rival_scores(case, method, options.refit_peers):
                yield name, case.draw, method, *score
        if case.stimulus is not None:
            for method, source in zip(AVERAGES, (case.training, case.hidden_training), strict=True):
                yield from ((name, case.draw, method, *s) for s in average_scores(case, source))


def our_scores(case: Case) -> Iterator[Score]:
    stimuli = {} if case.stimulus is None else {"stimuli": {"click": case.stimulus}}
    run = timed_fit(case.training, populations=1, bin=case.bin, **stimuli)
    with warnings.catch_warnings(action="ignore", category=lp.FitWarning):  # on close spikes
        activity = pd.concat([run.fit.activity, run.fit.infer(case.test)])
    trials = [*case.training.trial_ids, *case.test.trial_ids]
    rates = activity.pivot(index="trial", columns="time", values="rate").loc[trials].to_numpy()
    yield from correlations(case, {str(run): rates[case.training.num_trials :]})
    estimate = Estimate("", {"linear": rates[..., None]}, rates[..., None])
    yield BITS, bits_per_spike(case, *features(case, estimate)), ""
    costs = run.seconds, run.posterior_seconds, peak_gigabytes()
    yield from ((figure, cost, "") for figure, cost in zip(COSTS, costs, strict=True))


def rival_scores(case: Case, method: str, refit: bool) -> Iterator[Score]:
    grid_bin = GRID_BINS.get(case.name)
    tried = list(
        estimates(method, case.training, case.test, case.bin, grid_bin=grid_bin, refit=refit)
    )
    summed = {
        f"{estimate.setting}, {reading}": rates[case.training.num_trials :].sum(axis=-1)
        for estimate in tried
        for reading, rates in estimate.rates.items()
    }
    yield from correlations(case, summed)
    if method == "Smoothing":
        pairs = cosmoothing.smoothing_candidates(case.training, case.test, case.bin)
        candidates = {f"candidate {number}": pair for number, pair in enumerate(pairs)}
    else:
        candidates = {estimate.setting: features(case, estimate) for estimate in tried}
    yield max(
        ((BITS, _kept_bits(case, *pair, refit), name) for name, pair in candidates.items()),
        key=lambda score: score[1],
    )


def average_scores(case: Case, source: lp.Recording) -> Iterator[Score]:
    """The mean over the training trials of these units' summed spikes, plain or smoothed."""
    average = counts(source, case.bin).sum(axis=-1).mean(axis=0, keepdims=True)
    tried = {f"sd {1000 * width * case.bin:g} ms": blur(average, width) for width in WIDTHS}
    return correlations(case, {"plain": average, **tried})


def correlations(case: Case, tried: dict[str, np.ndarray]) -> Iterator[Score]:
    """The best r of these estimates (test trials or 1, bins) with the hidden units' sum."""
    truth, windows = case.truth, {R: slice(None)}
    if case.stimulus is not None:
        first, length = (round(time / case.bin) for time in (case.stimulus, RESPONSE_WINDOW))
        windows[RESPONSE] = slice(first, first + length)
    for figure, window in windows.items():
        r = {
            setting: pearson(np.broadcast_to(rates, truth.shape)[:, window], truth[:, window])
            for setting, rates in tried.items()
        }
        yield figure, max(r.values()), max(r, key=r.get)


def pearson(estimate: np.ndarray, truth: np.ndarray) -> float:
    """Over all entries; an estimate that never varies scores 0."""
    return float(np.corrcoef(estimate.ravel(), truth.ravel())[0, 1]) if np.ptp(estimate) else 0.0


def features(case: Case, estimate: Estimate) -> tuple[np.ndarray, np.ndarray]:
    """Training and test (bins, features): the logarithm of the summed rate, and the latents."""
    split = [case.training.num_trials]
    summed = np.maximum(estimate.rates["linear"], 0).sum(axis=-1, keepdims=True)
    logarithms = cosmoothing.log_rates(*np.split(summed, split))
    training, test = (
        np.concatenate(np.concatenate(parts, axis=-1))
        for parts in zip(logarithms, np.split(estimate.latents, split), strict=True)
    )
    return training, test


def bits_per_spike(case: Case, training: np.ndarray, test: np.ndarray) -> float:
    known, unseen = (
        np.concatenate(counts(part, case.bin)) for part in (case.hidden_training, case.hidden_test)
    )
    expected = cosmoothing.cosmooth([(training, test)], known, [PENALTY])
    return cosmoothing.bits_per_spike(expected, unseen)


def _kept_bits(case: Case, training: np.ndarray, test: np.ndarray, refit: bool) -> float:
    inputs = [training, test, case.hidden_training.times, case.hidden_test.times]
    label = f"bits-{case.name}-{case.draw}-{PENALTY:g}"
    kept = cached(label, inputs, lambda: {"bits": bits_per_spike(case, training, test)}, refit)
    return float(kept["bits"])


def winner_take_all(name: str, options: argparse.Namespace) -> Iterator[Row]:
    """r over E1 and E2 in 4 ms bins. A peer estimates each by the mean of its observed units."""
    for number in range(20)[options.cases]:
        recording, truth = reference(f"winner-take-all/{number:02}", 10)
        if not options.only_peers:
            run = timed_fit(recording, network=model("winner-take-all-free"), bin=0.004)
            yield name, number, OURS, R, correlation(run.fit.activity, truth, EXCITATORY), str(run)
        true = truth.pivot(index="time", columns="population", values="rate")[EXCITATORY].to_numpy()
        members = np.equal.outer(recording.populations, EXCITATORY)
        for method in RIVALS:
            tried = estimates(
                method,
                recording,
                recording,
                0.004,
                grid_bin=GRID_BINS[name],
                refit=options.refit_peers,
            )
            r = {
                f"{estimate.setting}, {reading}": pearson(rates[0] @ members / members.sum(0), true)
                for estimate in tried
                for reading, rates in estimate.rates.items()
            }
            yield name, number, method, R, max(r.values()), max(r, key=r.get)


def markdown(scores: pd.DataFrame, figure: str) -> str:
    """One figure's means over the draws, by recording and method."""
    rows = scores[scores["figure"] == figure]
    means = rows.pivot_table("value", "recording", "method", sort=False)
    methods = [method for method in (OURS, *RIVALS, *AVERAGES) if method in means]
    draws = rows.groupby("recording")["draw"].nunique()
    lines = [[figure, "Draws", *methods], ["---"] * (2 + len(methods))]
    for name, values in means[methods].iterrows():
        cells = ["" if np.isnan(value) else f"{value:.3f}" for value in values]
        lines.append([f"`{name}`", str(draws[name]), *cells])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def checks(scores: pd.DataFrame) -> Iterator[Check]:
    """The targets for those recordings that were run."""
    means = scores.groupby(["recording", "figure", "method"])["value"].mean()

    def lead(name: str, rivals: list[str], low: float = 1e-9, figure: str = R) -> Check:
        row = means[name, figure]
        best = row[rivals].idxmax()
        title = f"{name}: lead of {figure} ({row[OURS]:.3f}) over {best} ({row[best]:.3f})"
        return Check(title, row[OURS] - row[best], low)

    names = set(scores["recording"])
    if "rat6" in names:
        yield lead("rat6", ["Smoothing"], 0.06)
        yield lead("rat6", RIVALS)
        values = scores[scores["recording"] == "rat6"].groupby("figure")["value"]
        seconds, added, peak = (values.get_group(figure).to_numpy() for figure in COSTS)
        yield Check(
            f"rat6: slowest fit, s (median {np.median(seconds):.0f})", seconds.max(), 0, 180
        )
        ratio = seconds.sum() / (seconds - added).sum()
        yield Check("rat6: cost over that without the posterior", ratio, 1, 2)
        yield Check("rat6: peak memory, GB", peak.max(), high=2)
    if "rat6_desynchronized" in names:
        yield lead("rat6_desynchronized", ["Smoothing"], 0.04)
    if "clicks" in names:
        for figure in (R, RESPONSE):
            yield lead("clicks", ["Smoothing"], figure=figure)
            yield lead("clicks", AVERAGES, figure=figure)
    if either := [lead(name, RIVALS) for name in ("retina", "culture") if name in names]:
        best = max(either, key=lambda check: check.value)
        yield best._replace(name=f"the better of retina and culture, {best.name}")


def main() -> None:
    known = dict.fromkeys(DESIGNS, real_recording) | {"winner_take_all": winner_take_all}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(known)}; all by default")
    parser.add_argument("--cases", default=":", help="a slice of the draws, such as 0:3")
    parser.add_argument("--only-peers", action="store_true", help="leave latentpop out")
    parser.add_argument("--refit-peers", action="store_true", help="replace the kept fits")
    options = parser.parse_args()
    if unknown := set(options.names) - set(known):
        parser.error(f"no such recording: {', '.join(unknown)}")
    if not SHARED.is_dir():
        parser.error(f"the recordings are not in {SHARED}")
    options.cases = slice(*(int(end) if end else None for end in options.cases.split(":")))
    rows = []
    for name in filter(lambda name: name in (options.names or known), known):
        for row in known[name](name, options):
            print("  {} {}, {}: {} {:.3f}  {}".format(*row), file=sys.stderr)
            rows.append(row)
    if not rows:
        parser.error("--cases leaves no draw to run")
    columns = ["recording", "draw", "method", "figure", "value", "setting"]
    scores = pd.DataFrame(rows, columns=columns)
    for figure in (R, RESPONSE, BITS):
        if figure in set(scores["figure"]):
            print(markdown(scores, figure), end="\n\n")
    results = [] if options.only_peers else list(checks(scores))
    for check in results:
        verdict = "ok  " if check.passes else "MISS"
        print(f"{verdict} {check.name}: {check.value:.4g} ({check.low:g} to {check.high:g})")
    sys.exit(int(not all(check.passes for check in results)))


if __name__ == "__main__":
    main()
