"""Keep an extracted exposure on disk, as plain arrays: loading one runs no code."""

import json
import zipfile
from pathlib import Path

import numpy as np

from .. import __version__
from ..io.files import atomic_output
from ..support.plain import Stored, plain
from .exposure import Chip, Exposure
from .options import ImageOptions
from .psf import PSF, Surface
from .reading import read_frames
from .stars import PointPhotometry, StarModel

_DESCRIBED = ("name", "header_band", "filename_band", "filter_names", "origin")


def save_exposure(exposure: Exposure, path: Path) -> None:
    """Write an exposure's sources and star models, without its pixels."""
    about = {name: getattr(exposure, name) for name in _DESCRIBED}
    about["version"], about["chips"] = __version__, []
    arrays: Stored = {}
    for index, chip in enumerate(exposure.chips):
        parts = {
            name: vars(getattr(chip.model, name)) for name in ("psf", "correction", "concentration")
        }
        about["chips"].append(
            plain([chip.label, vars(chip.model) | parts, chip.noise, chip.saturation, chip.spikes])
        )
        arrays[f"chip{index}"] = np.column_stack([chip.points, chip.kron_flux, *chip.photometry])
    with atomic_output(path, overwrite=True) as temporary, temporary.open("wb") as stream:
        np.savez(stream, about=json.dumps(about), **arrays)


def load_exposure(path: Path, source: Path, options: ImageOptions) -> Exposure | None:
    """Read an exposure back; give None if it is absent, damaged or from another release."""
    try:
        with np.load(path) as stored:
            about = json.loads(str(stored["about"]))
            arrays = [stored[f"chip{index}"] for index in range(len(about["chips"]))]
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        return None
    # The empirical PSF is not kept, so such an image is extracted again.
    if about["version"] != __version__ or options.photometry == "psf":
        return None
    frames = {
        frame.chip: (frame.pixels.shape, frame.astrometry) for frame in read_frames(source, options)
    }
    chips = []
    for (label, model, noise, saturation, spikes), values in zip(about["chips"], arrays):
        flux, error, flags, *extent = values[:, 3:].T
        photometry = PointPhotometry(flux, error, flags.astype(int), *extent)
        shape, astrometry = frames[label]
        measured = (_star_model(model), values[:, :2], photometry, values[:, 2])
        chips.append(
            Chip(
                label,
                shape,
                astrometry,
                *measured,
                noise,
                saturation or np.inf,
                np.reshape(spikes, (-1, 3)),
            )
        )
    return Exposure(
        source=source, options=options, chips=chips, **{n: about[n] for n in _DESCRIBED}
    )


def _star_model(stored: Stored) -> StarModel:
    parts: Stored = {"psf": PSF(stored["psf"]["fwhm"], np.array(stored["psf"]["shares"]))}
    for name in ("correction", "concentration"):
        parts[name] = Surface(
            **stored[name] | {"coefficients": np.array(stored[name]["coefficients"])}
        )
    return StarModel(**stored | parts)
