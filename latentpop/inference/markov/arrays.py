"""A `Fitted` as named plain arrays, for fit.npz.

The models' arrays are `model_<place>_<field>`, and the others `correction_<field>`,
`design_<field>`, `estimate_<field>` and the fields of `Fitted` under their own names.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from latentpop.inference.markov.correction import BINS, Correction
from latentpop.inference.markov.likelihood import HMM, Clock
from latentpop.inference.markov.renewal import TRACES
from latentpop.inference.markov.smoother import Smoother
from latentpop.inference.stimuli.times import StimulusTimes
from latentpop.model.network import Network, signals_of

_OWN = ("values", "kinds", "first_age", "share", "pooled_rate", "level", "level_error")


def prefixed(prefix: str, arrays: Mapping[str, Any]) -> dict[str, np.ndarray]:
    return {prefix + name: np.asarray(values) for name, values in arrays.items()}


def smoother_arrays(smoother: Smoother) -> dict[str, np.ndarray]:
    """The arrays that every `Smoother` has, but for its clock."""
    arrays = {name: getattr(smoother, name) for name in _OWN}
    arrays["step"] = np.asarray(smoother.clock.step)
    for place, hmm in enumerate(smoother.hmms):
        arrays |= prefixed(f"model_{place}_", hmm._asdict())
    return arrays | prefixed("correction_", smoother.correction._asdict())


def take_finite(
    arrays: Mapping[str, np.ndarray], prefix: str, names: Sequence[str]
) -> dict[str, np.ndarray]:
    """The named arrays, without their `prefix`. Raises a ValueError unless all are finite."""
    found = {name: arrays[prefix + name] for name in names}
    if not all(np.isfinite(values).all() for values in found.values()):
        raise ValueError("values that are not finite")
    return found


def smoother_fields(
    arrays: Mapping[str, np.ndarray],
    population: np.ndarray,
    model: Network,
    units: int,
    stimulus_times: StimulusTimes,
) -> dict[str, Any]:
    """Raises a ValueError if they do not suit each other, since the kernels check no index."""
    own = take_finite(arrays, "", _OWN)
    hmms = tuple(
        HMM._make(take_finite(arrays, f"model_{place}_", HMM._fields).values())
        for place in range(len(own["kinds"]))
    )
    parts, *rest = take_finite(arrays, "correction_", Correction._fields).values()
    smoother = Smoother(
        **own,
        model=model,
        hmms=hmms,
        clock=Clock(float(arrays["step"]), population),
        correction=Correction(int(parts), *rest),
        stimulus_times=stimulus_times,
    )
    if not _is_whole(smoother, units):
        raise ValueError("a posterior of another model")
    return vars(smoother)


def _is_whole(smoother: Smoother, units: int) -> bool:
    model = smoother.model
    k, signals, (step, population) = len(model.populations), len(signals_of(model)), smoother.clock
    correction, kinds = smoother.correction, len(set(smoother.kinds.tolist()))
    shapes = [
        (smoother.values, (len(smoother.values), len(model.unknowns))),
        *((part, (units,)) for part in (population, smoother.first_age, smoother.share)),
        *((part, (k,)) for part in (smoother.pooled_rate, smoother.level, smoother.level_error)),
        *zip(
            correction[2:],
            [(k, kinds), (k, kinds + 1, len(correction.widths)), *[(k, len(BINS))] * 2],
            strict=True,
        ),
    ]
    for hmm in smoother.hmms:
        s, ages = max(len(hmm.transition), 1), TRACES.shape[1]
        wanted = [(units, s), (units, ages), (s, s), (2, s), (k, s), (k, k), (k,), (k, signals)]
        shapes += zip(hmm, wanted, strict=True)
    return (
        all(values.shape == shape for values, shape in shapes)
        and population.dtype == np.int64
        and set(population.tolist()) <= set(range(k))
        and set(smoother.kinds.tolist()) == set(range(kinds))
        and correction.parts in (1, 2, 4)
        and step >= 1e-4
        and bool((smoother.first_age > 0).all())
    )
