"""Seeded noise and model skies, as complex arrays Q + iU in units of the noise."""

from contextlib import ExitStack

import numpy as np
from scipy import fft

from casapolbias import debias
from casapolbias.arrays.planes import PixelBeam, Window
from casapolbias.cube.chunks import ArrayLayer, Cube
from casapolbias.cube.engine import build_engine
from casapolbias.cube.runner import Runner
from casapolbias.maps.channel import EstimatedMaps
from casapolbias.maps.choice import choose_method
from casapolbias.maps.settings import MapSettings
from casapolbias.noise.model import NoiseSpec


def _frequencies(shape):
    return fft.fftfreq(shape[0])[:, None], fft.fftfreq(shape[1])


def _gaussian_spectrum(shape, fwhm):
    ky, kx = _frequencies(shape)
    fy, fx = np.broadcast_to(fwhm, 2)
    return np.exp(-(np.pi**2) * ((fy * ky) ** 2 + (fx * kx) ** 2) / np.log(16))


def field(rng, power):
    """Unit variance in each part, with this power spectrum."""
    draws = rng.standard_normal((2, *power.shape))
    return fft.ifft2((draws[0] + 1j * draws[1]) * np.sqrt(power / power.sum()), norm="forward")


def _shape(size):
    return tuple(np.broadcast_to(size, 2))


def noise(rng, size, length=0):
    """Unit variance in each part, and a Gaussian autocorrelation of this FWHM (one, or along y and x)."""
    return field(rng, _gaussian_spectrum(_shape(size), length))


def turbulent(rng, size, beam):
    """A power-law field of unit rms length, with an outer scale of 40 beams, seen with a Gaussian beam."""
    ky, kx = _frequencies(_shape(size))
    power = (ky**2 + kx**2 + (40 * beam) ** -2.0) ** -1.35 * _gaussian_spectrum(_shape(size), beam) ** 2
    return field(rng, power) / np.sqrt(2)


def radius(size, centre=None):
    y, x = np.indices(_shape(size))
    cy, cx = centre or (len(y) // 2, y.shape[1] // 2)
    return np.hypot(y - cy, x - cx)


def blob(size, fwhm, centre=None):
    return np.exp2(-4 * (radius(size, centre) / fwhm) ** 2)


def square(size, side):
    inside = np.zeros(_shape(size), bool)
    y0, x0 = ((n - side) // 2 for n in inside.shape)
    inside[y0 : y0 + side, x0 : x0 + side] = True
    return inside


def primary_beam(size, rise=5):
    """A Gaussian that falls to 1/rise at the middle of each edge, and is blank beyond."""
    r = radius(size) / (size / 2)
    return np.where(r <= 1, rise ** -(r**2), np.nan)


def angle_difference(a, b):
    """Of two polarisation angles in degrees."""
    return (a - b + 90) % 180 - 90


def point_sources(rng, size, beam, where):
    """Unit peaks at the pixels `where`, each with its own angle, seen with a Gaussian beam."""
    spectrum = _gaussian_spectrum(_shape(size), beam)
    spikes = where * np.exp(2j * np.pi * rng.random(where.shape))
    return fft.ifft2(fft.fft2(spikes) * spectrum / spectrum.mean())


def debiased(z, method="auto", **options):
    return debias(z.real, z.imag, method, **options)


def engine_for(z, spec=None, layers=None, beam=None):
    """An engine on a plane or a cube in memory. `beam` is a FWHM in pixels."""
    arrays = {"Q": z.real, "U": z.imag, **(layers or {})}
    arrays = {
        name: np.broadcast_to(values, z.shape).reshape(-1, *z.shape[-2:]) for name, values in arrays.items()
    }
    beams = [beam and PixelBeam(beam, beam, 0)] * len(arrays["Q"])
    stacks = {name: ArrayLayer(values) for name, values in arrays.items()}
    return build_engine(Cube(stacks, Window.of(z.shape), beams, spec or NoiseSpec()), Runner())


def whole_maps(z, method="auto", spec=None, layers=None, beam=None, **settings):
    """`EstimatedMaps` of a whole plane, for the products and the layers that `debias` does not offer."""
    engine = engine_for(z, spec, layers, beam)
    plane, noise = engine.open_plane(0, ExitStack())
    return EstimatedMaps(
        plane, noise, choose_method(engine, MapSettings(method, **settings)).settings, plane.bounds
    )


def products_of(maps):
    return {name: maps.product(name) for name in maps.settings.products}
