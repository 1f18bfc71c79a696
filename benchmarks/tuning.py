"""The peers' grids of settings, what each setting estimates, and the cache that keeps the fits."""

import hashlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import peers
from peers import Latents, Setting
from recordings import counts
from scipy.interpolate import make_interp_spline
from scipy.ndimage import gaussian_filter1d

import latentpop as lp

CACHE = Path(__file__).resolve().parent / ".cache"


class Peer(NamedTuple):
    fit: Callable[[lp.Recording, lp.Recording, Setting], Latents]
    sizes: dict[float, tuple[int, ...]]  # by the peer's bin, as a multiple of the recording's
    iterations: int
    readings: tuple[str, ...]


#: Ways to read a rate from a reconstruction: Gaussian ones dip below zero, and GPFA's are roots.
READINGS = {
    "linear": lambda values: values,
    "clipped": lambda values: np.maximum(values, 0),
    "squared": lambda values: np.maximum(values, 0) ** 2,
}
PEERS = {
    "GPFA": Peer(peers.gpfa, {1: (1, 2, 4), 2.5: (2,)}, 150, ("linear", "clipped", "squared")),
    "HMM": Peer(
        peers.hmm, {0.25: (8,), 0.5: (3, 8), 1: (2, 3, 8, 12), 2.5: (3, 8)}, 150, ("linear",)
    ),
    "LDS": Peer(peers.lds, {0.5: (1,), 1: (1, 2, 4), 2.5: (1, 2)}, 150, ("linear", "clipped")),
}
#: Seconds: the centre of the grid, where the activity is much slower than the bin of the scores.
GRID_BINS = {"retina": 0.4, "winner_take_all": 0.04}
#: Standard deviations in bins. In 20 ms bins the first 19 are 5 to 50 ms.
WIDTHS = (*np.arange(0.25, 2.6, 0.125), 3, 4, 5, 6, 7, 10, 15, 20)


class Estimate(NamedTuple):
    """What a method makes of the observed units, for the training and then the test trials."""

    setting: str
    rates: dict[str, np.ndarray]  # by reading: (trials, bins, units), in any unit of rate
    latents: np.ndarray  # (trials, bins, size)


def estimates(
    method: str,
    training: lp.Recording,
    test: lp.Recording,
    bin: float,
    *,
    grid_bin: float | None = None,
    refit: bool = False,
) -> Iterator[Estimate]:
    """One estimate in bins of `bin` seconds for each setting of "Smoothing" or of a peer.

    The grid is laid around `grid_bin`, which is `bin` by default.
    """
    grid_bin = grid_bin or bin
    if method == "Smoothing":
        binned = np.concatenate([counts(training, bin), counts(test, bin)])
        for width in WIDTHS:
            rates = blur(binned, width * grid_bin / bin)
            yield Estimate(f"sd {1000 * width * grid_bin:g} ms", {"linear": rates}, rates)
        return
    peer = PEERS[method]
    for multiple, sizes in peer.sizes.items():
        for size in sizes:
            setting = Setting(size, round(multiple * grid_bin, 9), peer.iterations)
            fitted = _fitted(method, training, test, setting, refit)
            values = _resample(fitted.values, setting.bin, bin)
            reconstruction = values @ fitted.loadings + fitted.offsets
            rates = {name: READINGS[name](reconstruction) for name in peer.readings}
            yield Estimate(f"{size} at {1000 * setting.bin:g} ms", rates, values)


def blur(values: np.ndarray, width: float) -> np.ndarray:
    """(trials, bins, ...) under a Gaussian of sd `width` bins, unbiased at the trials' ends."""
    blurred, weight = (
        gaussian_filter1d(array, width, axis=1, mode="constant")
        for array in (values.astype(float), np.ones((1, values.shape[1], *[1] * (values.ndim - 2))))
    )
    return blurred / weight


def cached(
    label: str, inputs: list[np.ndarray], compute: Callable[[], dict], refit: bool
) -> dict[str, np.ndarray]:
    """The arrays that `compute` returns, kept under the label and a digest of the inputs."""
    digest = hashlib.sha256(b"".join(array.tobytes() for array in inputs)).hexdigest()[:16]
    path = CACHE / f"{label}-{digest}.npz"
    if refit or not path.exists():
        CACHE.mkdir(exist_ok=True)
        partial = path.with_suffix(".partial.npz")
        np.savez(partial, **compute())
        partial.replace(path)
    with np.load(path) as saved:
        return dict(saved)


def _fitted(
    method: str, training: lp.Recording, test: lp.Recording, setting: Setting, refit: bool
) -> Latents:
    def fit() -> dict:
        fitted = PEERS[method].fit(training, test, setting)
        if not all(np.isfinite(array).all() for array in fitted):
            raise FloatingPointError(f"{method} with {setting} gave values that are not finite.")
        return fitted._replace(values=fitted.values.astype(np.float32))._asdict()

    spikes = [
        array
        for part in (training, test)
        for array in (part.times, part.unit_index, part.trial_index, part.durations)
    ]
    return Latents(**cached("-".join(map(str, (method, *setting))), spikes, fit, refit))


def _resample(values: np.ndarray, old: float, new: float) -> np.ndarray:
    """(trials, bins, size) in bins of `old` seconds, averaged or interpolated to `new` ones."""
    if old <= new:
        return values.reshape(len(values), -1, round(new / old), values.shape[2]).mean(axis=2)
    known = old * (np.arange(values.shape[1]) + 0.5)
    wanted = new * (np.arange(round(values.shape[1] * old / new)) + 0.5)
    return make_interp_spline(known, values, k=1, axis=1)(np.clip(wanted, known[0], known[-1]))
