"""Predicting an experiment that the fit has not seen: in real cortex, and in simulated circuits."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import ei_circuits
import numpy as np
import pandas as pd
from commands import command
from common import quiet_fit
from recordings import counts
from results import Choice, Figure, Row

import latentpop as lp
from latentpop.inference.stimuli.times import StimulusTimes
from latentpop.results.forecast import plan_protocol
from latentpop.validation.responses import homes_of, regressions

BIN, TRIAL = 0.01, 1.5
#: The published draws of units. The method was developed on those below 20.
DRAWS = slice(20, 30)
ROLES = {"excitatory": "E", "inhibitory": "I", "targets": {"light": "I"}}
_OPTIONS = ("--excitatory", "E", "--inhibitory", "I", "--target", "light=I")


def relative(rates: np.ndarray, base: np.ndarray | None = None) -> np.ndarray:
    """(..., bins) from 0.5 s on, over their own mean from 0.2 to 0.5 s, or that of `base`."""
    return rates[..., 50:] / (rates if base is None else base)[..., 20:50].mean(-1, keepdims=True)


def r_squared(predicted: np.ndarray, true: np.ndarray) -> float:
    return float(1 - ((predicted - true) ** 2).sum() / ((true - 1) ** 2).sum())


def draw_units(units: pd.DataFrame, draw: int) -> tuple[list[int], list[int]]:
    """30 of E that fire at 1 Hz or more and 8 of I; and all the other units of E."""
    random, is_e = np.random.default_rng(draw), units["population"] == "E"
    seen = random.choice(units["unit"][is_e & (units["rate_hz"] >= 1)], 30, replace=False).tolist()
    seen += random.choice(units["unit"][~is_e], 8, replace=False).tolist()
    return sorted(seen), [unit for unit in units["unit"][is_e] if unit not in seen]


def _rivals(fit: lp.Fit, new: pd.DataFrame, firsts: list[int]) -> dict[str, np.ndarray]:
    protocol = plan_protocol(fit, {"light": new[new["trial"].isin(firsts)]}, TRIAL)
    spikes, order = fit.recording, [protocol.firsts.index(trial) for trial in firsts]
    times = StimulusTimes.from_tables(fit.stimuli, spikes)
    found = regressions(spikes, homes_of(fit, spikes), 2, times, protocol, BIN)
    e, centres = fit.model.populations.index("E"), BIN * (np.arange(150) + 0.5)
    spans = new.groupby("trial")["time"].agg(["min", "max"]).loc[firsts].to_numpy()
    is_lit = (centres > spans[:, :1]) & (centres < spans[:, 1:])
    return {
        "Linear filter": found["linear_filter"][order, :, e],
        "GLM": found["glm"][order, :, e],
        "Plain rule": np.where(is_lit, 0.1, 1),
    }


def cortex(choice: Choice) -> Iterator[Figure | Row]:
    """Fit 38 units under pulses, and predict the other E units under the wave, by two commands."""
    recording, light, units, trials, _ = lp.datasets.visual_cortex_light()
    is_pulse = trials["waveform"] == "pulse"
    levels = trials[~is_pulse].groupby("level")["trial"].agg(list).tolist()
    new, firsts, rows = (
        light[~light["trial"].isin(trials["trial"][is_pulse])],
        [t[0] for t in levels],
        [],
    )
    for draw in range(1000)[choice.cases or DRAWS]:
        seen, hidden = draw_units(units, draw)
        spikes = recording.select(seen, trials["trial"][is_pulse].tolist())
        with tempfile.TemporaryDirectory() as name:
            at = Path(name)
            spikes.to_dataframe().to_csv(at / "spikes.csv", index=False)
            light.to_csv(at / "light.csv", index=False)
            new.to_csv(at / "new.csv", index=False)
            common = ("--duration", TRIAL, "--stimulus")
            fitting = command(
                "fit",
                at / "spikes.csv",
                *common,
                f"light={at}/light.csv",
                *_OPTIONS,
                "--out",
                at / "fit",
            )
            predicting = command(
                "predict", at / "fit", *common, f"light={at}/new.csv", "--out", at / "new"
            )
            fit, activity = lp.load(at / "fit"), pd.read_csv(at / "new" / "activity.csv")
        own = activity[activity["population"] == "E"].pivot(index="trial", columns="time")
        rate, *ends = (own[name].loc[firsts].to_numpy() for name in ("rate", "lower", "upper"))
        predicted, lower, upper = (relative(each, rate) for each in (rate, *ends))
        true = relative(
            np.array([counts(recording.select(hidden, each), BIN).mean((0, 2)) for each in levels])
        )
        late, height = (
            BIN * (predicted.argmax(1) - true.argmax(1))[1:],
            (predicted.max(1) / true.max(1))[1:],
        )
        rivals = {
            name: r_squared(relative(r), true) for name, r in _rivals(fit, new, firsts).items()
        }
        rows.append(
            {"Draw": draw, "Circuit's R²": r_squared(predicted, true), **rivals}
            | {"Bins held (%)": 100 * ((lower <= true) & (true <= upper)).mean()}
            | {
                "Rebound off by (ms)": 1000 * abs(late).max(),
                "Its height off by a factor": np.exp(abs(np.log(height)).max()),
            }
            | {"P(stabilised)": fit.stabilisation.probability, "Converged": fit.converged}
            | {"Fit (s)": fitting.seconds, "Prediction (s)": predicting.seconds}
        )
        yield Row("draws", rows[-1])
    table = pd.DataFrame(rows)
    is_right = (table["Rebound off by (ms)"] < 30.5) & (table["Its height off by a factor"] <= 2)
    yield Figure("Median R²", table["Circuit's R²"].median(), 0.7)
    yield Figure("Least R²", table["Circuit's R²"].min(), 0.2)
    yield Figure("Median R² of the plain rule", table["Plain rule"].median())
    yield Figure("True bins inside the 90% interval (%)", table["Bins held (%)"].mean())
    yield Figure("Draws with the rebound right (%)", 100 * is_right.mean(), 80)
    yield Figure("Fits that converged (%)", 100 * table["Converged"].mean(), 100, 100)
    yield Figure("Slowest fit (s)", table["Fit (s)"].max(), high=180)
    yield Figure("Slowest prediction (s)", table["Prediction (s)"].max(), high=15)


def simulated(choice: Choice) -> Iterator[Figure | Row]:
    """Fit 30 + 8 neurons under pulses, predict a long step, and judge the stabilisation."""
    rows, verdicts = [], {True: "stabilised by inhibition", False: "not stabilised by inhibition"}
    for seed in choice.of(range(1000), 10):
        case = ei_circuits.case(seed)
        fit = quiet_fit(case.recording, stimuli={"light": case.light}, **ROLES)
        activity = ei_circuits.predict_step(fit)
        rate, lower, upper = (
            activity.pivot(index="population", columns="time", values=column)
            .loc[["E", "I"]]
            .to_numpy()
            for column in ("rate", "lower", "upper")
        )
        true, dark = case.truth.T, quiet_fit(case.spontaneous, excitatory="E", inhibitory="I")
        scores = [*map(r_squared, relative(rate), relative(true))]
        rows.append(
            {
                "Seed": seed,
                "Stabilised": case.is_stabilised,
                "P(stabilised)": fit.stabilisation.probability,
            }
            | {"Verdict": fit.stabilisation.verdict, "Without light": dark.stabilisation.verdict}
            | {"R² of E": scores[0], "R² of I": scores[1], "Converged": fit.converged}
            | {"Bins held (%)": 100 * ((lower <= true) & (true <= upper))[:, 50:].mean()}
        )
        yield Row("circuits", rows[-1])
    table = pd.DataFrame(rows)
    right, wrong = table["Stabilised"].map(verdicts), (~table["Stabilised"]).map(verdicts)
    yield Figure("Median R² of E", table["R² of E"].median(), 0.8)
    yield Figure("Median R² of I", table["R² of I"].median(), 0.8)
    yield Figure("Bins of the true mean inside the interval (%)", table["Bins held (%)"].mean(), 80)
    yield Figure("Right verdicts (%)", 100 * (table["Verdict"] == right).mean(), 80)
    yield Figure("Wrong verdicts", (table["Verdict"] == wrong).sum(), 0, 0)
    yield Figure("Wrong verdicts without light", (table["Without light"] == wrong).sum(), 0, 0)


BENCHMARKS = (cortex, simulated)
