"""From galaxies to a cluster's redshift."""
