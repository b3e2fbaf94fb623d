"""What the benchmarks share."""

import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
from astropy.table import Table
from numpy.typing import ArrayLike

from slr_astropy import SLRResult, SLRWarning

# The scripts that build the loci also know the real fields, and which build left each out.
sys.path.append(str(Path(__file__).parents[1] / "tools"))


def data_folder(description: str | None) -> Path:
    """Read the data folder from the command line, and silence the package's warnings."""
    import common

    warnings.simplefilter("ignore", SLRWarning)
    return common.data_folder(description)


def measure_process(command: Sequence[str]) -> tuple[float, float]:
    """Run a command, and give its seconds and its peak memory in MB, as Linux reports it."""
    start, peak = time.perf_counter(), 0
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    # The peak that `wait4` gives would include this process's own, which a child inherits.
    while process.poll() is None:
        with suppress(OSError, IndexError):
            status = Path(f"/proc/{process.pid}/status").read_text()
            peak = int(status.split("VmHWM:")[1].split()[0])
        time.sleep(0.01)
    if process.returncode not in (0, 3):
        raise subprocess.CalledProcessError(process.returncode, command)
    return time.perf_counter() - start, peak / 1024


def seconds(task: Callable[[], object], repeats: int) -> float:
    """Give the median time of a task."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        task()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def in_turns(*tasks: Callable[[], object], turns: int = 7) -> np.ndarray:
    """Give the median time of each task. Taking turns exposes all to the same load."""
    for task in tasks:
        task()
    return np.median([[seconds(task, 1) for task in tasks] for _ in range(turns)], axis=0)


def rms(numbers: ArrayLike, axis: int | None = 0) -> np.ndarray:
    """Give the rms of each column, or of all."""
    return np.sqrt(np.nanmean(np.square(numbers), axis=axis))


def mmag(numbers: ArrayLike) -> str:
    """Format magnitudes as mmag."""
    text = ", ".join(str(round(1000 * value)) for value in np.ravel(numbers)).replace("-", "−")
    return f"({text})" if np.size(numbers) > 1 else text


def whole_error(result: SLRResult) -> np.ndarray:
    """Give the statistical and systematic errors of κ in quadrature."""
    return np.hypot(result.kappa_err.value, result.kappa_sys.value)


def is_confidently_wrong(result: SLRResult, miss: np.ndarray) -> bool:
    """Tell whether a reliable fit is off by over 50 mmag and three times its whole error."""
    return result.reliable and bool(
        np.any(np.abs(miss) > np.maximum(0.05, 3 * whole_error(result)))
    )


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a table as reStructuredText."""
    print(f".. list-table:: {title}\n   :header-rows: 1\n")
    for row in (header, *rows):
        print("   * - " + "\n     - ".join(map(str, row)))
    print()


#: A row of the table of speed: what was timed, what it was held against, the ratio, and its own cost.
SpeedRow = tuple[str, str, str, str]


class GaiaField(NamedTuple):
    """A file of calibrated stars with Gaia's magnitudes, and its published E(B-V) at a distance in pc."""

    title: str
    file: str
    bands: str
    release: str
    ebv: float | None = None
    distance: float | None = None

    @property
    def locus(self) -> str:
        """The system, which starts the file's name."""
        return Path(self.file).name.split("_")[0]

    def split(
        self, data: Path, rng: np.random.Generator, rows: slice = slice(None)
    ) -> tuple[Table, Table, Table]:
        """Give some rows as the truth, as instrumental photometry, and as Gaia has them."""
        truth = Table.read(data / f"{self.file}.fits", mask_invalid=False)[rows]
        truth.meta.clear()
        if len(np.unique(truth["ra"])) < len(truth) / 2:
            # The file has only its field's centre, so the stars are scattered about it.
            truth["ra"] = truth["ra"] + rng.uniform(-1, 1, len(truth))
            truth["dec"] = truth["dec"] + rng.uniform(-0.2, 0.2, len(truth))
        theirs = [name for name in truth.colnames if name.startswith(("gaia_", "parallax"))]
        ours = [name for name in truth.colnames if name.removesuffix("_err") in list(self.bands)]
        seen = truth["ra", "dec", *ours]
        for band in self.bands:
            seen[band] = seen[band] + rng.uniform(-8, 8)
        return truth, seen, truth["ra", "dec", *theirs]


def median_miss(calibrated: Table, truth: Table, bands: str) -> list[float]:
    """Give the median of ``g_obs`` less the survey's own g, and so on."""
    return [float(np.nanmedian(calibrated[f"{band}_obs"].value - truth[band])) for band in bands]
