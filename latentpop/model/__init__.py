"""Circuits as users describe them, with known, unknown and shared parameters."""
