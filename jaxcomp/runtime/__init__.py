"""Runs any solver: the loop, starts and restarts, compilation and progress. Internal."""
