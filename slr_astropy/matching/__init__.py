"""Registering and joining lists of sources."""
