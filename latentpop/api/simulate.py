"""`simulate`, which takes the main model's network or one of the other families."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import torch

from latentpop import families
from latentpop.errors import InputError, suggest
from latentpop.families import Family
from latentpop.families.registry import from_tables
from latentpop.families.simulation import simulate_family
from latentpop.model.files import SHIPPED, naming, read_tables
from latentpop.model.network import Network
from latentpop.simulation import run
from latentpop.simulation.run import Simulation


def simulate(
    network: Network | Family | str,
    duration: float,
    *,
    level: Literal["micro", "meso"] | str = "micro",
    observe: int | Mapping[str, int] | None = None,
    trials: int = 1,
    bin: float | None = None,
    step: float | None = None,
    seed: int = 0,
    device: torch.device | str | None = None,
    conserve: bool = True,
) -> Simulation:
    """Simulate a network whose values are all known.

    Args:
        network: a circuit of the main model, a `Family`, or the name of a family.
        duration: seconds per trial.
        level: "micro" follows every neuron. "meso" follows the population equation; its observed
            units are neurons that the activity drives.
        observe: how many random neurons of each population to record, as one number or by
            population (one left out gets none). By default 10, or all of a smaller population.
        trials: independent runs of the same neurons.
        bin: seconds per bin of `activity`; 0.01 by default.
        step: the longest step of the computation, in seconds. The step used divides `bin`.
        seed: the same seed and arguments give the same result.
        device: for the main model, a torch device for the torch core; by default the compiled
            CPU path runs.
        conserve: whether the main model's population equation keeps its number of neurons
            exactly. False gives the published equation, on which fits rest.
    """
    options: dict[str, Any] = {"level": level, "observe": observe, "trials": trials}
    options |= {"bin": bin, "step": step, "seed": seed}
    if isinstance(network, str) and not _looks_like_file(network):
        network = families.get(network)
    if isinstance(network, Family):
        if str(device) not in ("None", "cpu") or conserve is not True:
            raise InputError(
                f"device and conserve belong to the main model. Leave them out for {network.name}."
            )
        return simulate_family(network, duration, **options)
    if not isinstance(network, Network):
        raise InputError(
            f"network must be a Network, not a {type(network).__name__}. Read a model file with "
            "Network.from_toml(path), or give a family: its name, an instance, or "
            "latentpop.families.read(path)."
        )
    return run.simulate(network, duration, **options, device=device, conserve=conserve)


def read_model(source: str | PathLike[str], preset: str | None = None) -> Network | Family:
    """Open what a command's argument names: a family, or the file of a network or a family."""
    if isinstance(source, str) and not Path(source).expanduser().is_file():
        if source in families.names():
            return families.get(source, preset)
        if not _looks_like_file(source) and source not in SHIPPED:
            hint = suggest(source, families.names())
            raise InputError(f"{source!r} is neither a model file nor a family. {hint}")
    tables = read_tables(source)  # once, since it may be a pipe
    if "family" in tables:
        return from_tables(tables, source, preset)
    with naming(source):
        network = Network.from_dict(tables)
    if preset is not None:
        raise InputError(f"Only families have presets, and {source} names no family.")
    return network


def _looks_like_file(word: str) -> bool:
    return any(mark in word for mark in "./\\") and word not in families.names()
