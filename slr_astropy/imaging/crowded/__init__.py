"""Photometry of crowded fields, by fitting an empirical PSF to all stars together."""
