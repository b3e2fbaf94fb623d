"""Settings for the tests and the doctests alike."""

import os

# The suite runs one process per core, so threads in each would only compete.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "agg")
