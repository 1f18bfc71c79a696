"""Infer the activity of hidden neural populations from a few spike trains.

The names below are the whole public interface. They load on first use, so that reading a spike
file does not wait for torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from latentpop.errors import FitWarning, InputError
from latentpop.support.version import __version__ as __version__

if TYPE_CHECKING:
    from latentpop.api.check import Check, check
    from latentpop.api.compare import compare
    from latentpop.api.fit import fit, load
    from latentpop.api.fit_activity import ActivityFit, fit_activity
    from latentpop.api.fitted import Fit
    from latentpop.api.joint import JointFit
    from latentpop.api.perturb import Response, perturb
    from latentpop.api.predict import Prediction
    from latentpop.api.simulate import simulate
    from latentpop.api.study import Study, study
    from latentpop.api.validate import Validation, validate
    from latentpop.model.network import Network
    from latentpop.recording import Recording, read
    from latentpop.simulation.run import Simulation

__all__ = [
    "ActivityFit",
    "Check",
    "Fit",
    "FitWarning",
    "InputError",
    "JointFit",
    "Network",
    "Prediction",
    "Recording",
    "Response",
    "Simulation",
    "Study",
    "Validation",
    "check",
    "compare",
    "fit",
    "fit_activity",
    "load",
    "perturb",
    "read",
    "simulate",
    "study",
    "validate",
]

#: By module, the names that it gives.
_NAMES = {
    "api.check": ("Check", "check"),
    "api.compare": ("compare",),
    "api.fit": ("fit", "load"),
    "api.fitted": ("Fit",),
    "api.joint": ("JointFit",),
    "api.study": ("Study", "study"),
    "api.fit_activity": ("ActivityFit", "fit_activity"),
    "api.perturb": ("Response", "perturb"),
    "api.predict": ("Prediction",),
    "api.simulate": ("simulate",),
    "api.validate": ("Validation", "validate"),
    "model.network": ("Network",),
    "recording": ("Recording", "read"),
    "simulation.run": ("Simulation",),
}


def __getattr__(name: str) -> Any:
    if name == "datasets":
        return import_module("latentpop.datasets")
    for module, names in _NAMES.items():
        if name in names:
            return getattr(import_module(f"latentpop.{module}"), name)
    raise AttributeError(f"module 'latentpop' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
