"""The experiments on the winner-take-all circuit."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from latentpop.errors import FitWarning, InputError
from latentpop.model.network import Network
from latentpop.results.record import Result
from latentpop.simulation.run import simulate
from latentpop.validation.papers.bench import Bench, Paper, on_convergence, read_model, score_fits
from latentpop.validation.papers.outcome import Outcome, Panel, Row, Series, mean_and_sd, rates_of
from latentpop.validation.switches import count_switches, switch_probability

PAPER, PAIR = Paper(step=0.004, smoothing=0.4), ("E1", "E2")
#: The paper's 2 mV on J is taken to be per synapse, which is 1% of a neuron's total weight.
SPREADS = {"threshold": 0.07, "resting_potential": 0.29, "tau_mem": 0.0004, "weight": 0.01}
#: mV. The paper does not give the strength of its pulses.
AMPLITUDES = (3.0, 10.0, 30.0)


def true_circuit(**keys: float) -> Network:
    """Return the published circuit, with these keys set in every population."""
    tables = read_model("winner-take-all").to_dict()
    for population in tables["populations"].values():
        population.update(keys)
    return Network.from_dict(tables)


def published_problem(circuit: Network) -> Network:
    """Make twelve values unknown, each within 0.4 to 2 times its true value."""
    tables = circuit.to_dict()
    keys = ("tau_mem", "resting_potential", "threshold")
    places = [(tables["parameters"], name) for name in tables["parameters"]]
    places += [(population, key) for population in tables["populations"].values() for key in keys]
    for table, key in places:
        table[key] = {"low": 0.4 * table[key], "high": 2 * table[key]}
    return Network.from_dict(tables)


def winner_take_all(bench: Bench) -> Outcome:
    truths, fits = _fit_segments(bench, true_circuit(), true_circuit(), bench.repeats)
    peers = "The paper's PLDS reached 0.68 ± 0.11, and its SLDS 0.73 ± 0.02."
    return _describe_activity(truths, fits, "0.81 ± 0.02", peers)


def heterogeneous(bench: Bench) -> Outcome:
    circuit = true_circuit(**{f"{key}_spread": sd for key, sd in SPREADS.items()})
    truths, fits = _fit_segments(bench, circuit, true_circuit(size=300), bench.repeats)
    note = "The paper's 2 mV of noise on J is taken to be per synapse: a weight_spread of 0.01."
    return _describe_activity(truths, fits, "0.76 ± 0.02", note)


def switches(bench: Bench) -> Outcome:
    _, fits = _fit_segments(bench, true_circuit(), true_circuit(), bench.repeats)
    # The published fits are run as they were made: with the published equation and step.
    form: dict[str, Any] = {} if bench.fit else {"step": PAPER.step, "conserve": False}
    runs: dict[str, list[pd.DataFrame]] = {"true": [], "fitted": []}
    for done, fit in enumerate(fits):
        bench.progress("Running freely", done / len(fits))
        options: dict[str, Any] = {"duration": 100, "observe": 0, "bin": 0.02, "seed": bench.seed()}
        runs["true"].append(simulate(true_circuit(), **options).activity)
        runs["fitted"].append(simulate(fit.network, level="meso", **options, **form).activity)
    true, fitted = ([count_switches(run).item() for run in runs[name]] for name in runs)
    rows = [
        Row("Switches in 100 s, fitted circuits", mean_and_sd(fitted, 1), "7.8 ± 4.1"),
        Row("Switches in 100 s, true circuit", mean_and_sd(true, 1), "10.3 ± 2.7"),
    ]
    panels = []
    for name, (first, *_) in runs.items():
        coarse = [Series(own, *_coarse(*rates_of(first, own), 10)) for own in PAIR]
        title = f"The {name} circuit, run freely"
        panels.append(Panel(title, "Time (s)", "Activity in 200 ms (Hz)", coarse))
    number = np.arange(len(fits)) + 1
    counts = [Series("true", number, true, "dots"), Series("fitted", number, fitted, "dots")]
    panels.append(Panel("All runs", "Run", "Switches in 100 s", counts))
    return Outcome(rows, panels, on_convergence(fits))


def pulses(bench: Bench) -> Outcome:
    _, (fit,) = _fit_segments(bench, true_circuit(), true_circuit(), 1)
    step = None if bench.fit else PAPER.step
    circuits: dict[str, tuple[Network | Result, dict[str, Any]]] = {
        "true": (true_circuit(), {"level": "micro"}),
        "fitted": (fit, {"step": step}),
    }
    rows, panels, notes = [], [], on_convergence([fit])
    for target, published in (("active", "some, by rebound"), ("silent", "more often")):
        chances, traces = [], []
        for name, (circuit, options) in circuits.items():
            bench.progress(f"Pulses to the {target} population of the {name} circuit", 0.0)
            trials = _pulse(bench, circuit, target == "active", options)
            if trials is None:
                notes.append(f"Neither population of the {name} circuit ever led by 10 Hz.")
                continue
            shares = switch_probability(trials, ("active", "silent"))
            text = ", ".join(f"{share:.2f}" for share in shares)
            rows.append(Row(f"Switches, pulse to the {target}, {name} circuit", text, published))
            chances.append(Series(name, shares.index, shares))
            strongest = trials[trials["amplitude"] == AMPLITUDES[-1]]
            means = strongest.groupby(["population", "time"])["rate"].mean()
            for role in ("active", "silent"):
                trace = Series(f"{role}, {name}", means[role].index, means[role])
                traces.append(trace._replace(style="reference") if name == "true" else trace)
        title = f"Pulse to the {target} population"
        panels += [
            Panel(title, "Amplitude (mV)", "Share of trials that switch", chances),
            Panel(f"{title}, {AMPLITUDES[-1]:g} mV", "Time (s)", "Mean activity (Hz)", traces),
        ]
    amplitudes = ", ".join(f"{amplitude:g}" for amplitude in AMPLITUDES)
    note = f"Shares of trials that have switched 1 s after 4 ms pulses of 0, {amplitudes} mV."
    return Outcome(rows, panels, [note, *dict.fromkeys(notes)])


def _pulse(
    bench: Bench, circuit: Network | Result, to_active: bool, options: dict[str, Any]
) -> pd.DataFrame | None:
    """Pulse while either population leads, and rename the pair "active" and "silent"."""
    tables = []
    for side, (active, silent) in enumerate((PAIR, PAIR[::-1])):
        try:
            with warnings.catch_warnings(action="ignore", category=FitWarning):
                response = bench.perturb(
                    circuit,
                    active if to_active else silent,
                    AMPLITUDES,
                    duration=0.004,
                    when=f"{active} - {silent} > 10",
                    wait=30,
                    trials=-(-bench.repeats // 2),
                    bin=0.02,
                    seed=bench.seed(),
                    **options,
                )
        except InputError as error:
            if "never held" not in str(error):
                raise
            continue  # a fitted circuit may always favour the other one
        table = response.activity.replace({"population": {active: "active", silent: "silent"}})
        tables.append(table.assign(trial=2 * table["trial"] + side))
    return pd.concat(tables) if tables else None


def _fit_segments(
    bench: Bench, circuit: Network, assumed: Network, count: int
) -> tuple[list[pd.DataFrame], list[Result]]:
    """Record 9 neurons of the `circuit` for 10 s, and fit the unknowns of the `assumed` one."""
    seeds = [bench.seed() for _ in range(count)]
    runs = [simulate(circuit, 10, observe=3, bin=PAPER.step, seed=seed) for seed in seeds]
    fits = bench.fit_all([run.recording for run in runs], published_problem(assumed), PAPER)
    return [run.activity for run in runs], fits


def _describe_activity(
    truths: list[pd.DataFrame], fits: list[Result], published: str, note: str
) -> Outcome:
    ours, smoothing = score_fits(fits, truths, PAIR)
    figure = "r with the true activity of E1 and E2"
    row = Row(figure, mean_and_sd(ours, 3), published, mean_and_sd(smoothing, 3))
    panels = [
        Panel.of_activity(f"{name} in the first segment", truths[0], fits[0].activity, name)
        for name in PAIR
    ]
    number, level = np.arange(len(fits)) + 1, float(published.split()[0])
    scores = [
        Series("fit", number, ours, "dots"),
        Series("best smoothing", number, smoothing, "dots"),
        Series("published mean", [0.5, len(fits) + 0.5], [level, level], "reference"),
    ]
    panels.append(Panel("All segments", "Segment", "r", scores))
    return Outcome([row], panels, [note, *on_convergence(fits)])


def _coarse(times: np.ndarray, rates: np.ndarray, bins: int) -> tuple[np.ndarray, np.ndarray]:
    return times[::bins], rates.reshape(-1, bins).mean(1)
