"""Simulated images for the recipes of the guide, and for figures.py.

Run it in an empty folder, with `casa -c recipe_data.py` or `python recipe_data.py`.
"""

from pathlib import Path

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from scipy.ndimage import gaussian_filter

RANDOM = np.random.default_rng(1)
LIGHT = 299_792.458  # km/s
BEAM = 4  # pixels
CENTRE = SkyCoord(202.5, 47.2, unit="deg", frame="fk5")
INCLINATION, POSITION_ANGLE, PITCH = 45, 110, 20  # degrees, of the galaxy
RM, RM_AMPLITUDE = 15, 110  # rad/m², of the foreground and of the galaxy's field
QUASAR_RM, RM_DISPERSION = 45, 11  # rad/m²
SLOPE = 0.6  # of the protostar's fraction against its intensity
DEPOLARISATION = 0.4  # the lobe's fraction at 1.4 GHz over that at 6 GHz
CO = 230.538e9  # Hz
TURBULENCE = 8  # degrees: the dispersion of the angles in the core
CLOUD_FRACTION = 0.06
# Each disk's FWHM in beams, and its peak in Stokes I in σ. They are polarised by 2%, along their rings.
DISKS = [(2, 20), (2, 500), (3, 60), (3, 250), (4, 120), (5, 400), (6, 30), (6, 150)]


def write_radio(name, i, polarised, noise, cell, beam=BEAM, white=False, **cards):
    """Write (channel, y, x) in Jy/beam as I, Q and U. The noise has the shape of the beam, or is white."""
    width = 0 if white else beam / np.sqrt(8 * np.log(2))
    draws = gaussian_filter(RANDOM.standard_normal((3, *i.shape)), (0, 0, width, width), mode="wrap")
    data = np.array([i, polarised.real, polarised.imag]) + noise * draws / draws.std()
    header = fits.Header(
        {"BUNIT": "Jy/beam", "BMAJ": beam * cell / 3600, "BMIN": beam * cell / 3600, "BPA": 0}
    )
    middle = i.shape[-1] // 2 + 1
    header.update(CTYPE1="RA---SIN", CRVAL1=CENTRE.ra.deg, CDELT1=-cell / 3600, CRPIX1=middle)
    header.update(CTYPE2="DEC--SIN", CRVAL2=CENTRE.dec.deg, CDELT2=cell / 3600, CRPIX2=middle)
    header.update(CTYPE3="FREQ", CRPIX3=1, CTYPE4="STOKES", CRVAL4=1, CDELT4=1, CRPIX4=1)
    header.update(RADESYS="FK5", EQUINOX=2000.0, SPECSYS="LSRK", **cards)
    fits.writeto(name, data.astype("f4"), header)


