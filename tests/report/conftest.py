"""Made-up fits of any shape, and a headless browser to open their pages in."""

import base64
import contextlib
import dataclasses
import json
import os
import select
import shutil
import signal
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import latentpop as lp
from latentpop.inference.markov.likelihood import Clock
from latentpop.inference.tables import INPUT_SUFFICES
from latentpop.simulation.tables import activity_table
from latentpop.support.notes import Note

SAVED = Path(__file__).parents[1] / "inference" / "saved" / "version-1"
PATIENCE = 120  # s, for a browser on a busy machine


def make_fit(
    populations=("E", "I"), units=6, durations=(30.0,), spikes=600, *, known=False, **changes
):
    """A fit without fitting. Population k's rate is 10 (k + 1) (1 + sin t), in 10 ms bins.

    `units` is a number or the ids, and `durations` a sequence or a mapping from trial id.
    `changes` replace fields of the result.
    """
    random, saved = np.random.default_rng(0), lp.load(SAVED)
    units = list(range(units)) if isinstance(units, int) else list(units)
    durations = durations if isinstance(durations, dict) else dict(enumerate(durations))
    seconds = np.array(list(durations.values()))
    trials = random.choice(len(seconds), spikes, p=seconds / seconds.sum())
    recording = lp.Recording(
        random.uniform(0, seconds[trials]),
        np.array(units)[random.integers(len(units), size=spikes)],
        trials=np.array(list(durations))[trials],
        duration=durations,
        unit_ids=units,
        trial_ids=list(durations),
    )

    def value(low, high):
        return 0.3 * low + 0.7 * high if known else {"low": low, "high": high}

    neuron = {"size": 200, "tau_mem": value(0.01, 0.05), "resting_potential": value(0, 20)}
    neuron |= {"threshold": value(0, 10), "threshold_spread": value(0, 2)}
    model = lp.Network(
        dict.fromkeys(populations, neuron),
        {target: dict.fromkeys(populations, value(-20, 20)) for target in populations},
        shared_inputs={"drive": {"tau": 0.1, "gain": dict.fromkeys(populations, value(0, 4))}},
    )
    low, high = np.array(list(model.unknowns.values())).reshape(-1, 2).T
    shares = random.uniform(0.2, 0.8, len(low)) + 0.04 * random.normal(size=(64, len(low)))
    draws = low + (high - low) * shares
    parameters = pd.DataFrame({"name": list(model.unknowns), "estimate": draws.mean(0), "flag": ""})
    parameters["lower"], parameters["upper"] = np.quantile(draws, [0.05, 0.95], axis=0)

    levels = 10.0 * np.arange(1, len(populations) + 1)
    rates = [np.outer(1 + np.sin(np.arange(round(100 * end)) / 100), levels) for end in seconds]
    band = {"rate": rates, "lower": [0.5 * r for r in rates], "upper": [1.5 * r for r in rates]}
    homes, own = np.arange(len(units)) % len(populations), random.normal(5, 1, len(units))
    table = {"unit": units, "population": np.array(populations)[homes], "threshold": own}
    fields = {
        "recording": recording,
        "model": model,
        "bin": 0.01,
        "activity": activity_table(recording.trial_ids, populations, 0.01, band),
        "parameters": parameters,
        "units": pd.DataFrame(table | {"threshold_lower": own - 1, "threshold_upper": own + 1}),
        "heterogeneity": None,
        "notes": (),
        "converged": True,
        "_fitted": dataclasses.replace(saved._fitted, population=homes),
        "draws": draws,
    }
    return with_fields(saved, **(fields | changes))


