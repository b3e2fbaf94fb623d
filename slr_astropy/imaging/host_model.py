"""The light of a galaxy around a target, fitted together with the target.

A host has a smooth part, which is elliptical about its nucleus, and structure such as arms, knots and
dust. The structure cannot be modelled, but its strength can be measured around the target. It is
fitted as random blobs of that strength, which carries it into the target's error. `hosts` says
which targets need this. Light is in units of the sky's noise, and places are pixels of a square window.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

#: The smooth part is a sum of exponential discs with these scale lengths, in FWHM. Together they
#: make any profile from a bare nucleus to de Vaucouleurs's.
_SCALE_LENGTHS = np.array([0.0, 0.2, 0.45, 1.0, 2.2, 5.0])
#: Sharp light within this many FWHM of a target's given place is the target's.
SAME_LIGHT = 0.7
#: Light is sharp if its scale length is below this, which widens a star by half.
_SHARP = 0.3
#: Under a source that is no wider than a star, light is sharp up to this scale length. A smaller disc
#: would have widened it, and takes up to a quarter of an undersampled star's light by fitting its core.
_UNRESOLVED = 0.7
#: A peak of this S/N is a source, wherever it is looked for.
_PLAIN_PEAK = 7.0
#: The blobs come in two sizes, knots and arms: this σ, and this far apart, in FWHM. At 1.45σ
#: apart they miss under 1% of the power of such structure, wherever it lies between them.
_BLOB_SIGMAS = (0.45, 1.1)
_BLOB_SPACINGS = (0.65, 1.6)
#: A knot's height, as a share of an arm's. A galaxy has more power on large scales.
_KNOT_HEIGHT = 0.3
#: No galaxy follows its ellipses to better than this share of its light.
_LEAST_STRUCTURE = 0.04
#: A host has structure if the pixels' mean χ² exceeds one by this, which is 5σ for the least window.
_PLAIN_STRUCTURE = 0.5
#: A star may be wider than the template, or drawn out along an axis or along a diagonal.
_N_STRETCHES = 3
#: A prior of this many σ leaves the sky's level to the data.
_ANY_LEVEL = 1e6


class Terms(NamedTuple):
    """Images whose multiples add to a model, and the σ of each multiple beforehand."""

    #: Shape (terms, side, side).
    images: np.ndarray
    priors: np.ndarray

    @classmethod
    def none(cls, shape: tuple[int, ...]) -> "Terms":
        """Give no terms, for images of some shape."""
        return cls(np.zeros((0, *shape)), np.zeros(0))

    @classmethod
    def joined(cls, *parts: "Terms") -> "Terms":
        """Put some terms end to end."""
        return cls(*map(np.concatenate, zip(*parts)))


class Window(NamedTuple):
    """The pixels around a target, less the sources that are modelled well enough already."""

    #: Both with shape (side, side).
    pixels: np.ndarray
    weight: np.ndarray
    #: The template, on the middle pixel.
    star: np.ndarray
    fwhm: float
    #: How the stars that are left in may differ from the template, which is no light of a host's.
    #: Each has `_N_STRETCHES` terms, and the target's come first.
    misfits: Terms


class Guess(NamedTuple):
    """Where the fit of a host starts; places are counted from the window's middle pixel."""

    nucleus: np.ndarray
    target: np.ndarray
    #: Where the target is expected, and the σ of that.
    anchor: np.ndarray
    freedom: float
    #: Whether the source at the nucleus is measurably wider than a star.
    is_resolved: bool = True


class SmoothHost(NamedTuple):
    """An elliptical galaxy that was fitted to a window."""

    light: np.ndarray
    #: How its light may still change.
    changes: Terms
    #: Where the nucleus and the target are.
    nucleus: np.ndarray
    target: np.ndarray
    chi_square: float
    #: Whether its nucleus is so near the target that the two cannot be told apart.
    is_on_target: bool = False

    @classmethod
    def none(cls, window: Window, target: np.ndarray) -> "SmoothHost":
        """Give that of a window with no nucleus near the place of its ``target``."""
        shape = window.pixels.shape
        return cls(np.zeros(shape), Terms.none(shape), np.zeros(2), target, np.inf)


