"""A `Smoother` as plain arrays for a saved fit, and the checks on them when it is loaded."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from latentpop.inference.fitted import Arrays
from latentpop.inference.markov.correction import BINS, Correction
from latentpop.inference.markov.likelihood import HMM, Clock
from latentpop.inference.markov.renewal import TRACES
from latentpop.inference.markov.smoother import Smoother
from latentpop.inference.stimuli.times import StimulusTimes
from latentpop.model.network import Network, signals_of

_FIELDS = ("values", "kinds", "first_age", "share", "pooled_rate", "level", "level_error")


def smoother_arrays(smoother: Smoother) -> dict[str, np.ndarray]:
    """Return a smoother's arrays, apart from its units' populations."""
    arrays = {name: getattr(smoother, name) for name in _FIELDS} | {"step": smoother.clock.step}
    for place, hmm in enumerate(smoother.hmms):
        arrays |= {f"model_{place}_{name}": part for name, part in hmm._asdict().items()}
    arrays |= {f"correction_{name}": part for name, part in smoother.correction._asdict().items()}
    return {name: np.asarray(part) for name, part in arrays.items()}


def take_finite(arrays: Arrays, prefix: str, names: Sequence[str]) -> dict[str, np.ndarray]:
    """Return the named arrays without their `prefix`. Raise a ValueError unless all are finite."""
    found = {name: arrays[prefix + name] for name in names}
    if not all(np.isfinite(values).all() for values in found.values()):
        raise ValueError("values that are not finite")
    return found


def smoother_fields(
    arrays: Arrays,
    population: np.ndarray,
    model: Network,
    units: int,
    stimulus_times: StimulusTimes,
) -> dict[str, Any]:
    """Undo `smoother_arrays`. Raise a ValueError for wrong shapes, which no kernel checks."""
    plain = take_finite(arrays, "", _FIELDS)
    places = range(len(plain["kinds"]))
    hmms = tuple(HMM(**take_finite(arrays, f"model_{place}_", HMM._fields)) for place in places)
    parts, *rest = take_finite(arrays, "correction_", Correction._fields).values()
    smoother = Smoother(
        **plain,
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
        (correction.means, (k, kinds)),
        (correction.weights, (k, kinds + 1, len(correction.widths))),
        *((part, (k, len(BINS))) for part in (correction.averaging, correction.missed)),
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
