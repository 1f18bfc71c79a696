"""The experiments on cluster states, in which groups of one population fire in turn."""

import numpy as np
from scipy.ndimage import gaussian_filter1d, maximum_filter1d
from scipy.signal import find_peaks

from latentpop.errors import InputError
from latentpop.model.network import Network
from latentpop.recording import Recording
from latentpop.results.record import Result
from latentpop.simulation.run import Simulation, simulate
from latentpop.simulation.tables import activity_table
from latentpop.support.wording import counted
from latentpop.validation.baseline import smooth
from latentpop.validation.papers.bench import Bench, Paper, on_convergence, read_model, score_fits
from latentpop.validation.papers.outcome import Outcome, Panel, Row, Series, mean_and_sd

PAPER = Paper(step=0.001, smoothing=0.0014)
#: The published mean estimate (mV) by true coupling, and its mean and sd by number of units.
_BY_COUPLING = {59: 58.18, 60: 60.46, 61: 61.2, 62: 62.05, 63: 62.39, 64: 63.58, 65: 63.66}
_BY_UNITS = {1: (60.4, 2.4), 2: (60.1, 1.5), 5: (59.3, 0.9), 10: (59.8, 1.3)}
_CHANGING_COUPLING = 60.32
#: mV. Held this far down for a second, the circuit often settles into four clusters.
_PREPARATION = -2.0
#: Hz by which a volley stands out, and the bins within which two events are the same volley.
_PROMINENCE, _NEAR = 10.0, 3


def cluster_states(bench: Bench) -> Outcome:
    model, true = read_model("cluster-states"), np.repeat(list(_BY_COUPLING), bench.repeats)
    runs = [_simulate(model.fix({"J": coupling}), 1, 6, bench.seed()) for coupling in true]
    truths = [run.activity for run in runs]
    fits = bench.fit_all([run.recording for run in runs], model, PAPER)
    found = np.array([_coupling(fit) for fit in fits])
    ours, smoothing = score_fits(fits, truths, ["E"])
    rows = [
        Row("r of fitted with true J", f"{np.corrcoef(found, true)[0, 1]:.2f}", "0.81"),
        Row("r with the true activity", mean_and_sd(ours, 3), "", mean_and_sd(smoothing, 3)),
    ]
    if bench.repeats > 1:
        sd = found.reshape(-1, bench.repeats).std(1, ddof=1)
        rows.append(Row("sd of J (mV)", f"{sd.min():.2f} to {sd.max():.2f}", "0.46 to 1.85"))
    couplings = list(_BY_COUPLING)
    estimates = [
        Series("true", couplings, couplings, "reference"),
        Series("fit", true, found, "dots"),
        Series("published mean", couplings, list(_BY_COUPLING.values()), "dots"),
    ]
    middle = len(fits) // 2
    title, truth, fit = f"A fit at J = {true[middle]} mV", truths[middle], fits[middle]
    panels = [
        Panel("The coupling", "True J (mV)", "Fitted J (mV)", estimates),
        Panel.of_activity(title, truth, fit.activity, "E"),
    ]
    return Outcome(rows, panels, on_convergence(fits))


