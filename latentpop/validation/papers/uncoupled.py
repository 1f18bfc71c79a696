"""The experiments on uncoupled neurons, whose hazard depends on their age alone."""

from typing import Any

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.signal import fftconvolve, welch

from latentpop.simulation.run import simulate
from latentpop.validation.papers.bench import Bench, read_model
from latentpop.validation.papers.outcome import Outcome, Panel, Row, Series

#: Seconds: the step, a run, and an age that no neuron reaches.
STEP, RUN, _OLDEST = 0.0005, 20.0, 0.05
FREQUENCIES = (20, 46, 100, 300)


def hazard_and_survival(ages: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a neuron's hazard (Hz) and its chance of survival, at `ages` in seconds."""
    (neuron,) = read_model("uncoupled").to_dict()["populations"].values()
    fine = np.linspace(0, _OLDEST, 10_001)
    voltage = neuron["resting_potential"] * -np.expm1(-fine / neuron["tau_mem"])
    hazard = np.exp(voltage - neuron["threshold"])
    passed = cumulative_trapezoid(hazard, fine, initial=0)
    return np.interp(ages, fine, hazard), np.exp(-np.interp(ages, fine, passed))


def renewal_theory(frequencies: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the rate (Hz), and the activity's two-sided spectrum (Hz) at positive frequencies."""
    ages = np.linspace(0, _OLDEST, 2001)
    hazard, survival = hazard_and_survival(ages)
    rate = 1 / np.trapezoid(survival, ages)
    density = hazard * survival / np.trapezoid(hazard * survival, ages)
    transform = np.trapezoid(density * np.exp(-2j * np.pi * frequencies[:, None] * ages), ages)
    return rate, rate / _size() * (1 - abs(transform) ** 2) / abs(1 - transform) ** 2


def mean_lambda(activity: np.ndarray) -> tuple[float, float]:
    """Average Lambda (Hz) over `activity` (runs, steps), as a chance per step and as a hazard."""
    hazard, survival = hazard_and_survival(np.arange(1, round(_OLDEST / STEP)) * STEP)
    chance = 1 - survival[1:] / survival[:-1]
    doubt = (survival * (1 - survival))[:-1]
    stepped, exact, total = (
        fftconvolve(activity, [doubt * factor], "valid")
        for factor in (chance / STEP, hazard[:-1], 1)
    )
    return float((stepped / total).mean()), float((exact / total).mean())


def follow_mass(runs: int, steps: int, corrected: bool, random: np.random.Generator) -> np.ndarray:
    """Simulate the population equation, and return the cohorts' mass over N (runs, steps).

    Every neuron fires just before time 0. Unless `corrected`, Lambda is 0.
    """
    ages, size = round(_OLDEST / STEP), _size()
    survival = hazard_and_survival((np.arange(ages + 1) + 0.5) * STEP)[1]
    survival = survival / survival[0]  # so that each spike has exactly one successor
    firing, survival = -np.diff(survival), survival[:-1]
    kernels = np.transpose([survival, firing, survival * (1 - survival), firing * (1 - survival)])
    counts, masses = np.zeros((runs, ages + steps)), np.zeros((runs, steps))
    counts[:, ages - 1], oldest_first = size, kernels[::-1].copy()
    for now in range(steps):
        mass, expected, variance, uncertain = (counts[:, now : now + ages] @ oldest_first).T
        if corrected:
            expected = expected + uncertain / (variance + 1e-12) * (size - mass)
        counts[:, now + ages] = random.binomial(size, (expected / size).clip(0, 1))
        masses[:, now] = mass
    return masses / size


def spectrum(bench: Bench) -> Outcome:
    forms = {"neurons": ("micro", True), "published equation": ("meso", False)}
    forms["conserving equation"] = ("meso", True)
    frequencies = np.arange(1.0, 501)
    rate, theory = renewal_theory(frequencies)
    at = np.array(FREQUENCIES) - 1
    series = [Series("renewal formula", frequencies, theory, "reference")]
    rows, formula, model = [], _listed(theory[at]), read_model("uncoupled")
    options: dict[str, Any] = {"observe": 0, "trials": bench.repeats, "bin": STEP}
    for done, (name, (level, conserve)) in enumerate(forms.items()):
        bench.progress("Simulating", done / len(forms))
        run = simulate(model, RUN, level=level, conserve=conserve, seed=bench.seed(), **options)
        activity = run.activity["rate"].to_numpy().reshape(bench.repeats, -1)
        each = round(1 / STEP)
        power = welch(activity, each, nperseg=each, return_onesided=False)[1].mean(0)[1:501]
        series.append(Series(name, frequencies, power))
        rows += [
            Row(f"Rate (Hz), {name}", f"{activity.mean():.2f}", f"{rate:.2f}"),
            Row(f"Spectrum (Hz), {name}", _listed(power[at]), formula),
        ]
        if not conserve:
            stepped, exact = mean_lambda(activity)
            rows += [
                Row(f"Mean Lambda (Hz), steps of {1000 * STEP:g} ms", f"{stepped:.0f}", "277"),
                Row("Mean Lambda (Hz), continuous time", f"{exact:.0f}"),
            ]
    note = (
        f"Spectra are at {_listed(np.array(FREQUENCIES))} Hz. The published rate and spectrum are "
        "those of the paper's renewal formula."
    )
    panel = Panel("200 uncoupled neurons", "Frequency (Hz)", "Spectrum (Hz)", series, is_log=True)
    return Outcome(rows, [panel], [note])


def extinction(bench: Bench) -> Outcome:
    steps, every = round(2 * RUN / STEP), round(0.02 / STEP)
    times = np.arange(0, steps, every) * STEP
    rows, first, alive = [], [], []
    cases = (
        ("with Lambda", True, "none", "1"),
        ("without Lambda", False, "all, in time", "0, in time"),
    )
    for done, (name, corrected, dying, level) in enumerate(cases):
        bench.progress("Simulating", done / len(cases))
        mass = follow_mass(bench.repeats, steps, corrected, bench.random)
        is_dead = mass[:, ::every] == 0
        dead = f"{is_dead[:, -1].sum()} of {bench.repeats}"
        rows += [
            Row(f"Runs that die out in {2 * RUN:g} s, {name}", dead, dying),
            Row(f"Median last mass over N, {name}", f"{np.median(mass[:, -1]):.2f}", level),
        ]
        # A gap after each run lets one series draw several.
        shown = np.pad(mass[:5, ::every], ((0, 0), (0, 1)), constant_values=np.nan)
        first.append(Series(name, np.resize(np.append(times, np.nan), shown.size), shown.ravel()))
        alive.append(Series(name, times, 1 - is_dead.mean(0)))
    panels = [
        Panel("The first runs", "Time (s)", "Mass of the cohorts over N", first),
        Panel("All runs", "Time (s)", "Share that is still active", alive),
    ]
    note = "Without Lambda the mass is a fair random walk, which stays at 0 once it gets there."
    return Outcome(rows, panels, [note])


def _size() -> int:
    return int(read_model("uncoupled").to_dict()["populations"]["P"]["size"])


def _listed(values: np.ndarray) -> str:
    return ", ".join(f"{value:.3g}" for value in values)
