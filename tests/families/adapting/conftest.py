"""Statistics of a run. With `pytest -s`, the measured values are printed."""

from typing import NamedTuple

import numpy as np
import pytest

import latentpop as lp


class Measured(NamedTuple):
    """Over the second half of a run, and over whole cycles if it oscillates."""

    rate: float
    period: float | None  # None if the mean of w varies by under 5%
    w: float
    w_low: float
    w_high: float

    def assert_near(self, rate, period, tolerance, period_tolerance=0.05):
        assert self.rate == pytest.approx(rate, rel=tolerance)
        assert self.period == (period and pytest.approx(period, rel=period_tolerance))


def upward_crossings(times, values):
    """When `values` rise from the lowest third of their range into the highest."""
    low, high = np.quantile([values.min(), values.max()], [1 / 3, 2 / 3])
    outer = np.flatnonzero((values < low) | (values > high))
    rises = outer[1:][np.diff((values[outer] > high).astype(int)) == 1]
    share = (values[rises] - high) / (values[rises] - values[rises - 1])
    return times[rises] - share * (times[1] - times[0])


@pytest.fixture(scope="session")
def crossings():
    return upward_crossings


@pytest.fixture(scope="session")
def measure():
    """Run a family in its own unit of time. Returns `Measured` and the simulation."""

    def measure(family, duration, level, step=None, bin=0.2):
        result = lp.simulate(
            family.replace(time_unit=1), duration, level=level, step=step, bin=bin, observe=0
        )
        late = (result.states["time"] >= duration / 2).to_numpy()
        times, w = result.states.loc[late, ["time", "w"]].to_numpy().T
        rates, period = result.activity["rate"].to_numpy()[late], None
        if np.ptp(w) > 0.05 * abs(w.mean()):
            marks = upward_crossings(times, w)
            period = np.diff(marks).mean() if len(marks) > 1 else np.inf
            if len(marks) > 1:
                rates = rates[(times >= marks[0]) & (times < marks[-1])]
        measured = Measured(rates.mean(), period, w.mean(), w.min(), w.max())
        print(level, *(f"{k} {v:.4g}" for k, v in measured._asdict().items() if v is not None))
        return measured, result

    return measure
