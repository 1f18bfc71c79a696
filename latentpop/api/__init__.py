"""The public calls, a file for each. They check arguments, and join results to plots and files."""
