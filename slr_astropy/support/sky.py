"""Plain-array geometry on the sphere."""

import numpy as np

ARCSEC_PER_RADIAN = 180 * 3600 / np.pi
#: Unit vectors in ICRS towards the north Galactic pole, and Galactic longitudes 0 and 90 degrees.
_TOWARDS_POLE = np.array([-0.867666149, -0.198076373, 0.455983776])
_TOWARDS_CENTER = np.array([-0.0548756, -0.8734371, -0.4838350])
_TOWARDS_L90 = np.array([0.4941094, -0.4448296, 0.7469822])


def unit_vectors(sky: np.ndarray) -> np.ndarray:
    """Turn (ra, dec) in degrees into unit vectors."""
    ra, dec = np.radians(sky[..., 0]), np.radians(sky[..., 1])
    across, vectors = np.cos(dec), np.empty((*np.shape(ra), 3))
    vectors[..., 0], vectors[..., 1] = across * np.cos(ra), across * np.sin(ra)
    vectors[..., 2] = np.sin(dec)
    return vectors


def to_sky(vectors: np.ndarray) -> np.ndarray:
    """Turn vectors of any length into (ra, dec) in degrees."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    ra, dec = np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))
    return np.stack([ra, dec], axis=-1)


def field_center(sky: np.ndarray) -> np.ndarray:
    """Give a field's centre; averaging vectors is right across RA 0 and at the poles."""
    return to_sky(np.nansum(unit_vectors(sky), axis=0))


def separation(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Give the angle between positions, in degrees."""
    # Importing astropy.coordinates for angular_separation would add 0.06 s to every command.
    chord = np.linalg.norm(unit_vectors(first) - unit_vectors(second), axis=-1)
    return np.degrees(2 * np.arcsin(np.minimum(chord / 2, 1)))


def galactic_latitude(sky: np.ndarray) -> np.ndarray:
    """Give the Galactic latitude in degrees, a hundred times faster than SkyCoord."""
    return np.degrees(np.arcsin((unit_vectors(sky) @ _TOWARDS_POLE).clip(-1, 1)))


def _axes(center: np.ndarray) -> np.ndarray:
    ra, dec = center
    return unit_vectors(np.array([[ra + 90, 0], [ra, dec + 90], [ra, dec]]))


def facing_vectors(sky: np.ndarray, center: np.ndarray) -> np.ndarray:
    """Give unit vectors whose axes point east, north and towards a centre."""
    return unit_vectors(sky) @ _axes(center).T


def to_plane(sky: np.ndarray, center: np.ndarray) -> np.ndarray:
    """Project stereographically about a centre, in arcseconds east and north."""
    local = facing_vectors(sky, center)
    return 2 * ARCSEC_PER_RADIAN * local[:, :2] / np.maximum(1 + local[:, 2:], 1e-12)


def from_plane(plane: np.ndarray, center: np.ndarray) -> np.ndarray:
    """Undo `to_plane`."""
    half = plane / (2 * ARCSEC_PER_RADIAN)
    height = 1 - np.sum(half**2, axis=1, keepdims=True)
    return to_sky(np.hstack([2 * half, height]) @ _axes(center))


def galactic_longitude(sky: np.ndarray) -> np.ndarray:
    """Give the Galactic longitude in degrees."""
    vectors = unit_vectors(sky)
    return np.degrees(np.arctan2(vectors @ _TOWARDS_L90, vectors @ _TOWARDS_CENTER)) % 360
