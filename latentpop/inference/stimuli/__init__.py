"""The known stimuli: how they are read, when they came in each trial, and how they act."""
