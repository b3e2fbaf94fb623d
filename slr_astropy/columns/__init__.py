"""Bands, column names, units and flags."""
