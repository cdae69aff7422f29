"""Measure what the methods note says of the guide and the angle, and draw the README's picture.

Run `python -m tools.paper.guide [PICTURE]`.
"""

from __future__ import annotations

import sys
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import ListedColormap
from scipy import fft, stats

from .common import (
    corrected,
    frequency,
    gaussian_transfer,
    new_figure,
    noise,
    random_field,
    save_figure,
    table,
)

_SIDE = 1024
_BEAM = 4.0
_KNOWN = {"sigma": 1.0, "noisecorrelation": _BEAM}


def _seen(sky: np.ndarray) -> np.ndarray:
    return fft.ifft2(fft.fft2(sky) * gaussian_transfer(len(sky), _BEAM))


def _turbulent(rng: np.random.Generator, side: int) -> np.ndarray:
    power = (frequency(side) ** 2 + (40 * _BEAM) ** -2) ** -1.35 * gaussian_transfer(side, _BEAM) ** 2
    return random_field(rng, power)


def _blank_sky(rng: np.random.Generator) -> str:
    z, i = noise(rng, _SIDE, _BEAM), noise(rng, _SIDE, _BEAM).real
    rows = []
    for name, guide in (("without I", {}), ("guided", {"i": i})):
        found = corrected(z, "adaptive", **guide).intensity.ravel()
        wrong = ({**_KNOWN, key: 1.1 * value} for key, value in _KNOWN.items())
        shifts = (corrected(z, "adaptive", **options, **guide).intensity.mean() for options in wrong)
        figures = (found.mean(), found.std(), stats.skew(found), stats.kurtosis(found), *shifts)
        rows.append([name, *(f"{figure:+.2f}" for figure in figures)])
    return table(["blank sky", "mean", "rms", "skew", "kurtosis", "sigma 10% high", "length 10% high"], rows)


def _lone_source(rng: np.random.Generator, peak: float, draws: int = 300, side: int = 128) -> list[str]:
    """One source in a field is too little to turn the guide off."""
    sky = np.zeros((side, side))
    sky[side // 2, side // 2] = 1
    sky = peak * _seen(sky) / abs(_seen(sky)).max()
    found = []
    for _ in range(draws):
        z, i = noise(rng, side, _BEAM), noise(rng, side, _BEAM).real
        maps = (corrected(sky + z, "adaptive", i=i + k * abs(sky), **_KNOWN).intensity for k in (10, 0))
        found.append([(each - z.real)[side // 2, side // 2] for each in maps])
    return [f"{peak}", *(f"{mean:.1f}" for mean in np.mean(found, axis=0))]


def _dispersion(rng: np.random.Generator, snr: float) -> list[str]:
    """The rms of the angle, less that which noise alone gives it on a uniform sky."""
    truth = _turbulent(rng, _SIDE).real
    truth *= np.radians(7) / truth.std()
    z, i = noise(rng, _SIDE, _BEAM), 10 * snr + noise(rng, _SIDE, _BEAM).real
    row = [f"{snr}"]
    for mode in ("auto", "filtered"):
        skies = (snr * np.exp(2j * truth), snr)
        total, of_noise = (
            corrected(s + z, "adaptive", i=i, anglemode=mode, **_KNOWN).angle.var() for s in skies
        )
        row.append(f"{np.sqrt(total - of_noise):.1f}")
    return row


def _winding_source(rng: np.random.Generator, peak: float, draws: int = 20, side: int = 256) -> list[str]:
    """Its FWHM is 13 beams, and its angle turns by 90° in four."""
    y, x = np.indices((side, side)) - side / 2
    radius = np.hypot(y, x) / (13 * _BEAM)
    sky, sums = peak * np.exp2(-4 * radius**2) * np.exp(1j * np.pi * x / (4 * _BEAM)), []
    for _ in range(draws):
        z, i = noise(rng, side, _BEAM), 10 * abs(sky) + noise(rng, side, _BEAM).real
        sums += [
            corrected(sky + k * z, "adaptive", i=i, **_KNOWN).intensity[radius < 1.6].sum() for k in (1, -1)
        ]
    return [f"{peak}", f"{np.mean(sums) / abs(sky).sum():.2f}"]


def _galaxy(rng: np.random.Generator, side: int = 360) -> tuple[np.ndarray, np.ndarray]:
    """Q + iU and I of an inclined two-armed spiral, with a few background sources."""
    y, x = np.indices((side, side)) - side / 2
    major, minor = 0.87 * x + 0.5 * y, (0.87 * y - 0.5 * x) / 0.7
    radius, azimuth = np.hypot(major, minor) + 1, np.arctan2(minor, major)
    arms = np.cos(azimuth - 2.6 * np.log(radius)) ** 4
    disk = np.exp(-radius / 55 - (radius / 135) ** 6)
    field = np.exp(2j * (azimuth + 1.7)) + 0.25 * _turbulent(rng, side)
    points = np.zeros((side, side), complex)
    points[tuple(rng.integers(20, side - 20, (2, 7)))] = rng.uniform(90, 200, 7) * np.exp(
        2j * np.pi * rng.random(7)
    )
    polarised = 14 * disk * (0.12 + arms) * field * -np.expm1(-((radius / 16) ** 2)) + points
    return _seen(polarised), _seen(90 * disk * (0.6 + arms) + 10 * abs(points)).real


def _draw(rng: np.random.Generator, path: Path) -> None:
    sky, total = _galaxy(rng)
    z, i = sky + noise(rng, len(sky), _BEAM), total + noise(rng, len(sky), _BEAM).real
    maps = {"The sky": abs(sky), "√(Q² + U²)": abs(z), "polbias": corrected(z, "auto", i=i).intensity}
    figure = new_figure(10, 3.5)
    colours = ListedColormap(colormaps["RdBu_r"](np.linspace(0, 1, 35)))  # few, for a small file
    panels = figure.subplots(1, len(maps))
    for axes, (title, values) in zip(panels, maps.items()):
        shown = axes.imshow(values, origin="lower", cmap=colours, vmin=-7, vmax=7, interpolation="nearest")
        axes.set(title=f"{title}: {values.sum() / abs(sky).sum():.0%} of the flux", xticks=[], yticks=[])
    figure.colorbar(shown, ax=panels, label="Polarised intensity / σ", shrink=0.85, pad=0.015)
    save_figure(figure, path)


def main(picture: str = "") -> None:
    if picture:
        _draw(np.random.default_rng(1), Path(picture))
        return
    rng = np.random.default_rng(11)
    print(_blank_sky(rng))
    print(
        table(["lone point of S/N", "with I", "I empty"], [_lone_source(rng, peak) for peak in (4, 5, 6, 10)])
    )
    print(table(["7 degrees at S/N", "auto", "filtered"], [_dispersion(rng, snr) for snr in (5, 10, 20)]))
    print(
        table(
            ["winding source of peak S/N", "flux kept"], [_winding_source(rng, peak) for peak in (5, 10, 20)]
        )
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
