"""A user's own model file on real spikes, measured as in `spontaneous`."""

from collections.abc import Iterator

from places import REFERENCE
from results import Choice, Figure, Row
from spontaneous import draws, measure


def adapting(choice: Choice) -> Iterator[Figure | Row]:
    """One adapting population, as a user might write it, on 10 units of a rat and of a culture."""
    for name in choice.among(("rat6", "culture")):
        found = measure(*next(draws(name, 10, 1)), REFERENCE / "adapting-free.toml")
        yield Row("each_file", {"Recording": name} | found)
        title, smoothing = f"`{name}`, by {found['Method']}", found["Smoothing"]
        yield Figure(f"{title}: converged", found["Converged"], 1, 1)
        yield Figure(f"{title}: factor of the Fano factor's miss", found["Fano factor"], high=1.4)
        yield Figure(f"{title}: r", found["r"], smoothing - 0.02, smoothing=smoothing)
        yield Figure(f"{title}: seconds", found["Seconds"])


BENCHMARKS = (adapting,)
