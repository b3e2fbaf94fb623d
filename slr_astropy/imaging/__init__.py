"""From pixels to tables of sources."""