def cluster_change(bench: Bench) -> Outcome:
    model = read_model("cluster-states")
    everyone, rates = find_change(model.fix({"J": _CHANGING_COUPLING}), bench.seed())
    truth = activity_table([0], ["E"], PAPER.step, {"rate": [rates[:, None]]})
    counts = np.repeat(list(_BY_UNITS), bench.repeats)
    recordings = [
        everyone.select(bench.random.choice(everyone.unit_ids, count, replace=False).tolist())
        for count in counts
    ]
    fits = bench.fit_all(recordings, model, PAPER)
    found = np.array([_coupling(fit) for fit in fits])

    rows = []
    for count, (mean, sd) in _BY_UNITS.items():
        own = [fits[index] for index in np.flatnonzero(counts == count)]
        ours, smoothing = score_fits(own, [truth] * len(own), ["E"])
        units = counted(count, "unit")
        rows += [
            Row(f"J (mV), {units}", mean_and_sd(found[counts == count], 1), f"{mean} ± {sd}"),
            Row(f"r, {units}", mean_and_sd(ours, 2), "", mean_and_sd(smoothing, 2)),
        ]
    pairs = [fits[index] for index in np.flatnonzero(counts == 2)]
    smoothed = [smooth(fit.recording, fit.bin, PAPER.smoothing) for fit in pairs]
    shares = [
        [share_filled(rates, table["rate"].to_numpy(), fit.recording.times) for table in tables]
        for fit, *tables in zip(pairs, [fit.activity for fit in pairs], smoothed, strict=True)
    ]
    filled, by_smoothing = (mean_and_sd(column, 2) for column in np.transpose(shares))
    rows.append(Row("Unseen peaks filled in, 2 units", filled, "filled in", by_smoothing))

    estimates = [
        Series("true", [1, 10], [_CHANGING_COUPLING] * 2, "reference"),
        Series("fit", counts, found, "dots"),
        Series("published mean", list(_BY_UNITS), [mean for mean, _ in _BY_UNITS.values()], "dots"),
    ]
    panels = [
        Panel.of_activity("Two units, smoothed", truth, smoothed[0], "E"),
        Panel.of_activity("The fit to those two units", truth, pairs[0].activity, "E"),
        Panel("The coupling", "Observed units", "Fitted J (mV)", estimates),
    ]
    note = (
        f"The true J is {_CHANGING_COUPLING} mV. An unseen peak has no observed spike within "
        f"{_NEAR} ms, and is filled in if the estimate reaches half of its height there."
    )
    return Outcome(rows, panels, [note, *on_convergence(fits)])


def find_change(circuit: Network, seed: int) -> tuple[Recording, np.ndarray]:
    """Find a second that goes from 4 clusters to 3, and return 100 units and the activity (Hz)."""
    held = {"times": [0, 1], "values": [_PREPARATION, 0], "gain": {"E": 1}}
    prepared = Network.from_dict({**circuit.to_dict(), "stimuli": {"preparation": held}})
    for attempt in range(200):
        run = _simulate(prepared, 2, 100, seed + attempt)
        rates = run.activity["rate"].to_numpy()[1000:]
        if (count_clusters(rates[:250]), count_clusters(rates[-250:])) == (4, 3):
            whole = run.recording
            assert whole is not None
            late = whole.times >= 1
            labels = dict.fromkeys(whole.unit_ids, "E")
            times, units = whole.times[late] - 1, whole.unit_index[late]
            return Recording(times, units, populations=labels, duration=1), rates
    raise InputError("No trial changed from 4 to 3 clusters. Try another seed.")


def count_clusters(rates: np.ndarray) -> int:
    """Count the volleys for each spike of one neuron, in `rates` (Hz) in bins of 1 ms."""
    return round(len(_volleys(rates)) / max(rates.sum() * PAPER.step, 1))


def share_filled(true: np.ndarray, estimate: np.ndarray, spike_times: np.ndarray) -> float:
    """Return the share of the volleys with no observed spike that the estimate half reaches."""
    volleys = _volleys(true)
    is_seen = (abs(volleys[:, None] + 0.5 - spike_times / PAPER.step) <= _NEAR).any(1)
    true, estimate = (
        maximum_filter1d(_blurred(rates), 2 * _NEAR + 1)[volleys[~is_seen]]
        for rates in (true, estimate)
    )
    return float(np.mean(estimate >= true / 2))


def _simulate(circuit: Network, seconds: float, units: int, seed: int) -> Simulation:
    return simulate(circuit, seconds, observe=units, bin=PAPER.step, step=0.0001, seed=seed)


def _blurred(rates: np.ndarray) -> np.ndarray:
    return gaussian_filter1d(rates, PAPER.smoothing / PAPER.step)


def _volleys(rates: np.ndarray) -> np.ndarray:
    return find_peaks(_blurred(rates), prominence=_PROMINENCE, distance=2 * _NEAR)[0]


def _coupling(fit: Result) -> float:
    return float(fit.parameters["estimate"].item())
