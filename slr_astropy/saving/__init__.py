"""Each frame's WCS and zeropoint, saved for other programs: as header files, or in copies."""
