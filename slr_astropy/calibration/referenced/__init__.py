"""Calibration on a reference catalogue, whose bands are further axes of the locus."""
