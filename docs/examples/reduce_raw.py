from pathlib import Path

import astropy.units as u
import ccdproc

raw = ccdproc.ImageFileCollection("raw")


def combined(kind):
    paths = raw.files_filtered(imagetyp=kind, include_path=True)
    return ccdproc.combine(paths, method="median", unit="adu")


bias = combined("BIAS")
dark = ccdproc.subtract_bias(combined("DARK"), bias)
steps = {"master_bias": bias, "dark_frame": dark, "dark_scale": True}
steps |= {"exposure_key": "EXPTIME", "exposure_unit": u.s}
flat = ccdproc.ccd_process(combined("FLAT"), **steps)

Path("reduced").mkdir()
for frame, name in raw.ccds(imagetyp="LIGHT", ccd_kwargs={"unit": "adu"}, return_fname=True):
    reduced = ccdproc.ccd_process(frame, master_flat=flat, **steps)
    # Only the master frames' noise is in this plane, and slr measures the whole noise itself.
    reduced.uncertainty = None
    reduced.write(Path("reduced") / name)
