"""Solving for a WCS on a list of stars, and writing it."""