def make_default_fit(count=2, states=3, units=6, *, coupled=False, **changes):
    """A made-up fit of the default model's form. With one state, the units are independent."""
    random, names = np.random.default_rng(0), [f"P{k + 1}" for k in range(count)]
    base = make_fit(names, units, (2.0,), 30 * units, known=True)
    wide, narrow = {"low": -8, "high": 8}, {"low": 0.001, "high": 0.5}
    neuron = {"size": 1000, "tau_mem": 0.005, "resting_potential": 0, "threshold": wide}
    neuron |= {"threshold_spread": narrow, "recovery_tau": [0.003, 0.015, 0.075, 0.4]}
    neuron |= {"recovery_jump": [wide] * 4, "recovery_spread": [narrow] * 4}
    spreads, tables = ("gain_spread", "preference_spread", "latency_spread"), {}
    traits = {"rate_5%": 2.0, "rate_median": 10.0, "rate_95%": 40.0}
    if states > 1:
        neuron |= dict.fromkeys([*spreads, "tau_syn"], narrow)
        levels = dict.fromkeys(names, [wide] * states)
        tables["coupling"] = dict.fromkeys(names, dict.fromkeys(names, wide))
        tables["switching"] = {"dwell": [narrow] * states, "level": levels}
        traits |= {"correlation": 0.8} | dict.fromkeys(spreads, 0.2)
    model = lp.Network(dict.fromkeys(names, neuron), **tables)
    low, high = np.array(list(model.unknowns.values())).T
    shares = random.uniform(0.4, 0.65, len(low)) + 0.02 * random.normal(size=(64, len(low)))
    draws = low + (high - low) * shares
    parameters = pd.DataFrame({"name": list(model.unknowns), "estimate": draws.mean(0)})
    parameters["lower"], parameters["upper"] = np.quantile(draws, [0.05, 0.95], axis=0)
    is_coupling = parameters["name"].str.contains("coupling|tau_syn")
    parameters["flag"] = np.where(is_coupling & (not coupled), INPUT_SUFFICES, "")

    table = base.units.assign(rate=random.lognormal(2.3, 0.9, units))
    for column in ("gain", "latency", "preference") if states > 1 else ():
        own = random.uniform(0.1, 0.4, units)
        table[[column, f"{column}_lower", f"{column}_upper"]] = own[:, None] + [0, -0.1, 0.1]
    runs = {"start 1": 5, "final": 40}
    fields = {
        "model": model,
        "parameters": parameters,
        "units": table,
        "is_default": True,
        "traits": pd.DataFrame(
            [(name, key, x, 0.9 * x, 1.1 * x) for name in names for key, x in traits.items()],
            columns=["population", "trait", "estimate", "lower", "upper"],
        ),
        "heterogeneity": pd.DataFrame(
            {
                "parameter": ["preference"],
                "log_bayes_factor": -3.6,
                "verdict": "no sign of a spread",
            }
        ),
        "dynamics": pd.DataFrame(
            [("adaptation", 0.091, 0.013), ("recurrence", 0.004, 0.002)],
            columns=["term", "bits_per_spike", "standard_error"],
        ),
        "correction": pd.DataFrame({"population": names, "checked": True}).assign(
            spike_weight=0.04, change=0.16, widening=1.2
        ),
        "notes": (Note("Leaving units out changed the activity of P1 by 16%.", "correction"),),
        "history": pd.DataFrame(
            [(stage, k, 100 * n - 8 / k) for stage, n in runs.items() for k in range(1, n + 1)],
            columns=["stage", "iteration", "objective"],
        ),
        "_fitted": dataclasses.replace(
            lp.load(SAVED.with_name("version-3"))._fitted,
            clock=Clock(0.01, np.arange(units) % count),
            level=np.full(count, 12.0),
            level_error=np.full(count, 0.1),
        ),
        "draws": draws,
    }
    return with_fields(base, **(fields | changes))


def with_fields(fit, **changes):
    """A copy of a fit with these attributes, whether or not it stores them as fields."""
    model, draws = changes.pop("model", fit.model), changes.pop("draws", fit._fitted.values)
    fitted = changes.get("_fitted", fit._fitted)
    changes["_fitted"] = dataclasses.replace(fitted, model=model, values=draws)
    own = {field.name for field in dataclasses.fields(fit)}
    extra = {name: changes.pop(name) for name in set(changes) - own}
    fit = dataclasses.replace(fit, **changes)
    if extra:
        object.__setattr__(fit, "__class__", type("Fit", (type(fit),), extra))
    return fit


@pytest.fixture(scope="session")
def fake_fit():
    return make_fit


@pytest.fixture(scope="session")
def default_fit():
    return make_default_fit


@pytest.fixture(scope="session")
def changed():
    return with_fields


