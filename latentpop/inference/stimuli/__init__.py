"""What is to be fitted: the request, the unknowns and their priors, the spikes and the stimuli."""
