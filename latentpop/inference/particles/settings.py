"""The settings of a fit by particles."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """These say how much work each stage does."""

    filter_budget: float = 1e7  # particles times steps that inferring a recording may take
    has_reference: bool = True  # whether the default model is fitted beside the circuit
