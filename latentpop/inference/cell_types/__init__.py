"""The circuit of cell types, which rests between stimuli, so that its moments have slopes."""
