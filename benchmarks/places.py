"""Where the benchmarks' data are. Without a prepared folder, they are fetched or simulated."""

import os
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
_PREPARED = ROOT.parent / "shared"
#: Whether the simulated recordings are those of a simulator that is not latentpop's.
IS_INDEPENDENT = (_PREPARED / "benchmarks").is_dir()
REFERENCE = _PREPARED / "benchmarks" if IS_INDEPENDENT else ROOT / "build" / "reference"


def prepare() -> None:
    """Point `latentpop.datasets` at prepared recordings, and simulate what is missing."""
    if (_PREPARED / "data").is_dir():
        os.environ.setdefault("LATENTPOP_DATA", str(_PREPARED / "data"))
    if not REFERENCE.is_dir():
        import own_reference

        print(f"Simulating the reference recordings, once, into {REFERENCE}.")
        own_reference.make(REFERENCE)
