"""Measure the weak spots that docs/reference/methods.md lists: `python -m tools.paper.weak_spots`."""

from __future__ import annotations

from typing import Any, Callable, Iterator, Sequence

import numpy as np
from scipy import fft

from .common import corrected, frequency, gaussian_transfer, noise, random_field, table

_SIDE = 1024
_BEAM = 4.0
_Y, _X = np.indices((_SIDE, _SIDE))
_MIDDLE = np.maximum(abs(_Y - _SIDE // 2), abs(_X - _SIDE // 2)) < _SIDE // 4


def _noises(count: int, length: float = _BEAM, side: int = _SIDE) -> Iterator[np.ndarray]:
    rng = np.random.default_rng(6)
    return (noise(rng, side, length) for _ in range(count))


def _radius(side: int = _SIDE) -> np.ndarray:
    """1 at the middle of each edge."""
    return np.hypot(*(np.indices((side, side)) - side / 2)) / (side / 2)


def _turbulent(side: int = _SIDE) -> np.ndarray:
    """Of unit rms length: a power law with an outer scale of 40 beams, seen with the beam."""
    power = (frequency(side) ** 2 + (40 * _BEAM) ** -2) ** -1.35 * gaussian_transfer(side, _BEAM) ** 2
    return random_field(np.random.default_rng(7), power) / np.sqrt(2)


def _bias(sky: np.ndarray, scored: np.ndarray, method: str) -> float:
    """Each filter on the noise that it is meant for. Noise along the true direction only adds scatter."""
    errors = (
        corrected(sky + drawn, method).intensity - abs(sky) - (drawn * np.exp(-1j * np.angle(sky))).real
        for drawn in _noises(4, _BEAM if method == "adaptive" else 0)
    )
    return float(np.mean([error[scored].mean() for error in errors]))


def _show(title: str, values: Sequence[Any], rows: dict[str, Callable[[Any], str]]) -> None:
    print(table([title, *map(str, values)], [[name, *map(cell, values)] for name, cell in rows.items()]))


def _show_filters(title: str, values: Sequence[float], cell: Callable[[float, str], str]) -> None:
    _show(title, values, {"adaptive": lambda v: cell(v, "adaptive"), "mmf": lambda v: cell(v, "mmf")})


def _point(peak: float, method: str) -> str:
    spikes = _MIDDLE & (_Y % 40 == 0) & (_X % 40 == 0)
    phases = np.exp(2j * np.pi * np.random.default_rng(8).random(spikes.shape))
    sky = fft.ifft2(fft.fft2(spikes * phases) * gaussian_transfer(_SIDE, _BEAM))
    return f"{_bias(peak * sky / abs(sky).max(), spikes, method):+.2f}"


def _patch(beams: float, method: str) -> str:
    inside = np.maximum((_Y + 100) % 170, (_X + 100) % 170) < beams * _BEAM
    return f"{1 + _bias(inside + 0j, inside, method):.2f}"


def _winding(beams: float, method: str) -> str:
    return f"{_bias(_MIDDLE * np.exp(1j * np.pi * _X / (beams * _BEAM)), _MIDDLE, method):+.2f}"


def _turbulence(snr: float, method: str) -> str:
    return f"{_bias(snr * _MIDDLE * _turbulent(), _MIDDLE, method):+.2f}"


def _halo(peak: float, method: str) -> str:
    """Its FWHM is a third of the map, and the sum reaches one FWHM from its centre."""
    sky, scored = peak * np.exp2(-9 * _radius() ** 2), _radius() < 2 / 3
    return f"{1 + _bias(sky + 0j, scored, method) / sky[scored].mean():.2f}"


def _bright(beam: float, method: str) -> str:
    """The angle changes at random from beam to beam, at S/N 100."""
    sky = _MIDDLE * random_field(np.random.default_rng(9), gaussian_transfer(_SIDE, beam) ** 2) * 100 / 2**0.5
    return f"{1 + _bias(sky, _MIDDLE, method) / abs(sky[_MIDDLE]).mean():.3f}"


def _blank(sigma: float = 1.0, length: float = _BEAM) -> str:
    results = (corrected(z, "adaptive", sigma=sigma, noisecorrelation=length) for z in _noises(2))
    return f"{np.mean([result.intensity.mean() for result in results]):+.2f}"


def _kept(sky: np.ndarray, **options: float) -> str:
    results = [corrected(sky + drawn, "auto", **options) for drawn in _noises(4, side=len(sky))]
    kept = np.mean([result.intensity.sum() for result in results]) / abs(sky).sum()
    return f"{'/'.join(sorted({result.method for result in results}))} {kept:.2f}"


def _covering(percent: float) -> str:
    return _kept(3.0 * (_radius(512) <= np.percentile(_radius(512), percent)))


def _varying(side: int, shape: Callable[[np.ndarray], np.ndarray], told: str = "") -> str:
    """Blank sky at the centre and at the edge, in the local σ."""
    r = _radius(side)
    level = np.where(r <= 1, shape(r), np.nan)
    options = {"": {}, "pb": {"pb": 1 / level}, "sigma": {"sigma": np.nanmedian(level)}}[told]
    count = 8 * _SIDE // side
    mean = sum(corrected(z * level, "auto", **options).intensity for z in _noises(count, side=side)) / count
    return f"{(mean / level)[r < 0.15].mean():+.2f}, {(mean / level)[(r > 0.9) & (r <= 1)].mean():+.2f}"


def _primary_beam(r: np.ndarray) -> np.ndarray:
    return 5 ** (r**2)


def main() -> None:
    _show_filters("bias at the peak of an unresolved source of S/N", (1, 2, 3, 4, 10), _point)
    _show_filters("flux kept of a patch at S/N 1, this many beams wide", (2, 4, 8, 16), _patch)
    _show_filters("bias at S/N 1 where the angle turns 90 degrees in this many beams", (1, 2, 4, 8), _winding)
    _show_filters("bias on a turbulent sky of rms S/N", (1, 3), _turbulence)
    _show_filters("flux kept of a wide halo of peak S/N", (0.5, 1, 2), _halo)
    _show_filters("flux kept of a bright field that changes with each beam, of FWHM", (3, 4, 6, 10), _bright)
    _show(
        "blank sky under adaptive, given this multiple of the true",
        (0.9, 1, 1.1),
        {"sigma": lambda k: _blank(sigma=k), "noisecorrelation": lambda k: _blank(length=k * _BEAM)},
    )
    _show(
        "blank sky at the centre and edge, noise rising fivefold, map side",
        (128, 256, 1024),
        {
            "primary beam, given": lambda side: _varying(side, _primary_beam, "pb"),
            "primary beam, not given": lambda side: _varying(side, _primary_beam),
            "primary beam, one sigma given": lambda side: _varying(side, _primary_beam, "sigma"),
            "cusp, not given": lambda side: _varying(side, lambda r: 1 + 4 * r),
        },
    )
    _show("uniform S/N 3 on this percentage of the map", (50, 60, 70, 80, 90), {"auto, flux kept": _covering})
    _show(
        "a turbulent sky that fills the map, of rms S/N",
        (0.5, 1, 2, 3, 10),
        {
            "auto, flux kept": lambda snr: _kept(snr * _turbulent(512)),
            "with the noise given": lambda snr: _kept(snr * _turbulent(512), sigma=1, noisecorrelation=_BEAM),
        },
    )
    _show(
        "a sky as fine as the noise that fills the map, of rms S/N",
        (1, 3, 10),
        {"auto, flux kept": lambda snr: _kept(snr / 2**0.5 * noise(np.random.default_rng(10), 512, _BEAM))},
    )
    blank = corrected(next(_noises(1)), "adaptive").intensity
    low, high = np.percentile(blank, (0.135, 99.865))
    print(f"Blank sky under adaptive: rms {blank.std():.2f}; 99.73% lies from {low:+.1f} to {high:+.1f}")


if __name__ == "__main__":
    main()
