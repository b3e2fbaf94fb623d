"""Stellar Locus Regression: photometric calibration with no standard stars."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Names load on first use, so that `slr --help` does not wait for astropy.
_EXPORTS = {
    "catalog.matching": ["match_bands"],
    "catalog.reading": ["read_catalog"],
    "catalog.writing": ["write_catalog"],
    "clusters.redshift": ["ClusterRedshift", "cluster_redshift"],
    "clusters.relation": ["RedSequence"],
    "errors": [
        "FitCaution",
        "InputError",
        "SLRError",
        "SLRWarning",
        "TooFewStarsError",
        "UnreliableFitWarning",
    ],
    "imaging.extraction": ["extract_sources"],
    "imaging.flags": ["SourceFlag", "decode_flags"],
    "locus.core": ["StellarLocus"],
    "pipeline": ["calibrate_catalog", "calibrate_images"],
    "regression.calibration": ["Calibration"],
    "regression.fitter": ["StellarLocusRegression"],
    "regression.idl": ["read_idl_config"],
    "regression.result": ["SLRResult"],
    "survey.batch": ["calibrate_batch"],
    "survey.watch": ["Watcher"],
    "survey.wide": ["calibrate_survey"],
    "transform.fitting": ["fit_color_terms"],
    "transform.terms": ["ColorTerms"],
    "transform.model": ["ColorTransform"],
}
_MODULE_OF = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = sorted(_MODULE_OF)


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
