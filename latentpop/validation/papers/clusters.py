"""The experiments on cluster states, in which groups of one population fire in turn."""

import numpy as np
from scipy.ndimage import gaussian_filter1d, maximum_filter1d
from scipy.signal import find_peaks

from latentpop.errors import InputError
from latentpop.model.network import Network
from latentpop.recording import Recording
from latentpop.results.record import Result
from latentpop.simulation.run import simulate
from latentpop.simulation.tables import activity_table
from latentpop.validation.baseline import best_smoothing, correlation, smooth
from latentpop.validation.papers.bench import (
    Bench,
    Outcome,
    Panel,
    Row,
    Series,
    Settings,
    mean_and_sd,
    on_convergence,
    rates_of,
    read_model,
    score_fits,
)

PAPER = Settings(step=0.001, smoothing=0.0014)
#: The published mean estimate (mV) by true coupling, and its mean and sd by number of units.
_BY_COUPLING = {59: 58.18, 60: 60.46, 61: 61.2, 62: 62.05, 63: 62.39, 64: 63.58, 65: 63.66}
_BY_UNITS = {1: (60.4, 2.4), 2: (60.1, 1.5), 5: (59.3, 0.9), 10: (59.8, 1.3)}
_CHANGING_COUPLING = 60.32
#: mV. Held this far down for a second, the circuit often settles into four clusters.
_PREPARATION = -2.0
_MICRO_STEP = 0.0001
#: Hz by which a volley stands out, and the bins within which two events are the same volley.
_PROMINENCE, _NEAR = 10.0, 3


def cluster_states(bench: Bench) -> Outcome:
    model, true = read_model("cluster-states"), np.repeat(list(_BY_COUPLING), bench.repeats)
    truths = [
        simulate(
            model.fix({"J": coupling}),
            1,
            observe=6,
            bin=PAPER.step,
            step=_MICRO_STEP,
            seed=bench.seed(),
        )
        for coupling in true
    ]
    fits = bench.fit_all([truth.recording for truth in truths], model, PAPER)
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
    traces = [
        Series("true", *rates_of(truths[middle].activity, "E"), "backdrop"),
        Series("inferred", *rates_of(fits[middle].activity, "E")),
    ]
    panels = [
        Panel("The coupling", "True J (mV)", "Fitted J (mV)", estimates),
        Panel(f"A fit at J = {true[middle]} mV", "Time (s)", "Activity (Hz)", traces),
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
        ours = [correlation(fit.activity, truth) for fit in own]
        smoothing = [best_smoothing(fit.recording, truth, fit.bin).correlation for fit in own]
        units = f"{count} unit{'s' * (count > 1)}"
        rows += [
            Row(f"J (mV), {units}", mean_and_sd(found[counts == count], 1), f"{mean} ± {sd}"),
            Row(f"r, {units}", mean_and_sd(ours, 2), "", mean_and_sd(smoothing, 2)),
        ]
    pairs = [fits[index] for index in np.flatnonzero(counts == 2)]
    smoothed = [smooth(fit.recording, fit.bin, PAPER.smoothing) for fit in pairs]
    filled, by_smoothing = (
        mean_and_sd(
            [
                share_filled(rates, table["rate"].to_numpy(), fit.recording.times)
                for table, fit in zip(tables, pairs, strict=True)
            ],
            2,
        )
        for tables in ([fit.activity for fit in pairs], smoothed)
    )
    rows.append(Row("Unseen peaks filled in, 2 units", filled, "filled in", by_smoothing))

    true = Series("true", *rates_of(truth, "E"), "backdrop")
    panels = [
        Panel(title, "Time (s)", "Activity (Hz)", [true, Series(label, *rates_of(table, "E"))])
        for title, label, table in (
            ("Two units, smoothed", "smoothed", smoothed[0]),
            ("The fit to those two units", "inferred", pairs[0].activity),
        )
    ]
    estimates = [
        Series("true", [1, 10], [_CHANGING_COUPLING] * 2, "reference"),
        Series("fit", counts, found, "dots"),
        Series("published mean", list(_BY_UNITS), [mean for mean, _ in _BY_UNITS.values()], "dots"),
    ]
    panels.append(Panel("The coupling", "Observed units", "Fitted J (mV)", estimates))
    note = (
        f"The true J is {_CHANGING_COUPLING} mV. An unseen peak has no observed spike within "
        f"{_NEAR} ms, and is filled in if the estimate reaches half of its height there."
    )
    return Outcome(rows, panels, [note, *on_convergence(fits)])


def find_change(circuit: Network, seed: int) -> tuple[Recording, np.ndarray]:
    """A second that begins with 4 clusters and ends with 3: 100 units, and the activity (Hz)."""
    held = {"times": [0, 1], "values": [_PREPARATION, 0], "gain": {"E": 1}}
    prepared = Network.from_dict({**circuit.to_dict(), "stimuli": {"preparation": held}})
    for attempt in range(200):
        run = simulate(
            prepared, 2, observe=100, bin=PAPER.step, step=_MICRO_STEP, seed=seed + attempt
        )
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
    """The volleys for each spike of one neuron, in `rates` (Hz) in bins of 1 ms."""
    return round(len(_volleys(rates)) / max(rates.sum() * PAPER.step, 1))


def share_filled(true: np.ndarray, estimate: np.ndarray, spike_times: np.ndarray) -> float:
    """Of the volleys with no observed spike near, the share that the estimate half reaches."""
    volleys = _volleys(true)
    is_seen = (abs(volleys[:, None] + 0.5 - spike_times / PAPER.step) <= _NEAR).any(1)
    true, estimate = (
        maximum_filter1d(_blurred(rates), 2 * _NEAR + 1)[volleys[~is_seen]]
        for rates in (true, estimate)
    )
    return float(np.mean(estimate >= true / 2))


def _blurred(rates: np.ndarray) -> np.ndarray:
    return gaussian_filter1d(rates, PAPER.smoothing / PAPER.step)


def _volleys(rates: np.ndarray) -> np.ndarray:
    return find_peaks(_blurred(rates), prominence=_PROMINENCE, distance=2 * _NEAR)[0]


def _coupling(fit: Result) -> float:
    return float(fit.parameters["estimate"].item())
