"""The default model's likelihood, by forward-backward over the states of its shared input."""
