"""Many fields: at the telescope, in batches, and in tiles of a wide catalogue."""
