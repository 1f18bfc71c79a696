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
    from latentpop.api.fit import Fit, fit, load
    from latentpop.api.fit_activity import ActivityFit, fit_activity
    from latentpop.api.perturb import Response, perturb
    from latentpop.api.predict import Prediction
    from latentpop.api.simulate import simulate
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
    "Network",
    "Prediction",
    "Recording",
    "Response",
    "Simulation",
    "Validation",
    "check",
    "compare",
    "fit",
    "fit_activity",
    "load",
    "perturb",
    "read",
    "simulate",
    "validate",
]

_HOMES = {
    "Check": "api.check",
    "check": "api.check",
    "compare": "api.compare",
    "Validation": "api.validate",
    "validate": "api.validate",
    "Fit": "api.fit",
    "fit": "api.fit",
    "load": "api.fit",
    "ActivityFit": "api.fit_activity",
    "fit_activity": "api.fit_activity",
    "Network": "model.network",
    "Response": "api.perturb",
    "perturb": "api.perturb",
    "Prediction": "api.predict",
    "Recording": "recording",
    "read": "recording",
    "Simulation": "simulation.run",
    "simulate": "api.simulate",
}


def __getattr__(name: str) -> Any:
    if name == "datasets":
        return import_module("latentpop.datasets")
    if name not in _HOMES:
        raise AttributeError(f"module 'latentpop' has no attribute {name!r}")
    return getattr(import_module(f"latentpop.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
