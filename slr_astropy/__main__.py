"""Run the ``slr`` command as ``python -m slr_astropy``."""

from .cli import run_and_exit

if __name__ == "__main__":
    run_and_exit()
