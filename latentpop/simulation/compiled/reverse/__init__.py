"""The reverse-mode derivative of the compiled equation and of the units' likelihood."""
