"""What can be done with a finished fit: applying it to new spikes, predicting, and saving it."""
