"""Write the simulated files that the manual's commands use into the current folder."""

from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Table, vstack
from astropy.wcs import WCS

from slr_astropy import write_catalog
from slr_astropy.simulate import (
    simulate_catalog,
    simulate_dusty_field,
    simulate_gaia,
    simulate_galaxies,
    simulate_images,
)


def write_frames(name, **options):
    folder, field = Path(name), simulate_images(**options)
    folder.mkdir(parents=True)
    field.write(folder)
    return field


def write_source_extractor(stars, band):
    names = ["ALPHA_J2000", "DELTA_J2000", "MAG_AUTO", "MAGERR_AUTO", "FLAGS", "CLASS_STAR"]
    header = "\n".join(f"{number:3d} {name}" for number, name in enumerate(names, 1))
    measured = [stars[name].value for name in ("ra", "dec", band, f"{band}_err")]
    rows = np.column_stack([*measured, np.zeros(len(stars)), np.full(len(stars), 0.98)])
    np.savetxt(f"{band}.cat", rows, fmt="%.6f %.6f %.4f %.4f %d %.2f", header=header)


def write_color_table(stars):
    table = Table({"ID": np.arange(len(stars)), "RA": stars["ra"], "Dec": stars["dec"]})
    table["type"], table["tmixed"] = 1, 0
    for name in (band + end for band in "griz" for end in ("", "_err")):
        table[name] = stars[name].value.round(4)
    table.write("field.ctab", format="ascii.commented_header")


def write_night(field):
    """Write four exposures in each of two bands, with no WCS, as clouds come and the telescope drifts."""
    rng = np.random.default_rng(0)
    Path("night").mkdir()
    for number, band in enumerate(4 * "gr"):
        pixels = np.roll(field.images[band].data, number, axis=1) * (1 - 0.03 * number)
        cards = {"FILTER": band, "DATE-OBS": f"2026-03-01T22:{5 * number:02d}:00", "EXPTIME": 60.0}
        fits.writeto(f"night/{number}{band}.fits", rng.normal(pixels, 20), fits.Header(cards))


def write_chart(field):
    """List three bright stars that stand alone, by their pixels in the night's first exposure."""
    stars = field.truth[np.argsort(field.truth["r"])[[2, 5, 9]]]
    wcs = WCS(field.images["g"].header)
    x, y = wcs.world_to_pixel_values(stars["ra"].value, stars["dec"].value)
    chart = Table({"name": ["A", "B", "C"], "x": x.round(), "y": y.round()})
    for band in "gr":
        chart[band] = stars[band].value.round(3)
    chart.write("chart.csv")


# Fields with galaxy clusters at redshifts of 0.25 and 0.7, a small telescope's night, and a crowd.
field = write_frames("frames", galaxies=simulate_galaxies(0.25), zeropoint=30.0)
write_catalog(simulate_gaia(field.truth, ebv=0.04), "gaia.fits")
write_frames("deep", galaxies=simulate_galaxies(0.7), zeropoint=32.0, seed=1)
small = simulate_images(n_stars=40, n_galaxies=0, size=500, seed=3)
write_night(small)
write_chart(small)
write_catalog(simulate_gaia(small.truth), "night_gaia.fits")
write_frames("crowd", n_stars=500, n_galaxies=0, size=360)

# Stars in the Galactic plane, and Gaia's view of them with parallaxes.
for table, name in zip(simulate_dusty_field(ebv=0.4), ("plane.fits", "plane_gaia.fits")):
    write_catalog(table, name)

# Catalogues of one field: in one table with 2MASS's J, one per band, and for the IDL program.
stars = simulate_catalog(800, bands="grizJ", kappa=[0.3, -0.1, 0.2, -25.0])
stars["is_star"] = True
write_catalog(stars, "stars.fits")
for band in "griz":
    write_source_extractor(stars, band)
write_color_table(stars)

# Standard stars, and the same stars through a camera with a colour term in g.
write_catalog(simulate_catalog(800, error=0.002, seed=1), "standards.fits")
write_catalog(simulate_catalog(800, color_terms={"g": -0.11}, seed=1), "observed.fits")

# Filter curves, in nm, that are much like SDSS's.
for band, (blue, red) in zip("griz", [(400, 540), (550, 690), (695, 820), (830, 950)]):
    np.savetxt(f"{band}.txt", [(blue - 10, 0), (blue, 1), (red, 1), (red + 10, 0)])

# Separate fields, and one catalogue that is wider than a field.
Path("fields").mkdir()
parts = [simulate_catalog(3000, kappa=[0.1 * number, 0, 0], seed=number) for number in range(2)]
for number, part in enumerate(parts):
    write_catalog(part, f"fields/field{number}.fits")
parts[1]["dec"] += 3 * parts[1]["dec"].unit
write_catalog(vstack(parts), "wide.fits")
