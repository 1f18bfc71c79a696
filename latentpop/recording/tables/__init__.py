"""Tables with a row per spike, and grids of trains or counts, whichever file they come from."""
