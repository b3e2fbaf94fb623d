"""Columns and units, matching, reading, writing and provenance."""
