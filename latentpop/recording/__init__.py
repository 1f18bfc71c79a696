"""Spike trains as the user gives them: the `Recording` container and the readers."""

from latentpop.recording.container import Recording
from latentpop.recording.reader import read, to_recording

__all__ = ["Recording", "read", "to_recording"]
