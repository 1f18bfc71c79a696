"""The trust table: the default model fitted to each family of networks that is not the model.

Prints a Markdown table, and exits with 1 if a fit misled without any warning. Finished fits are
kept under --out, so an interrupted run resumes; empty that folder after changing the code.
"""

import argparse
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import latentpop as lp
from latentpop import families

HEADER = ["Family", "Units", "r", "Smoothing", "Band coverage", "Warned", "Misled", "Unwarned"]


def share_out(units: int, sizes: dict[str, int]) -> dict[str, int]:
    """`units` in all, as evenly as the populations allow."""
    parts = np.array_split(np.arange(units), len(sizes))
    return {name: min(len(part), sizes[name]) for name, part in zip(sizes, parts, strict=True)}


def row(name: str, runs: pd.DataFrame) -> list[str]:
    return [
        f"`{name}`",
        str(runs["units"].iloc[0]),
        f"{runs['r'].mean():.2f}",
        f"{runs['smoothing'].mean():.2f}",
        f"{runs['band_coverage'].mean():.0%}",
        f"{runs['warned'].sum()} of {len(runs)}",
        str(runs["misleading"].sum()),
        str((runs["misleading"] & ~runs["warned"]).sum()),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="families, or FAMILY:PRESET; all by default")
    parser.add_argument("--units", type=int, nargs="+", default=[10, 50], help="in all")
    parser.add_argument("--duration", type=float, default=10.0)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--out", type=Path, default=Path("trust-results"))
    parser.add_argument("--jobs", type=int)
    parser.add_argument("--scheduler")
    arguments = parser.parse_args()

    print(f"| {' | '.join(HEADER)} |\n{'|---' * len(HEADER)}|", flush=True)
    faults, remarks = 0, []
    for name in arguments.names or families.names():
        family = families.get(*name.split(":"))
        with warnings.catch_warnings(action="ignore", category=lp.FitWarning):
            found = lp.validate(
                family,
                observe=[share_out(units, family.populations) for units in arguments.units],
                duration=arguments.duration,
                repeats=arguments.repeats,
                out=arguments.out / name.replace(":", "-"),
                jobs=arguments.jobs,
                scheduler=arguments.scheduler,
            )
        for _, runs in found.runs.groupby("units"):
            print(f"| {' | '.join(row(name, runs))} |", flush=True)
        faults += (found.runs["misleading"] & ~found.runs["warned"]).sum()
        remarks += [f"{name}: {note}" for note in found.notes[:-1]]
    print(
        "", *remarks, f"Each fit's warnings are in {arguments.out}/*/validation-runs.csv", sep="\n"
    )
    sys.exit(int(faults > 0))


if __name__ == "__main__":
    main()