class HostFit(NamedTuple):
    """What a window holds."""

    #: The multiple of each of the stars' terms.
    coefficients: np.ndarray
    #: What the host and the other stars add to the variance of the target's flux.
    variance: float
    #: The light of the host and the sky.
    host: np.ndarray
    #: The mean χ² of the pixels.
    misfit: float


def discs(window: Window, geometry: np.ndarray, scale_lengths: np.ndarray) -> np.ndarray:
    """Draw exponential discs of unit flux, as the telescope sees them; shape (discs, side, side).

    The Fourier transform of a disc with the scale length h is (1 + h² k²)^(-3/2).

    Parameters
    ----------
    window : `Window`
        Gives the PSF.
    geometry : `numpy.ndarray`
        The nucleus's x and y from the middle pixel, and the two components of the ellipticity.
    scale_lengths : `numpy.ndarray`
        In FWHM.
    """
    x, y, along_axes, along_diagonals = geometry
    side = len(window.star)
    # The light that runs off one edge comes back at the other, so the transform has room to spare.
    size = 16 * (side // 8 + 1)
    ky = 2 * np.pi * np.fft.fftfreq(size)[:, None]
    kx = 2 * np.pi * np.fft.rfftfreq(size)
    stretch = np.sqrt(1 + along_axes**2 + along_diagonals**2)
    squared = (stretch + along_axes) * kx**2 + (stretch - along_axes) * ky**2
    squared += 2 * along_diagonals * kx * ky
    base = 1 + (window.fwhm * scale_lengths[:, None, None]) ** 2 * squared
    moved = np.fft.rfft2(window.star, (size, size)) * np.exp(-1j * kx * x) * np.exp(-1j * ky * y)
    return np.fft.irfft2(moved / (base * np.sqrt(base)))[:, :side, :side]


def sharpest_peak(window: Window, near: np.ndarray) -> np.ndarray | None:
    """Give the place of a plain, star-like peak within `SAME_LIGHT` of a place, if there is one."""
    from scipy import ndimage

    # A star less a wider blur of itself does not feel a level or a slope.
    kernel = window.star - ndimage.gaussian_filter(window.star, window.fwhm / 2)
    height = np.fft.irfft2(
        np.fft.rfft2(window.pixels) * np.conj(np.fft.rfft2(np.fft.ifftshift(kernel))), kernel.shape
    )
    noise = np.sqrt(np.sum(kernel**2) / (np.median(window.weight) + 1e-30))
    is_peak = (height == ndimage.maximum_filter(height, 3)) & (height > _PLAIN_PEAK * noise)
    y, x = np.nonzero(is_peak)
    places = np.column_stack([x, y]) - len(height) // 2
    is_near = np.linalg.norm(places - near, axis=1) < SAME_LIGHT * window.fwhm + 0.5
    if not is_near.any():
        return None
    return places[is_near][np.argmax(height[y, x][is_near])].astype(float)


def best_smooth_host(window: Window, neighbours: np.ndarray, guesses: list[Guess]) -> SmoothHost:
    """Try `fit_smooth_host` from several guesses, and give the best fit.

    A host's knots would draw the target from its place, if only the noise limited the fit. So what
    a first fit leaves counts as noise in a second, which pixels share over about a square FWHM.
    """

    def best(window: Window) -> SmoothHost:
        hosts = [fit_smooth_host(window, neighbours, guess) for guess in guesses]
        return min(hosts, key=lambda host: host.chi_square)

    first = best(window)
    excess = first.chi_square / window.pixels.size - 1
    if excess < _PLAIN_STRUCTURE:
        return first
    return best(window._replace(weight=window.weight / (1 + excess * window.fwhm**2)))


def fit_smooth_host(window: Window, neighbours: np.ndarray, guess: Guess) -> SmoothHost:
    """Fit an elliptical galaxy together with a target, and the fluxes of some ``neighbours``' images."""
    host = _fit_discs(window, neighbours, guess, _SCALE_LENGTHS)
    if np.hypot(*(host.nucleus - host.target)) > SAME_LIGHT * window.fwhm:
        return host
    # Sharp light at the target's own place is taken for the target's.
    sharpest = _SHARP if guess.is_resolved else _UNRESOLVED
    scale_lengths = _SCALE_LENGTHS[sharpest < _SCALE_LENGTHS]
    host = _fit_discs(window, neighbours, guess, scale_lengths)
    is_on_target = np.hypot(*(host.nucleus - host.target)) < SAME_LIGHT * window.fwhm
    return host._replace(is_on_target=bool(is_on_target))


def _discounting(window: Window) -> Callable[[np.ndarray], np.ndarray]:
    """Give a function that weighs images, and discounts what the sky's level or a misfit could mimic.

    Those have either sign, and so count as noise. If such a pattern has the size s in units of the
    pixels' noise, the noise along it is √(1 + s²), and the images are divided by that along it.
    """
    root = np.sqrt(window.weight).ravel()
    level = Terms(np.ones((1, *window.pixels.shape)), np.array([_ANY_LEVEL]))
    patterns = Terms.joined(level, window.misfits)
    scaled = patterns.priors[:, None] * patterns.images.reshape(len(patterns.priors), -1)
    _, sizes, directions = np.linalg.svd(scaled * root, full_matrices=False)
    taken = 1 - 1 / np.hypot(1, sizes)

    def in_sigma(images: np.ndarray) -> np.ndarray:
        weighted = images.reshape(len(images), -1) * root
        return weighted - (taken * (weighted @ directions.T)) @ directions

    return in_sigma


def _fit_discs(
    window: Window, neighbours: np.ndarray, guess: Guess, scale_lengths: np.ndarray
) -> SmoothHost:
    """Search for the galaxy's geometry and the target's place, with the best fluxes at each trial."""
    from scipy.optimize import least_squares, nnls

    in_sigma = _discounting(window)
    seen = in_sigma(window.pixels[None])[0]
    # The search counts in these units, each about how far a galaxy may be from the first guess.
    first = np.append(guess.nucleus, [0, 0])
    units = np.array([window.fwhm / 2, window.fwhm / 2, 0.7, 0.7])

    def fitted(steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the best flux of each disc, and the pulls of the pixels and of the steps."""
        of_galaxy, of_target = np.split(steps, [len(units)])
        place = guess.anchor + guess.freedom * of_target
        # A star is a disc of no size.
        target = discs(window, np.append(place, [0, 0]), np.zeros(1))
        galaxy = discs(window, first + units * of_galaxy, scale_lengths)
        design = in_sigma(np.concatenate([galaxy, target, neighbours])).T
        norms = np.linalg.norm(design, axis=0) + 1e-30
        flux = nnls(design / norms, seen, maxiter=1000)[0] / norms
        return flux[: len(scale_lengths)], np.append(seen - design @ flux, steps)

    start = np.append(np.zeros(len(units)), (guess.target - guess.anchor) / guess.freedom)
    best = least_squares(lambda steps: fitted(steps)[1], start, ftol=1e-3, max_nfev=12).x
    flux, pulls = fitted(best)
    of_galaxy, of_target = np.split(best, [len(units)])
    geometry = first + units * of_galaxy
    place = guess.anchor + guess.freedom * of_target
    images = discs(window, geometry, scale_lengths)
    light = np.tensordot(flux, images, 1)

    slopes = []
    for nudge in 0.01 * np.diag(units):
        nudged = np.tensordot(flux, discs(window, geometry + nudge, scale_lengths), 1)
        slopes.append((nudged - light) / 0.01)
    # Each disc may change by all that the galaxy has at its peak, which leaves it to the data.
    priors = light.max() / images.max(axis=(1, 2)) + 1e-9
    changes = Terms.joined(Terms(images, priors), Terms(np.array(slopes), np.ones(4)))
    return SmoothHost(light, changes, geometry[:2], place, float(pulls @ pulls))


def blobs(window: Window, strength: np.ndarray) -> np.ndarray:
    """Cover a window with Gaussians whose heights follow a map of ``strength``."""
    side = len(strength)
    layers = []
    for sigma, spacing, height in zip(_BLOB_SIGMAS, _BLOB_SPACINGS, (_KNOT_HEIGHT, 1.0)):
        count = side // 2 // (spacing * window.fwhm)
        centers = side // 2 + spacing * window.fwhm * np.arange(-count, count + 1)
        falls = np.exp(-0.5 * ((np.arange(side) - centers[:, None]) / (sigma * window.fwhm)) ** 2)
        images = falls[:, None, :, None] * falls[:, None]
        layers.append(height * images.reshape(-1, side, side))
    return np.concatenate(layers) * strength


def fit_with_structure(window: Window, stars: Terms, smooth: SmoothHost) -> HostFit:
    """Fit the stars, the host's smooth part and its structure, at the strength that the data show.

    Parameters
    ----------
    window, stars
        The pixels, and the terms of the stars on them, of which the target's flux is the first.
    smooth : `SmoothHost`
        The galaxy, as it was fitted without any structure.
    """
    light = smooth.light
    side = len(light)
    y, x = np.mgrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j]
    largest = np.abs(window.pixels).max() + 1
    plane = Terms(np.array([x**0, x, y]), np.full(3, largest))
    known = Terms.joined(stars, window.misfits, smooth.changes, plane)
    # Structure is strongest where the galaxy is bright. With no nucleus it is the same all over.
    strength = light + np.median(light) + 1e-3
    images = np.concatenate([known.images * known.priors[:, None, None], blobs(window, strength)])
    design = images.reshape(len(images), -1)
    weighted = design * window.weight.ravel()
    normal = weighted @ design.T
    pull = weighted @ (window.pixels - light).ravel()

    n_known = len(known.priors)
    normal[:n_known, :n_known] += np.eye(n_known)
    structure = _likeliest_structure(normal, pull, n_known)
    normal[n_known:, n_known:] += np.eye(len(pull) - n_known) / structure**2

    # A fit of the target would take up this much of each term, other than those that are its own.
    target = stars.images[0].ravel() * (window.weight.ravel() > 0)
    shares = design @ target / (target @ target + 1e-30)
    n_stars = len(stars.priors)
    n_misfits = len(window.misfits.priors)
    shares[0] = 0
    shares[n_stars : n_stars + min(n_misfits, _N_STRETCHES)] = 0
    solution, covariance = np.linalg.solve(normal, np.column_stack([pull, shares])).T

    of_host = slice(n_stars + n_misfits, None)
    left = window.pixels - light - np.tensordot(solution, images, 1)
    return HostFit(
        coefficients=solution[:n_stars] * stars.priors,
        variance=float(covariance @ shares),
        host=light + np.tensordot(solution[of_host], images[of_host], 1),
        misfit=float(np.mean(window.weight * left**2)),
    )


def _likeliest_structure(normal: np.ndarray, pull: np.ndarray, n_known: int) -> float:
    """Give the σ of the blobs' heights that makes the data likeliest.

    With the first ``n_known`` terms eliminated, each eigenvector of the blobs' normal matrix, with
    the eigenvalue λ, has a pull whose variance is λ (1 + λ σ²).
    """
    known = slice(n_known)
    rest = slice(n_known, None)
    taken = np.linalg.solve(normal[known, known], normal[known, rest])
    values, vectors = np.linalg.eigh(normal[rest, rest] - normal[rest, known] @ taken)
    values = np.maximum(values, 0)
    pulls = (pull[rest] - pull[known] @ taken) @ vectors

    variances = (_LEAST_STRUCTURE * np.geomspace(1, 1e8, 81))[:, None] ** 2
    growth = 1 + values * variances
    log_likelihood = np.sum(pulls**2 * variances / growth - np.log(growth), axis=1)
    return float(np.sqrt(variances[np.argmax(log_likelihood), 0]))
