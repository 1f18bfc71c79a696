"""Other kinds of network, each with its population equation: ground truth that is not the model.

A family is a frozen dataclass that derives from `Family` (see docs/families.md). The built-in ones
load on first use: `get("izhikevich", preset="tonic", size=200)`.
"""

from latentpop.families.family import Family, Outcome, Run
from latentpop.families.fields import Count, NonNegative, Positive, Share
from latentpop.families.recorder import Recorder
from latentpop.families.registry import get, names, read

__all__ = [
    "Count",
    "Family",
    "NonNegative",
    "Outcome",
    "Positive",
    "Recorder",
    "Run",
    "Share",
    "get",
    "names",
    "read",
]