def offsets(side, cell):
    """East and north of each pixel, in arcsec."""
    y, x = (np.indices((side, side)) - side // 2) * cell
    return -x, y


def in_disk(east, north):
    """The radius and azimuth in the galaxy's plane, and a pattern from 0 to 1 that follows its two arms."""
    turned = (north + 1j * east) * np.exp(-1j * np.radians(POSITION_ANGLE))
    place = turned.real + 1j * turned.imag / np.cos(np.radians(INCLINATION))
    radius, azimuth = np.abs(place) + 0.1, np.angle(place)
    return radius, azimuth, np.cos(azimuth - np.log(radius / 30) / np.tan(np.radians(PITCH))) ** 2


def make_galaxy():
    """At 2 to 4 GHz. Its field follows the arms, and rotates what it emits."""
    frequencies = np.linspace(2e9, 4e9, 24)[:, None, None]
    lambda2 = (1e3 * LIGHT / frequencies) ** 2
    radius, azimuth, arms = in_disk(*offsets(96, 3))
    i = 4e-3 * np.exp(-radius / 45 - (radius / 95) ** 6) * (0.6 + 0.4 * arms) * (frequencies / 3e9) ** -0.8
    along = azimuth + np.radians(90 - PITCH)
    field = np.arctan2(np.sin(along) * np.cos(np.radians(INCLINATION)), np.cos(along))
    rm = RM + RM_AMPLITUDE * np.exp(-radius / 70) * np.sin(along)
    angle = field + np.radians(POSITION_ANGLE + 90) + rm * lambda2
    fraction = 0.25 * (1 - np.exp(-((radius / 30) ** 2)))
    axis = {"CRVAL3": 2e9, "CDELT3": 2e9 / 23, "OBJECT": "Simulated spiral"}
    write_radio("spiral.fits", i, fraction * i * np.exp(2j * angle), 2e-5, 3, **axis)


def make_optical():
    """The galaxy among stars, on finer pixels that are turned by 25°."""
    wcs, sin, cos = WCS(naxis=2), np.sin(np.radians(25)), np.cos(np.radians(25))
    wcs.wcs.ctype, wcs.wcs.crval, wcs.wcs.crpix = ["RA---TAN", "DEC--TAN"], [202.503, 47.198], [300, 300]
    wcs.wcs.cd = np.array([[-cos, sin], [sin, cos]]) * 0.7 / 3600
    east, north = CENTRE.spherical_offsets_to(wcs.pixel_to_world(*np.indices((600, 600))[::-1]).fk5)
    radius, _, arms = in_disk(east.arcsec, north.arcsec)
    clumps = np.exp(3 * gaussian_filter(RANDOM.standard_normal(radius.shape), 2))
    light = 900 * np.exp(-radius / 5) + 260 * np.exp(-radius / 35 - (radius / 95) ** 6) * (
        0.2 + arms**3 * clumps
    )
    light[tuple(RANDOM.integers(0, 600, (2, 150)))] += 300 * RANDOM.pareto(1.0, 150)
    header = wcs.to_header()
    header["BUNIT"] = "count"
    fits.writeto("optical.fits", RANDOM.normal(200 + gaussian_filter(light, 1.2), 2).astype("f4"), header)


def make_quasar():
    """A point at 1 to 2 GHz, polarised by 8% behind a turbulent Faraday screen."""
    frequencies = np.linspace(1e9, 2e9, 40)[:, None, None]
    lambda2 = (1e3 * LIGHT / frequencies) ** 2
    i = 0.02 * np.exp2(-4 * (np.hypot(*offsets(64, 1)) / BEAM) ** 2) * (frequencies / 1.4e9) ** -0.7
    share = 0.08 * np.exp(-2 * RM_DISPERSION**2 * lambda2**2 + 2j * (np.radians(20) + QUASAR_RM * lambda2))
    write_radio("quasar.fits", i, share * i, 6e-5, 3, CRVAL3=1e9, CDELT3=1e9 / 39)
    Path("sources.csv").write_text(f"name,ra,dec\nSimulated quasar,{CENTRE.ra.deg},{CENTRE.dec.deg}\n")


def make_protostar():
    """Its dust, whose fraction falls inward, and the CO line of its outflow."""
    east, north = offsets(96, 0.1)
    i = 0.05 * (1 + (east**2 + (1.3 * north) ** 2) / 0.5**2)[None] ** -1.4
    i *= np.exp(-((np.hypot(east, north) / 3) ** 6))
    angle = np.radians(30) + 0.5 * np.tanh(east * north / 3)
    polarised = 0.01 * (i / i.max()) ** -SLOPE * i * np.exp(2j * angle)
    write_radio("dust.fits", i, polarised, 2e-5, 0.1, CRVAL3=233e9, CDELT3=2e9, OBJECT="Simulated protostar")

    velocities = np.arange(-4, 5)[:, None, None]  # km/s from that of the star, which is 6
    along, across = 0.5 * east + 0.87 * north, 0.87 * east - 0.5 * north
    width = 0.45 + 0.2 * np.abs(along)
    i = 0.4 * np.exp(
        -(((along - 0.55 * velocities) / 0.8) ** 2) - (across / width) ** 2 - (velocities / 4) ** 2
    )
    axis = {
        "CRVAL3": CO * (1 - 2 / LIGHT),
        "CDELT3": -CO / LIGHT,
        "RESTFRQ": CO,
        "OBJECT": "Simulated outflow",
    }
    write_radio("line.fits", i, 0.04 * i * np.exp(2j * (np.radians(30) + 0.4 * across)), 5e-4, 0.1, **axis)


def blob(side, fwhm):
    """A Gaussian of peak 1 in the middle of a map, as (1, y, x)."""
    return np.exp2(-4 * (np.hypot(*offsets(side, 1)) / fwhm) ** 2)[None]


def make_single_dish():
    """A galaxy polarised by 15%, on a tilted base level with scanning stripes."""
    east, north = offsets(160, 1)
    i, angle = 0.03 * blob(160, 30), np.arctan2(east, north) + 1
    base = 1e-3 * (east / 160 + 0.4 * RANDOM.standard_normal((160, 2)).view(complex))
    polarised = 0.15 * i * np.exp(2j * angle) + base
    write_radio("dish.fits", i, polarised, 1e-3, 20, white=True, CRVAL3=4.85e9, CDELT3=1e7)


def make_survey():
    """Sixteen points at 1 to 2 GHz, from unpolarised to bright. Their list also has the true RMs."""
    lambda2 = (1e3 * LIGHT / np.linspace(1e9, 2e9, 32)[:, None, None]) ** 2
    i, polarised, rows = np.zeros((32, 128, 128)), np.zeros((32, 128, 128), complex), ["name,x,y,true_rm"]
    for number, (x, y) in enumerate(16 + 32 * np.indices((4, 4)).reshape(2, -1).T):
        point, rm = 5e-3 * np.roll(blob(128, BEAM), (y - 64, x - 64), (1, 2)), RANDOM.uniform(-150, 150)
        i += point
        polarised += 0.004 * number * point * np.exp(2j * (number + rm * lambda2))
        rows.append(f"S{number},{x},{y},{rm:.1f}")
    write_radio("survey.fits", i, polarised, 1e-4, 2, CRVAL3=1e9, CDELT3=1e9 / 31)
    Path("survey.csv").write_text("\n".join(rows) + "\n")


def make_halo():
    """A cluster's halo, with no polarisation at all."""
    i = 4e-4 * blob(192, 50)
    write_radio("halo.fits", i, 0j * i, 1e-5, 4, CRVAL3=1.4e9, CDELT3=1e7)


def make_lobe():
    """A round lobe at two frequencies, each with its own beam."""
    for frequency, beam, fraction in ((1.4, 6, 0.3 * DEPOLARISATION), (6, 3, 0.3)):
        width = np.hypot(20, beam)
        i = 0.1 / frequency * (beam / width) ** 2 * blob(128, width)
        axis = {"CRVAL3": 1e9 * frequency, "CDELT3": 1e7}
        write_radio(f"lobe_{frequency}GHz.fits", i, fraction * i * np.exp(1j), 1e-5, 1, beam, **axis)


def make_two_bands():
    """The galaxy at 4.85 and 8.35 GHz, each with its own pixels and beam."""
    for frequency, cell, side, beam, kept in ((4.85, 3, 112, 4, 0.7), (8.35, 2, 160, 3.5, 1)):
        radius, azimuth, arms = in_disk(*offsets(side, cell))
        i = np.exp(-radius / 45 - (radius / 95) ** 6) * (0.6 + 0.4 * arms) * frequency**-0.8
        along = azimuth + np.radians(90 - PITCH)
        field = np.arctan2(np.sin(along) * np.cos(np.radians(INCLINATION)), np.cos(along))
        rm = RM + 2 * RM_AMPLITUDE * np.exp(-radius / 70) * np.sin(along)
        angle = field + np.radians(POSITION_ANGLE + 90) + rm * (1e-6 * LIGHT / frequency) ** 2
        share = 0.25 * kept * (1 - np.exp(-((radius / 30) ** 2))) * np.exp(2j * angle)
        i, polarised = (1e-4 * (beam * cell) ** 2 * seen(each, beam) for each in (i, share * i))
        axis = {"CRVAL3": 1e9 * frequency, "CDELT3": 2e8, "OBJECT": "Simulated spiral"}
        write_radio(f"spiral_{frequency}GHz.fits", i, polarised, 6e-6, cell, beam, **axis)


def seen(sky, beam):
    """A map as (1, y, x), smoothed by a beam of this FWHM in pixels."""
    return gaussian_filter(sky, beam / np.sqrt(8 * np.log(2)))[None]


def make_disks():
    """Each in an image of its own, and their catalogue."""
    east, north = offsets(112, 1)
    rows = ["name,ra,dec"]
    for number, (beams, peak) in enumerate(DISKS, 1):
        i, ra = 3e-5 * peak * blob(112, beams * BEAM), 60.0 + number
        polarised = -0.02 * i * np.exp(2j * np.arctan2(east, north)) * (np.hypot(east, north) > 0)
        write_radio(f"disk{number}.fits", i, polarised, 3e-5, 0.03, CRVAL1=ra, CRVAL3=233e9, CDELT3=8e9)
        rows.append(f"Disk {number},{ra},{CENTRE.dec.deg}")
    Path("disks.csv").write_text("\n".join(rows) + "\n")


def make_core():
    """An hourglass with eddies of one beam, whose fraction falls inward."""
    east, north = offsets(128, 0.1)
    i = (
        0.05
        * (1 + (east**2 + north**2) / 1.2**2)[None] ** -1.4
        * np.exp(-((np.hypot(east, north) / 4.6) ** 12))
    )
    eddies = seen(RANDOM.standard_normal(east.shape), BEAM / np.sqrt(2))
    angle = np.radians(30 + TURBULENCE * eddies / eddies.std()) + 0.4 * np.tanh(east * north / 8)
    polarised = 0.01 * i.max() * (i / i.max()) ** (1 - SLOPE) * np.exp(2j * angle)
    write_radio("core.fits", i, polarised, 1.5e-5, 0.1, CRVAL3=233e9, CDELT3=2e9, OBJECT="Simulated core")


def make_cloud():
    """A filament as POL-2 sees it: pixels of 4 arcsec with independent noise, in a beam of 14."""
    east, north = offsets(144, 4)
    i = 0.12 * np.exp(-(((east + 0.4 * north) / 70) ** 2) - (north / 150) ** 4)[None]
    polarised = CLOUD_FRACTION * i * np.exp(2j * (north / 400 - 0.3))
    axis = {"CRVAL3": 353e9, "CDELT3": 3e10, "OBJECT": "Simulated filament"}
    write_radio("pol2.fits", i, polarised, 3e-3, 4, 3.5, white=True, **axis)


make_galaxy()
make_optical()
make_quasar()
make_protostar()
make_single_dish()
make_survey()
make_halo()
make_lobe()
make_two_bands()
make_disks()
make_core()
make_cloud()
