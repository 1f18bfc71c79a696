"""The fit by moments: a circuit is simulated until it has the statistics of the recording."""
