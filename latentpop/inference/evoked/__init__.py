"""The fit of cell types and targeted stimuli, to the responses that the stimuli evoke."""
