"""From the spikes to the mode of the default model's posterior."""
