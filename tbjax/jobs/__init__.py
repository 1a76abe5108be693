"""Whole jobs, from inputs to a folder of results: what the commands call."""
