"""Processes, progress, sky geometry, robust statistics and findings."""
