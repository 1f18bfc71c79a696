"""A `Fitted` as named plain arrays, for fit.npz.

The models' arrays are `model_<place>_<field>`, and the others `correction_<field>`,
`design_<field>`, `estimate_<field>` and the fields of `Fitted` under their own names.
"""

from collections.abc import Mapping

import numpy as np

from latentpop.inference.exact.correction import BINS, Correction
from latentpop.inference.exact.density import Estimate
from latentpop.inference.exact.fitted import Fitted
from latentpop.inference.exact.likelihood import HMM, Clock
from latentpop.inference.exact.parameters import TRACES, Covariates, Design
from latentpop.inference.problem.stimulus_times import StimulusTimes
from latentpop.model.network import Network, signals_of

_OWN = ("values", "kinds", "first_age", "share", "pooled_rate", "level", "level_error")
_DESIGN = ("population", "typical", "rates", "signal_scale")
_ESTIMATE = ("point", "spreads", *Covariates._fields)


def to_arrays(fitted: Fitted) -> dict[str, np.ndarray]:
    estimate = (*fitted.estimate[:2], *fitted.estimate.covariates)
    groups = {
        **{f"model_{place}_": hmm._asdict() for place, hmm in enumerate(fitted.hmms)},
        "correction_": fitted.correction._asdict(),
        "design_": {name: getattr(fitted.design, name) for name in _DESIGN},
        "estimate_": dict(zip(_ESTIMATE, estimate, strict=True)),
        "": {name: getattr(fitted, name) for name in _OWN},
    }
    return {
        prefix + name: np.asarray(v)
        for prefix, group in groups.items()
        for name, v in group.items()
    }


def from_arrays(
    arrays: Mapping[str, np.ndarray],
    model: Network,
    units: int,
    step: float,
    stimulus_times: StimulusTimes,
) -> Fitted:
    """Raises a ValueError if they do not suit each other, since the kernels check no index."""

    def take(prefix: str, names: tuple[str, ...]) -> dict[str, np.ndarray]:
        found = {name: arrays[prefix + name] for name in names}
        if not all(np.isfinite(values).all() for values in found.values()):
            raise ValueError("values that are not finite")
        return found

    own, design = take("", _OWN), take("design_", _DESIGN)
    hmms = tuple(
        HMM._make(take(f"model_{place}_", HMM._fields).values())
        for place in range(len(own["kinds"]))
    )
    parts, *rest = take("correction_", Correction._fields).values()
    point, spreads, *covariates = take("estimate_", _ESTIMATE).values()
    fitted = Fitted(
        **own,
        hmms=hmms,
        clock=Clock(step, design["population"]),
        correction=Correction(int(parts), *rest),
        design=Design(**design, states=len(hmms[0].transition), step=step),
        estimate=Estimate(point, spreads, Covariates(*covariates)),
        stimulus_times=stimulus_times,
    )
    if not _is_whole(fitted, model, units):
        raise ValueError("a posterior of another model")
    return fitted


def _is_whole(fitted: Fitted, model: Network, units: int) -> bool:
    k, signals, design = len(model.populations), len(signals_of(model)), fitted.design
    correction, kinds, s = fitted.correction, len(set(fitted.kinds.tolist())), design.states
    shapes = [
        (fitted.values, (len(fitted.values), len(model.unknowns))),
        *(
            (part, (units,))
            for part in (design.population, design.rates, fitted.first_age, fitted.share)
        ),
        *(
            (part, (k,))
            for part in (fitted.pooled_rate, fitted.level, fitted.level_error, design.typical)
        ),
        *zip(
            correction[2:],
            [(k, kinds), (k, kinds + 1, len(correction.widths)), *[(k, len(BINS))] * 2],
            strict=True,
        ),
        *zip(
            fitted.estimate.covariates,
            [(k, s), (s, s), (units,), (units, s + len(TRACES))],
            strict=True,
        ),
        (design.signal_scale, (signals,)),
        (fitted.estimate.point, (design.dimension,)),
        (fitted.estimate.spreads, design.spread_scale.shape),
    ]
    for hmm in fitted.hmms:
        s = max(len(hmm.transition), 1)
        wanted = [
            (units, s),
            (units, TRACES.shape[1]),
            (s, s),
            (2, s),
            (k, s),
            (k, k),
            (k,),
            (k, signals),
        ]
        shapes += zip(hmm, wanted, strict=True)
    return (
        all(values.shape == shape for values, shape in shapes)
        and design.population.dtype == np.int64
        and set(design.population.tolist()) == set(range(k))
        and set(fitted.kinds.tolist()) == set(range(kinds))
        and correction.parts in (1, 2, 4)
        and design.step >= 1e-4
        and bool((fitted.first_age > 0).all())
    )
