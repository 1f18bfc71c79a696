"""Argument checks, size limits, files, processes, threads and progress."""
