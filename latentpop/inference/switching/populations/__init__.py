"""Which population each unit belongs to, and how many there are, for the default model."""
