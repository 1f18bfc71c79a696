"""What start-up, everyday commands, compilation, the particle filter, fits and simulators cost.

Run it on an otherwise idle machine.
"""

import re
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from commands import command, fit_command, python
from common import EXCITATORY, beside_smoothing, model, reference
from places import REFERENCE
from recordings import cases
from results import Choice, Figure
from speed_simulators import meso, micro, sizes, torch_core

import latentpop as lp
from latentpop.inference.particles.problem import Problem
from latentpop.inference.particles.transform import Estimate, Transform
from latentpop.simulation.compiled import compiler, populations, units
from latentpop.validation import demo

FREE = ("--model", REFERENCE / "winner-take-all-free.toml")


def start_up(_: Choice) -> Iterator[Figure]:
    """`latentpop info` on a small CSV."""
    spikes = REFERENCE / "winner-take-all/00/spikes.csv"
    seconds = np.median([command("info", spikes).seconds for _ in range(5)])
    yield Figure("`latentpop info`, median of five (s)", seconds, high=1)


def twice(cache: Path, *arguments: object) -> list[float]:
    """The seconds of a command with an empty `cache` of compiled code, and those of the next."""
    return [command(*arguments, NUMBA_CACHE_DIR=str(cache)).seconds for _ in range(2)]


def everyday(_: Choice) -> Iterator[Figure]:
    """A first default fit of ten real units with a click, and then `infer` and `predict` on it."""
    case = next(cases("clicks"))
    with tempfile.TemporaryDirectory() as name:
        fitted, new, fit, cache = (Path(name) / each for each in ("a.csv", "b.csv", "fit", "cache"))
        case.training.to_dataframe().to_csv(fitted, index=False)
        case.test.to_dataframe().to_csv(new, index=False)
        click = ("--stimulus", f"click={case.stimulus}")
        trial = ("--duration", case.test.durations[0], *click)
        cold, warm = twice(cache, "fit", fitted, *trial, "--out", fit)
        yield Figure("Compilation in a first default fit (s)", cold - warm, high=3.4)

        infer = ("infer", fit, new, *trial, "--out", Path(name) / "inferred")
        pairs = [(command(*infer), python("-c", "import numpy, pandas")) for _ in range(5)]
        seconds, imports = np.median([[ran.seconds for ran in pair] for pair in pairs], 0)
        yield Figure("`latentpop infer` on a default fit, median of five (s)", seconds, high=2)
        yield Figure("That over the time to import NumPy and pandas", seconds / imports)

        predict = ("predict", fit, "--duration", 1.5, *click, "--out", Path(name) / "predicted")
        seconds = [command(*predict).seconds for _ in range(2)][-1]  # the first may compile
        yield Figure("`latentpop predict` of 1.5 s on a default fit (s)", seconds, high=15)


def demo_costs(_: Choice) -> Iterator[Figure]:
    """`latentpop demo`, what it spends on compiling, and a fit of ten times as many seconds."""
    seconds, network = 10 * demo.DURATION, demo.read_model().fix(demo.TRUE_VALUES)
    longer = lp.simulate(network, seconds, observe=demo.OBSERVED).recording
    with tempfile.TemporaryDirectory() as name:
        cache, spikes = Path(name) / "cache", Path(name) / "spikes.csv"
        cold, warm = twice(cache, "demo", "--out", Path(name) / "demo")
        yield Figure("`latentpop demo` (s)", warm, high=60)
        yield Figure("Compilation in a first demo (s)", cold - warm, high=26)
        longer.to_dataframe().to_csv(spikes, index=False)
        fit = ("fit", spikes, "--duration", seconds, "--model", demo.MODEL, "--bin", demo.BIN)
        ran = command(*fit, "--out", Path(name) / "fit", NUMBA_CACHE_DIR=str(cache))
    yield Figure("A fit of ten times the demo's data: times as long", ran.seconds / warm, high=10)


def particle_filter(_: Choice) -> Iterator[Figure]:
    """The whole filter on one core, units and resampling included, for the true winner-take-all."""
    recording, _ = reference("winner-take-all/00", 10)
    network = model("winner-take-all")
    homes = np.array([network.populations.index(name) for name in recording.populations])
    problem = Problem(Transform(network, homes), recording, 0.001)
    at, particles = Estimate(problem.transform.middle(), np.zeros(len(homes))), 256
    run = problem.particle_filter(at, particles, np.random.default_rng(0))
    (segment,), seconds = problem.observations.segments, []
    for _ in range(7):
        start = time.perf_counter()
        run.log_likelihood([segment])
        seconds.append(time.perf_counter() - start)
    cohorts = len(network.populations) * problem.observations.age_bins(run.circuit).age.shape[1]
    each = 1e9 * np.median(seconds) / (segment.steps * particles * cohorts)
    yield Figure("Particle filter on one core (ns per cohort update)", each, high=1)


def vector_instructions(_: Choice) -> Iterator[Figure]:
    """The share of the kernels' multiplications that act on whole vectors (x86-64)."""
    list(particle_filter(Choice()))  # gives the kernels their signatures
    for compiled in (populations.advance, units.score_units):
        # Code that was loaded from the cache cannot be inspected.
        kernel = compiler.kernel(compiled.py_func)
        kernel._cache.disable()
        kernel.compile(compiled.signatures[0])
        code = kernel.inspect_asm(kernel.signatures[0])
        kinds = re.findall(r"\bv?(?:mul|fn?m(?:add|sub)\d+)([ps])[sd]\b", code)
        width = next((name for name in ("zmm", "ymm") if name in code), "xmm")
        share = kinds.count("p") / max(len(kinds), 1)
        yield Figure(
            f"`{compiled.__name__}`: multiplications on whole {width} registers (%)",
            100 * share,
            80,
        )


def short_fit(choice: Choice) -> Iterator[Figure]:
    """The whole command on 10 s of the winner-take-all circuit, with twelve unknowns."""
    runs = [
        fit_command(reference(f"winner-take-all/{number:02}", 10)[0], *FREE)[0]
        for number in choice.of(range(20), 3)
    ]
    name = "Fitting a model file to 10 s of winner-take-all"
    yield Figure(f"{name}, median of {len(runs)} (s)", np.median([ran.seconds for ran in runs]))
    yield Figure("Its peak memory (GB)", max(ran.gigabytes for ran in runs), high=2)


def long_fit(_: Choice) -> Iterator[Figure]:
    """The same for an hour of 9 units."""
    truth = lp.simulate(model("winner-take-all"), 3600, observe=3)
    ran, fit = fit_command(truth.recording, *FREE)
    r, smoothing = beside_smoothing(fit, truth.activity, EXCITATORY)
    yield Figure("r", r, smoothing=smoothing)
    yield Figure("Seconds", ran.seconds, high=3600)
    yield Figure("Peak memory (GB)", ran.gigabytes, high=2)


BENCHMARKS = (
    start_up,
    everyday,
    demo_costs,
    particle_filter,
    vector_instructions,
    short_fit,
    meso,
    micro,
    torch_core,
    sizes,
)
BY_HAND = (long_fit,)
