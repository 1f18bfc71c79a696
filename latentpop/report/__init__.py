"""What a person sees of a fit: figures and progress."""
