"""The column `flag` of `polflux`, which says why a row needs care, and the warnings that explain it."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Mapping

import numpy as np

from ...arrays.planes import Window
from ...arrays.units import flux_scale
from ...casa.tools import TaskLog
from ...cube.chunks import Cube, Layer
from ...faraday.band import ROTATED_BELOW, USUAL_RM_LIMIT
from ...io.files import primary_beam_names, tclean_names
from ...io.images.layer import ConstantLayer, ImageLayer
from ...io.images.reader import Reader
from ...limits import LOWEST_FREQUENCY
from ...maps.checks import CubeChecks
from ...noise.correlation import Correlation
from ...photometry.apertures import Areas
from ...photometry.points import Extent
from ...prepare.inputs import InputCube
from ...prepare.layers import ComputedLayer
from .table import FluxTable

_MIN_BEAMS = 3.0  # a circle of this area holds 95% of a point source
_MAX_SHARE_WITHOUT_RM = 0.1  # of an aperture's pixels; fewer hardly change its fraction
_WIDE_NOISE_FACTOR = 1.2  # on the error; a smaller rise is not worth a flag
_RM_PROBES = 512  # pixels a side at which the RM map is checked for masks
_UNCLEANED_SNR = 3.0  # uncleaned flux under this many errors may be noise
_MIN_AREA_RATIO = 0.1  # dirty over restoring beam; far out, sidelobes cancel the dirty beam's area
_MAX_PSF_RADIUS = 256  # pixels of the dirty beam that are read

_MEANINGS = {
    "no position": "has no position in the catalogue",
    "off image": "lies off the image",
    "empty": "holds no data",
    "uncorrected": "was not corrected, so its flux is too high where the sky is faint",
    "under 3 beams": (
        "covers under three beams, and so misses part of even a point source. Widen it, or use catalog"
    ),
    "blended": "runs into another source of the catalogue, and its fluxes hold part of that",
    "part of more": (
        "lies in wider emission that has no edge around it, so its fluxes are those of one beam. For a "
        "total, give a region"
    ),
    "I incomplete": "has blanks in Stokes I alone: iflux and fraction cover only the rest",
    "V incomplete": "has blanks in Stokes V alone: vflux covers only the rest",
    "uncleaned": (
        "holds uncleaned flux, which the dirty beam's area puts off by more than the error. Clean deeper, "
        "or rescale the residual"
    ),
    "wide noise": "has larger errors, since blank sky does not average down on its scale",
    "noise floor": "has a flux that the method's floor raises by more than its error. flux_low allows for it",
    "wide channel": f"loses over 10% of the polarisation at RMs under {USUAL_RM_LIMIT:.0f} rad/m2",
    "RM masked": (
        "lost over a tenth of its pixels where derotate is masked. An RM map is masked where the "
        "polarisation is faint, so what is left has too high a fraction. Use band without derotate"
    ),
    "Faraday rotated": "has a pitch that still holds the Faraday rotation. Pass derotate, or use band",
}
# These are usual on good data, so they get a line in the log and no warning.
_ORDINARY_FLAGS = ("wide noise", "noise floor", "wide channel", "Faraday rotated")


def find_flags(
    table: FluxTable, checks: CubeChecks, psf: Layer | None, extents: Mapping[int, Extent]
) -> dict[str, np.ndarray]:
    """For each flag, where it is raised, as (aperture, channel).

    `psf` is the dirty beam, if it is known, and `extents` has the resolved sources of a catalogue.
    """
    sums, chain = table.sums, table.chain
    corrected = np.array([checks.channels[channel].corrected for channel in table.channels], bool)
    where_data = {
        "uncorrected": table.settings.allow_uncorrected & ~corrected,
        "under 3 beams": isinstance(table.apertures, Areas) & (table.nbeams < _MIN_BEAMS),
        "I incomplete": (sums.i_pixels > 0) & (sums.i_pixels < sums.pixels),
        "V incomplete": (sums.v_pixels > 0) & (sums.v_pixels < sums.pixels),
        "wide noise": sums.wide_variance > (_WIDE_NOISE_FACTOR**2 - 1) * sums.plain_variance,
        "noise floor": table.fluxes.floor > table.fluxes.flux.error,
        "wide channel": np.array([chain.rm_limit(channel) < USUAL_RM_LIMIT for channel in table.channels]),
    }
    if table.spiral and "rm" not in chain.source.pixels.layers:
        frequencies = table.frequencies
        where_data["Faraday rotated"] = (frequencies > LOWEST_FREQUENCY) & (frequencies < ROTATED_BELOW)

    flags = {name: np.zeros(sums.pixels.shape, bool) for name in _MEANINGS}
    for name, raised in table.targets.flags.items():
        flags[name] |= raised[:, None]
    for name, raised in where_data.items():
        flags[name] = raised & (sums.pixels > 0)
    flags["empty"] = (sums.pixels == 0) & ~flags["off image"] & ~flags["no position"]
    flags["RM masked"] = sums.without_rm > _MAX_SHARE_WITHOUT_RM * (sums.pixels + sums.without_rm)
    for number, extent in extents.items():
        flags["part of more"][number] = extent.inside is None
        flags["blended"][number] |= extent.is_shared
    if psf:
        flags["uncleaned"] = _uncleaned_bias(table, psf) > table.fluxes.flux.error
    return flags


def report_flags(table: FluxTable, log: TaskLog) -> None:
    """Warn of fluxes that lack their unit or error, and explain each flag for the first row that has it."""
    image, is_peak = table.image, table.is_catalogue
    has_data = table.has_row & (table.sums.pixels > 0)
    units = {unit for unit, any_data in zip(table.units, has_data.any(axis=0)) if any_data}
    if any(unit == image.unit.text if is_peak else unit.endswith("pixel") for unit in units):
        if "beam" in image.unit.per or (is_peak and image.unit.base == "Jy"):
            cause, fix = "no beam", " Give the beam as inputbeam."
        else:
            cause, fix = f"the unit {image.unit}" if image.unit.text else str(image.unit), ""
        what = "the map's own values" if is_peak else "plain sums of pixels"
        log.warn(f"{image.name} has {cause}, so the fluxes are {what}, not flux densities in Jy.{fix}")
    if (has_data & ~np.isfinite(table.fluxes.flux.error)).any():
        cause = "the noise could not be measured. Pass sigma and noisecorrelation"
        if np.isnan(table.fluxes.leaked).any():
            cause = "the image of leakage is masked there. Fill it, or give one share"
        log.warn(f"Some errors are missing, since {cause}.")
    for flag, meaning in _MEANINGS.items():
        raised = table.flags[flag] & table.has_row
        if count := int(raised.sum()):
            number, column = np.unravel_index(raised.argmax(), raised.shape)
            noun, name = "Source" if is_peak else "Region", table.labels[number]["name"]
            more = f" and {count - 1} more rows" if count > 1 else ""
            say = log.info if flag in _ORDINARY_FLAGS else log.warn
            say(f"{noun} {name!r} (channel {table.channels[column]}{more}) {meaning}.")


def warn_of_masked_rm(cube: Cube, channel: int, log: TaskLog) -> None:
    """Warn if a sample of the pixels shows that `derotate` is masked, since Q and U are not summed there."""
    if "rotation" not in cube.layers:
        return
    with cube.layers["rotation"].opened() as read:
        rotation = read(range(channel, channel + 1), cube.bounds, cube.bounds.step_for(_RM_PROBES))
    if not np.isfinite(rotation).all():
        log.warn("Pixels where derotate is masked were left out of all sums. npixels counts the others.")


def add_clean_model(cube: InputCube, reader: Reader) -> tuple[InputCube, Layer | None]:
    """The cube with the layer 'cleaned', the CLEAN model's polarised flux in each pixel, and the dirty beam.

    They come from the `.residual` and the `.psf` that tclean leaves beside an image. Without those, the cube
    stays as it is, and the beam is None.
    """
    image, grid, inputs = cube.image, cube.image.grid, []
    psf = reader.beside(image, tclean_names(image.name, "psf"))
    response = reader.primary_beam_beside(image)
    if not (psf and grid and "beam" in image.unit.per) or (primary_beam_names(image.name) and not response):
        return cube, None
    for name in "QU":
        (own, number), layer = cube.stokes.planes[name], cube.stokes.layers[name]
        residual = reader.beside(own, tclean_names(own.name, "residual"))
        if residual is None or (residual.stokes, residual.channels) != (own.stokes, own.channels):
            return cube, None
        inputs += [layer, ImageLayer.of(residual, number, layer.factor)]
    beams = (cube.stokes.beam(channel) for channel in cube.pixels.channels)
    to_flux = np.array([flux_scale(image.unit, beam and beam.area, grid.pixel_area).factor for beam in beams])
    pb = ImageLayer.of(response, 0) if response else ConstantLayer(1.0)
    layers = {**cube.pixels.layers, "cleaned": ComputedLayer(_model_flux, (*inputs, pb, to_flux))}
    return replace(cube, pixels=replace(cube.pixels, layers=layers)), ImageLayer.of(psf, 0)


def _model_flux(
    q: np.ndarray,
    q_residual: np.ndarray,
    u: np.ndarray,
    u_residual: np.ndarray,
    pb: np.ndarray,
    to_flux: np.ndarray,
) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.nan_to_num(np.hypot(q - q_residual / pb, u - u_residual / pb) * to_flux, posinf=0)


def _uncleaned_bias(table: FluxTable, psf: Layer) -> np.ndarray:
    """By how much uncleaned flux may bias `flux`, as (aperture, channel). It is 0 where none is detected.

    What CLEAN left in the residual is in Jy per dirty beam, but is summed as if per restoring beam. With
    natural weighting the two areas can differ severalfold. They are compared within the aperture's radius.
    """
    cube, members = table.chain.source.pixels, table.chain.members
    flux, error = table.fluxes.flux
    uncleaned, area_ratio = flux - table.sums.cleaned, np.ones(flux.shape)
    is_detected = uncleaned > _UNCLEANED_SNR * error
    y, x = (side // 2 for side in cube.bounds.shape)  # where tclean puts the peak
    half = min(y - 1, x - 1, _MAX_PSF_RADIUS)
    window = Window(y, y + 1, x, x + 1).grown(half, cube.bounds)
    radius = np.rint(np.hypot(*np.mgrid[-half : half + 1, -half : half + 1])).astype(int).ravel()

    def enclosed_area(beam: np.ndarray) -> np.ndarray:
        return np.bincount(radius, np.nan_to_num(beam).ravel()).cumsum()[:half]

    with psf.opened() as read:
        for column in np.flatnonzero(is_detected.any(axis=0)).tolist():
            channel = table.channels[column]
            if members and members[channel]:  # a bin takes the beams of its first channel
                channel = members[channel][0]
            if beam := cube.beams[channel]:
                dirty = enclosed_area(read(range(channel, channel + 1), window, 1))
                restoring = enclosed_area(Correlation.gaussian(beam).at_pixels(half))
                aperture_radius = np.sqrt(table.sums.pixels[:, column] / math.pi)
                area_ratio[:, column] = np.interp(aperture_radius, np.arange(half), dirty / restoring)
    return np.where(is_detected, uncleaned * np.abs(1 - 1 / np.maximum(area_ratio, _MIN_AREA_RATIO)), 0)
