"""From spike trains to the hidden activity and the parameters."""