class Browser:
    """Chromium, driven by its DevTools protocol over a pair of pipes."""

    def __init__(self, program, folder):
        flags = [
            *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
            *("--disable-background-networking", "--disable-component-update"),
            *("--remote-debugging-pipe", f"--user-data-dir={folder / 'profile'}"),
            *["--no-sandbox"] * (os.geteuid() == 0),
        ]
        # The protocol runs on descriptors 3 and 4.
        self.process = subprocess.Popen(
            ["sh", "-c", 'exec "$@" 3<&0 4>&1 >/dev/null 2>&1', "sh", program, *flags],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            bufsize=0,
            start_new_session=True,
        )
        self.folder, self.received, self.events, self.calls, self.session = folder, b"", [], 0, {}
        target = self.call("Target.createTarget", url="about:blank")
        self.session = self.call("Target.attachToTarget", flatten=True, **target)
        for domain in ("Page", "Runtime", "Log", "Network"):
            self.call(f"{domain}.enable")

    def receive(self):
        while b"\0" not in self.received:
            assert select.select([self.process.stdout], [], [], PATIENCE)[0], "no answer"
            chunk = self.process.stdout.read(1 << 20)
            assert chunk, "the browser has ended"
            self.received += chunk
        message, self.received = self.received.split(b"\0", 1)
        self.events.append(json.loads(message))
        return self.events[-1]

    def call(self, method, **params):
        self.calls += 1
        message = {"id": self.calls, "method": method, "params": params, **self.session}
        self.process.stdin.write(json.dumps(message).encode() + b"\0")
        while (answer := self.receive()).get("id") != self.calls:
            pass
        assert "error" not in answer, answer
        return answer["result"]

    def seen(self, *methods):
        return [event["params"] for event in self.events if event.get("method") in methods]

    def run(self, code):
        """The value of an expression, once the page has drawn what is pending."""
        wait = "new Promise((done) => requestAnimationFrame(() => setTimeout(done)))"
        options = {"awaitPromise": True, "returnByValue": True}
        answer = self.call("Runtime.evaluate", expression=f"{wait}.then(() => {code})", **options)
        assert "exceptionDetails" not in answer, answer
        return answer["result"].get("value")

    def text(self, selector):
        return self.run(f"document.querySelector({json.dumps(selector)}).textContent")

    def open(self, page, width=1200):
        path = self.folder / f"page-{self.calls}.html"
        path.write_text(page, encoding="utf-8")
        self.resize(width)
        self.events.clear()
        self.call("Page.navigate", url=path.as_uri())
        while not self.seen("Page.loadEventFired"):
            self.receive()
        for _ in range(1000):
            if self.text("#status") or self.complaints():
                break

    def resize(self, width):
        size = {"width": width, "height": 1400, "deviceScaleFactor": 1, "mobile": False}
        self.call("Emulation.setDeviceMetricsOverride", **size)

    def complaints(self):
        return self.seen("Runtime.exceptionThrown", "Runtime.consoleAPICalled", "Log.entryAdded")

    def press(self, key):
        self.call("Input.dispatchKeyEvent", type="keyDown", key=key)

    def point(self, kind, selector, across=0.5, down=0.5, **options):
        """A mouse event at these shares of an element's width and height."""
        box = self.run(f"document.querySelector('{selector}').getBoundingClientRect().toJSON()")
        x, y = box["x"] + across * box["width"], box["y"] + down * box["height"]
        self.call("Input.dispatchMouseEvent", type=kind, x=x, y=y, **options)

    def click(self, selector, across=0.5):
        for kind in ("mousePressed", "mouseReleased"):
            self.point(kind, selector, across, button="left", clickCount=1)

    def screenshot(self):
        """The whole page as PNG."""
        width, height = self.run("[innerWidth, document.documentElement.scrollHeight]")
        clip = {"x": 0, "y": 0, "width": width, "height": height, "scale": 1}
        shot = self.call("Page.captureScreenshot", clip=clip, captureBeyondViewport=True)
        return base64.b64decode(shot["data"])

    def close(self):
        with self.process, contextlib.suppress(ProcessLookupError):
            os.killpg(self.process.pid, signal.SIGKILL)


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    names = ("chromium", "chromium-browser", "google-chrome")
    program = next(filter(None, map(shutil.which, names)), None)
    if program is None or os.name != "posix":
        pytest.skip("these tests need Chromium on PATH, on Linux or macOS")
    with contextlib.closing(Browser(program, tmp_path_factory.mktemp("browser"))) as opened:
        yield opened
