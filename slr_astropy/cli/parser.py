"""The arguments of every command. Nothing heavy is imported, so that help is instant."""

import argparse
from collections.abc import Callable
from typing import Any

from .. import __version__

_EXIT_CODES = "exit status: 0 done, 1 bad input or no fit, 2 usage, 3 written but unreliable"


def _pair(convert: Callable[[str], Any]) -> Callable[[str], tuple[str, Any]]:
    def name_equals_value(text: str) -> tuple[str, Any]:
        name, value = text.split("=", 1)
        return name, convert(value)

    return name_equals_value


def number_or_by_band(text: str) -> float | dict[str, float]:
    """Parse ``1.3`` or ``g=1.3,r=1.2``."""
    return dict(map(_pair(float), text.split(","))) if "=" in text else float(text)


def _number_or_name(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _terms(text: str) -> Any:
    return number_or_by_band(text) if "=" in text else text


def _hdu(text: str) -> int | str:
    return int(text) if text.isdigit() else text


def _file_by_band(text: str) -> tuple[str | None, str]:
    band, _, path = text.partition("=")
    return (band, path) if path and band.isalnum() else (None, text)


def _output(parser: argparse.ArgumentParser, what: str, required: bool = True) -> None:
    parser.add_argument("-o", "--output", required=required, help=what)
    parser.add_argument("--plot", metavar="FILE", help="write a figure (.png, .pdf, .svg)")
    parser.add_argument("--overwrite", action="store_true", help="replace existing outputs")
    parser.add_argument("-q", "--quiet", action="store_true", help="print problems only")


def _input_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading the input").add_argument
    add("--bands", help="blue to red, as griz or B,V,R; by default those found")
    add("--magnitudes", metavar="PATTERN", help="which columns, as psfMag_{band} or MAG_AUTO")
    repeated: dict[str, Any] = {"action": "append", "type": _pair(str)}
    add("--column", dest="columns", metavar="ROLE=NAME", help="as g=MAG_G or ra=ALPHA", **repeated)
    add("--filter-name", dest="filter_names", metavar="NAME=BAND", help="as F2=r", **repeated)
    add("--hdu", type=_hdu, help="read only this extension")
    add("--radius", type=float, help="match radius: 1 arcsec, or 2.5 pixels with no WCS")
    add("--gain", type=number_or_by_band, help="electrons per count, as 2.1 or g=2.1,r=2.3")
    add("--saturation", type=number_or_by_band, help="saturation level, in the image's units")
    add("--threshold", type=float, help="detection threshold in sigma (5)")
    for role in ("weight", "variance", "mask"):
        add(
            f"--{role}",
            action="append",
            type=_file_by_band,
            metavar="[BAND=]FILE",
            help=f"{role} image",
        )
    add("--workers", type=int, help="number of processes")


def _fit_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the fit").add_argument
    switch: dict[str, Any] = {"action": "store_true", "default": None}
    add("--method", choices=("likelihood", "high2009"), help="likelihood, or the paper's")
    add("--locus", help="a name from 'slr loci', a mix such as johnson+sdss, or a file")
    add("--n-bootstrap", "--bootstrap", type=int, metavar="N", help="resamples for the errors")
    add("--seed", type=int, help="seeds the bootstrap (0)")
    add(
        "--fix",
        dest="fixed",
        action="append",
        type=_pair(float),
        metavar="COLOR=KAPPA",
        help="as g-r=0",
    )
    add("--min-snr", type=float, help="least S/N of a star in a band")
    add("--weighted", help="high2009: divide each distance by its error", **switch)
    add("--color-terms", type=_terms, metavar="FILE", help="from 'slr color-terms', or g=-0.1,r=0")
    add("--free-color-terms", help="fit colour terms with no standards", **switch)
    add(
        "--airmass",
        type=number_or_by_band,
        help="for colour-airmass terms; by default the header's",
    )
    add("--anchor", metavar="BAND", help="a calibrated band, such as J, that gives zeropoints")
    add("--reference", metavar="FILE", help="a catalogue with the anchor, or 2mass to fetch it")
    add("--calibrated-bands", metavar="BANDS", help="fit the other bands against these")
    dust: dict[str, Any] = {"type": _number_or_name, "metavar": "EBV"}
    add("--deredden", help="remove each object's E(B-V) first: a column, a number or sfd", **dust)
    add("--redden", help="put this E(B-V) back, for top-of-atmosphere photometry", **dust)
    add("--anchor-ebv", help="remove the anchor's own extinction for this E(B-V)", **dust)
    add("--group-by", metavar="COLUMN", help="one fit for each value of a column")
    add("--per-chip", dest="group_by", action="store_const", const="chip", help="one fit per chip")


def build_parser() -> argparse.ArgumentParser:
    """Build the parser of ``slr`` and its commands."""
    parser = argparse.ArgumentParser(
        prog="slr",
        description="Stellar Locus Regression: calibrated, dereddened colours with no standards.",
        epilog=_EXIT_CODES,
    )
    parser.add_argument("--version", action="version", version=f"slr_astropy {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary, epilog=_EXIT_CODES)

    inputs = "images or catalogues of one field; write BAND=FILE to give a file's band"
    calibrate = command("calibrate", "calibrate images or catalogues of one field")
    calibrate.add_argument("inputs", nargs="+", metavar="INPUT", help=inputs)
    _output(calibrate, "the catalogue to write: .fits, .ecsv, .vot, .parquet, .csv or .ctab")
    calibrate.add_argument("--apply", metavar="FILE", help="reuse this catalogue's calibration")
    calibrate.add_argument("--config", metavar="FILE", help="the IDL program's configuration")
    _input_options(calibrate)
    _fit_options(calibrate)

    demo = command("demo", "simulate images, calibrate them, and compare with the truth")
    demo.add_argument("-o", "--output", metavar="FOLDER", help="by default a new slr_demo folder")
    demo.add_argument("--overwrite", action="store_true", help="replace existing outputs")
    demo.add_argument("--seed", type=int, default=0, help="seeds the simulation")

    terms = command("color-terms", "measure colour terms on standard stars")
    terms.add_argument("inputs", nargs="*", metavar="INPUT", help=inputs)
    terms.add_argument("--field", nargs="+", action="append", metavar="INPUT", help="another field")
    terms.add_argument(
        "--standards",
        action="append",
        required=True,
        metavar="FILE",
        help="for all fields, or once for each",
    )
    _output(terms, "the JSON file to write")
    terms.add_argument(
        "--color", action="append", type=_pair(str), metavar="BAND=COLOR", help="as r=g-r"
    )
    terms.add_argument("--pivot", type=number_or_by_band, help="as 0.5 or g=0.8,r=0.3")
    terms.add_argument(
        "--airmass", action="append", type=number_or_by_band, help="once for each field"
    )
    terms.add_argument(
        "--airmass-terms",
        action=argparse.BooleanOptionalAction,
        help="by default if airmasses differ",
    )
    terms.add_argument("--per-chip", action="store_true", help="also fit each chip's own terms")
    _input_options(terms)

    redshift = command("redshift", "find a galaxy cluster's redshift")
    redshift.add_argument(
        "inputs", nargs="+", metavar="INPUT", help=f"a calibrated catalogue, or {inputs}"
    )
    redshift.add_argument(
        "--center", nargs=2, required=True, metavar=("RA", "DEC"), help="in degrees"
    )
    redshift.add_argument("--cluster-radius", type=float, default=3.0, help="in arcmin (3)")
    redshift.add_argument("--relation", metavar="FILE", help="a saved red sequence")
    redshift.add_argument(
        "--estimate", choices=("likelihood", "high2009"), default="likelihood", help="which is z"
    )
    redshift.add_argument(
        "--calibrated", action="store_true", help="the magnitudes are dereddened already"
    )
    _output(redshift, "write the catalogue, with each galaxy's membership", required=False)
    _input_options(redshift)
    _fit_options(redshift)

    watch = command("watch", "calibrate each field as its images arrive")
    watch.add_argument("folder", metavar="FOLDER", help="where flat-fielded images arrive")
    watch.add_argument("-o", "--output", metavar="FOLDER", help="by default FOLDER/slr")
    watch.add_argument("--interval", type=float, default=2.0, help="seconds between looks (2)")
    watch.add_argument("--once", action="store_true", help="look once, and stop")
    watch.add_argument(
        "--redshift", action="store_true", help="look for a cluster at each field's centre"
    )
    watch.add_argument("--center", nargs=2, metavar=("RA", "DEC"), help="look for it here instead")

    batch = command("batch", "calibrate many fields")
    batch.add_argument(
        "fields", metavar="FIELDS", help="a folder of fields, or a table of field, path and band"
    )
    survey = command("survey", "calibrate a wide catalogue in HEALPix tiles")
    survey.add_argument("inputs", nargs="+", metavar="INPUT", help="FITS or Parquet catalogues")
    survey.add_argument("--nside", type=int, default=128, help="HEALPix resolution (128)")
    survey.add_argument(
        "--output-type", choices=("fits", "parquet"), default="fits", help="of the rows"
    )
    for many in (batch, survey):
        many.add_argument(
            "-o", "--output", required=True, metavar="FOLDER", help="give it again to resume"
        )
        many.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
        many.add_argument("-q", "--quiet", action="store_true", help="print problems only")
    for each in (watch, batch, survey):
        _input_options(each)
        _fit_options(each)

    loci = command("loci", "list the built-in loci")
    loci.add_argument("names", nargs="*", metavar="LOCUS", help="only these")
    loci.add_argument("--plot", metavar="FILE", help="write a figure of them")
    loci.add_argument("--overwrite", action="store_true", help="replace an existing figure")
    return parser
