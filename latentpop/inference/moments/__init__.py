"""The fit by moments simulates circuits until they have the slow statistics of the recording.

It is for circuits whose likelihood cannot be followed, such as those that burst. `fit` has the
stages in order: a `search`, a `posterior`, and a model of `single_trials`.
"""
