"""Calibrate each field at the telescope as its images arrive."""

import json
import time
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import QTable

from ..catalog.bands import parse_bands
from ..catalog.files import PathLike, write_json
from ..catalog.sky import field_center, separation
from ..catalog.writing import write_catalog
from ..errors import InputError, SLRWarning
from ..imaging.astrometry import to_sky
from ..imaging.extraction import Exposure, extract_exposure
from ..imaging.field import IMAGE_OPTIONS, assign_bands, list_images
from ..imaging.multiband import combine_exposures
from ..imaging.reading import role_of
from ..imaging.store import load_exposure, save_exposure
from ..pipeline import calibrate_measured, check_options
from .batch import data_files, safe_name
from .running import claim_folder, digest, file_stamp

__all__ = ["Update", "Watcher"]


@dataclass(frozen=True)
class Update:
    """News of one field or file: a message, and any newly calibrated catalogue."""

    name: str
    message: str = ""
    calibrated: QTable | None = None


class Watcher:
    """Watch a folder of flat-fielded images, and keep a catalogue of each field up to date.

    Images belong to one field if their ``OBJECT`` cards agree and they overlap on the sky.
    Each is extracted once: its sources are kept in ``output``, so a restart loses nothing.

    Parameters
    ----------
    folder, output : path
        Where images arrive, and where catalogues go.
    settle : float, optional
        How many seconds a file must stay unchanged before it is read.
    **options
        For `~slr_astropy.calibrate_images`. With ``bands``, a field waits for all of them.
    """

    def __init__(
        self, folder: PathLike, output: PathLike, *, settle: float = 2.0, **options: Any
    ) -> None:
        self.folder, self.settle = Path(folder).expanduser().resolve(), settle
        if not self.folder.is_dir():
            raise InputError(f"{folder}: there is no such folder to watch. Create it first.")
        self.output = claim_folder(output, "watch", options)
        self.imaging = {name: options.pop(name) for name in IMAGE_OPTIONS if name in options}
        check_options(options, "reference", "radius", "group_by")
        self.options, self.state = options, self.output / ".state"
        self.state.mkdir(exist_ok=True)
        self._first_seen: dict[str, float] = {}
        self._read: dict[str, Exposure | None] = {}
        self._reported: set[str] = set()

    def poll(self) -> Iterator[Update]:
        """Look once: read what is new and complete, and calibrate the fields that changed."""
        current = []
        for path in data_files(self.folder):
            try:
                key, changed = digest(file_stamp(path)), path.stat().st_mtime
            except OSError:
                continue  # Renamed since it was listed.
            # The file server's clock may differ from ours, so our own also counts.
            seen = self._first_seen.setdefault(key, time.monotonic())
            age = max(time.time() - changed, time.monotonic() - seen)
            if ".f" not in path.name.lower() or role_of(path.name) or age < self.settle:
                continue
            if key not in self._read:
                self._read[key] = None
                try:
                    self._read[key] = self._extract(path, key)
                except Exception as error:  # No file may end the night's run.
                    yield Update(path.name, f"skipped until it changes: {error}")
            if (exposure := self._read[key]) is not None:
                current.append((key, exposure))
        for name, members in _group(current).items():
            if (state := digest(sorted(members))) not in self._reported:
                self._reported.add(state)
                yield from self._calibrate(name, members, state)

    def _extract(self, path: Path, key: str) -> Exposure:
        companions = [other for other in data_files(self.folder) if role_of(other.name)]
        options, cache = (
            list_images([path, *companions], self.imaging)[0][1],
            self.state / f"{key}.npz",
        )
        exposure = load_exposure(cache, path, options)
        if exposure is None:
            exposure = extract_exposure(path, options)
            save_exposure(exposure, cache)
        return exposure

    def _calibrate(
        self, name: str, members: Mapping[str, Exposure], state: str
    ) -> Iterator[Update]:
        output, marker = (
            self.output / f"{safe_name(name)}.fits",
            self.state / f"{safe_name(name)}.json",
        )
        if marker.exists() and output.exists() and json.loads(marker.read_bytes()) == state:
            yield Update(name, f"up to date in {output.name}")
            return
        have = list(dict.fromkeys(str(exposure.band) for exposure in members.values()))
        wanted = self.options.get("bands") and parse_bands(self.options["bands"])
        if len(have) < 3 or set(wanted or ()) - set(have):
            yield Update(name, f"has {', '.join(have)}; waiting for more bands")
            return
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", SLRWarning)
                exposures = assign_bands(list(members.values()), wanted or None)
                measured = combine_exposures(exposures, self.options.get("radius"))
                calibrated = calibrate_measured(measured, self.options)
            write_catalog(calibrated, output, overwrite=True)
            write_json(state, marker, overwrite=True)
        except Exception as error:  # Nor may any field.
            yield Update(name, f"not calibrated: {error}")
        else:
            yield Update(name, f"wrote {output.name}", calibrated)


def _group(exposures: list[tuple[str, Exposure]]) -> dict[str, dict[str, Exposure]]:
    """Sort exposures into fields, by their target's name and their place on the sky."""
    fields: dict[str, dict[str, Exposure]] = {}
    places: dict[str, tuple[str, Any]] = {}
    for key, exposure in exposures:
        target, center, reach = exposure.origin.get("target") or "field", None, 0.0
        if exposure.on_sky:
            sky = np.vstack([to_sky(chip.wcs, chip.points) for chip in exposure.chips])
            center = field_center(sky)
            reach = float(separation(sky, center).max())
        same = (
            name
            for name, (own_target, own) in places.items()
            if own_target == target
            and (center is None or own is None or separation(center, own) < reach)
        )
        if (name := next(same, None)) is None:
            name = (
                target
                if center is None
                else f"{target}_{center[0]:.1f}{center[1]:+.1f}".replace(".", "p")
            )
            name += "_b" * (name in places)
            places[name] = (target, center)
        fields.setdefault(name, {})[key] = exposure
    return fields


def depths(calibrated: QTable) -> dict[str, float]:
    """Give each band's magnitude at S/N = 5 for a star, over all its exposures.

    With no anchor they are instrumental, on the scale of the band's first exposure.
    """
    record, result = calibrated.meta["slr"], {}
    for band in record["bands"]:
        own = np.array([entry["depth"] for entry in record["inputs"] if entry["band"] == band])
        own -= record["origin"]["exposure_offsets"].get(band, 0)
        result[band] = 1.25 * float(np.log10(np.sum(10 ** (0.8 * own)))) + record["zeropoints"].get(
            band, 0
        )
    return result
