"""Spike trains as the user gives them: the `Recording` container and the file reader."""

from latentpop.recording.container import Recording
from latentpop.recording.reader import read

__all__ = ["Recording", "read"]
