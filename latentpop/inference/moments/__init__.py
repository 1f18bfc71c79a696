"""The fit by moments simulates circuits until they have the slow statistics of the recording.

It is for circuits that a particle filter cannot follow, such as those that burst. Begin with `fit`.
"""
