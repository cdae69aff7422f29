"""The column `flag` of `polflux`, which says why a row needs care, and the warnings that explain it."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, Mapping

import numpy as np

from ...arrays.planes import Window
from ...arrays.units import flux_scale
from ...casa.tools import TaskLog
from ...cube.chunks import Layer
from ...faraday.band import ROTATION_MATTERS_BELOW, USUAL_RM_LIMIT
from ...io.files import primary_beam_names, tclean_names
from ...io.images.layer import ConstantLayer, ImageLayer
from ...io.images.reader import Reader
from ...limits import LOWEST_FREQUENCY
from ...maps.checks import CubeChecks
from ...noise.correlation import Correlation
from ...photometry.apertures import Areas, IntensityBins
from ...photometry.points import Extent
from ...prepare.inputs import InputCube
from ...prepare.layers import ComputedLayer
from .printout import format_flux
from .table import FluxTable

_MIN_BEAMS = 3.0  # a circle of this area holds 95% of a point source
_MAX_SHARE_WITHOUT_RM = 0.1  # of an aperture's pixels; fewer hardly change its fraction
_WIDE_NOISE_FACTOR = 1.2  # on the error; a smaller rise is not worth a flag
_UNCLEANED_SNR = 3.0  # uncleaned flux under this many errors may be noise
_MIN_AREA_RATIO = 0.1  # dirty over restoring beam; far out, sidelobes cancel the dirty beam's area
_MAX_PSF_RADIUS = 256  # pixels of the dirty beam that are read

# What the log says of each flag. `_describe_row` fills in the numbers.
_MESSAGES = {
    "no position": "has no position, and so no fluxes. Check its row in the catalogue",
    "off image": "lies off the image, and so has no fluxes. Check its coordinates",
    "empty": "holds no data in any channel. Check its position, and any mask",
    "uncorrected": (
        "keeps its noise bias, so its flux is too high where the sky is faint. Pass sigma or noiseregion"
    ),
    "under 3 beams": (
        "covers only {beams:.2g} beams, and so misses over 5% of even a point source. Widen it to 3 beams, "
        "or give its position in catalog"
    ),
    "blended": (
        "overlaps another source of the catalogue, so its fluxes include part of that one. Measure both "
        "together in one region"
    ),
    "part of more": (
        "lies inside wider emission with no clear edge, so its fluxes are those of one beam. For a total, "
        "give a region"
    ),
    "I incomplete": (
        "has Stokes I in only {i_pixels:.0f} of its {pixels:.0f} pixels, and iflux and fraction cover only "
        "those. To sum the same pixels in all planes, pass aperturemask"
    ),
    "V incomplete": (
        "has Stokes V in only {v_pixels:.0f} of its {pixels:.0f} pixels, and vflux covers only those. To sum "
        "the same pixels in all planes, pass aperturemask"
    ),
    "uncleaned": (
        "holds {uncleaned} of polarised flux that CLEAN left in the residual. That may bias its flux by "
        "{bias} if the angle is uniform, and usually by less if it varies. Clean to a lower threshold"
    ),
    "wide noise": "has {wide_factor:.1f} times the error, since blank sky does not average down on its scale",
    "noise floor": "has a flux that the method's noise floor raises by about {floor}. flux_low allows for it",
    "wide channel": "would lose 10% of its polarisation within one channel at an RM of {rm_limit:.0f} rad/m2",
    "RM masked": (
        "lost {without_rm:.0%} of its pixels where derotate is masked. An RM map is masked where the "
        "polarisation is faint, so the fraction of the rest is too high. Leave out derotate, and use the "
        "result's band"
    ),
    "Faraday rotated": (
        "has a pitch angle that includes Faraday rotation in each channel. Pass derotate, or use the "
        "result's band"
    ),
}
# These are usual on good data, so they get a line in the log and no warning.
_ORDINARY_FLAGS = ("wide noise", "noise floor", "wide channel", "Faraday rotated")


def find_flags(
    table: FluxTable,
    checks: CubeChecks,
    rm: np.ndarray,
    psf: Layer | None,
    extents: Mapping[int, Extent],
    log: TaskLog,
) -> dict[str, np.ndarray]:
    """For each flag, where it is raised, as (aperture, channel). Each is explained once in the log.

    `rm` is that of each aperture in rad/m², or NaN where none was measured. `psf` is the dirty beam, if it is
    known, and `extents` has the resolved sources of a catalogue.
    """
    sums, chain = table.sums, table.chain
    corrected = np.array([checks.channels[channel].corrected for channel in table.channels], bool)
    # After derotate, `rm` is only what remains of the rotation.
    likely_rm = np.where(np.isnan(rm) | ("rm" in chain.source.pixels.layers), USUAL_RM_LIMIT, np.abs(rm))
    where_data = {
        "uncorrected": table.settings.allow_uncorrected & ~corrected,
        "under 3 beams": isinstance(table.apertures, Areas) & (table.nbeams < _MIN_BEAMS),
        "I incomplete": (sums.i_pixels > 0) & (sums.i_pixels < sums.pixels),
        "V incomplete": (sums.v_pixels > 0) & (sums.v_pixels < sums.pixels),
        "wide noise": sums.wide_variance > (_WIDE_NOISE_FACTOR**2 - 1) * sums.plain_variance,
        "noise floor": table.fluxes.floor > table.fluxes.flux.error,
        "wide channel": likely_rm[:, None] > [chain.rm_limit(channel) for channel in table.channels],
    }
    if table.spiral and "rm" not in chain.source.pixels.layers:
        frequencies = table.frequencies
        where_data["Faraday rotated"] = (frequencies > LOWEST_FREQUENCY) & (
            frequencies < ROTATION_MATTERS_BELOW
        )

    flags = {name: np.zeros(sums.pixels.shape, bool) for name in _MESSAGES}
    for name, raised in table.targets.flags.items():
        flags[name] |= raised[:, None]
    for name, raised in where_data.items():
        flags[name] = raised & (sums.pixels > 0)
    flags["empty"] = (sums.pixels == 0) & ~flags["off image"] & ~flags["no position"]
    flags["RM masked"] = sums.without_rm > _MAX_SHARE_WITHOUT_RM * (sums.pixels + sums.without_rm)
    for number, extent in extents.items():
        flags["part of more"][number] = extent.inside is None
        flags["blended"][number] |= extent.is_shared
    uncleaned_bias = _uncleaned_bias(table, psf) if psf else np.zeros(sums.pixels.shape)
    flags["uncleaned"] = uncleaned_bias > table.fluxes.flux.error
    _report_flags(table, flags, uncleaned_bias, log)
    return flags


def _report_flags(
    table: FluxTable, flags: Mapping[str, np.ndarray], uncleaned_bias: np.ndarray, log: TaskLog
) -> None:
    """Explain each flag for the first row that has it, and count the other apertures."""
    ordinary = set(_ORDINARY_FLAGS)
    if table.is_catalogue:  # a catalogue often covers more sky than the image
        ordinary.add("off image")
    if isinstance(table.apertures, IntensityBins):  # the edges of a bin may enclose no pixel
        ordinary.add("empty")
    for flag, message in _MESSAGES.items():
        raised = flags[flag] & table.has_row
        if flag == "empty":  # flagged channels are usual
            raised &= (raised == table.has_row).all(axis=1, keepdims=True)
        if not (numbers := np.flatnonzero(raised.any(axis=1))).size:
            continue
        number, column = numbers[0], int(raised[numbers[0]].argmax())
        subject = table.targets.describe(numbers)
        count, total = raised[number].sum(), np.sum(table.has_row[number] & (table.sums.pixels[number] > 0))
        if count < total:
            subject += f", in {count} of {total} channels starting with channel {table.channels[column]},"
        text = message.format(**_describe_row(table, number, column, uncleaned_bias[number, column]))
        say = log.info if flag in ordinary else log.warn
        say(f"{subject} {text}.")


def _describe_row(table: FluxTable, number: int, column: int, uncleaned_bias: float) -> dict[str, Any]:
    """The numbers of one aperture and channel that `_MESSAGES` quotes."""
    sums, row, unit = table.sums, (number, column), table.units[column]
    return {
        "beams": table.nbeams[row],
        "pixels": sums.pixels[row],
        "i_pixels": sums.i_pixels[row],
        "v_pixels": sums.v_pixels[row],
        "uncleaned": format_flux(_uncleaned_flux(table)[row], unit),
        "bias": format_flux(uncleaned_bias, unit),
        "wide_factor": np.sqrt(1 + sums.wide_variance[row] / sums.plain_variance[row]),
        "floor": format_flux(table.fluxes.floor[row], unit),
        "rm_limit": table.chain.rm_limit(table.channels[column]),
        "without_rm": sums.without_rm[row] / (sums.pixels[row] + sums.without_rm[row]),
    }


def warn_of_units_and_errors(table: FluxTable, log: TaskLog) -> None:
    """Warn if the fluxes are not in Jy, or if some have no error."""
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
            cause = (
                "the leakage image is masked there. Fill its gaps, or give one value such as leakage='0.1%'"
            )
        log.warn(f"Some errors are missing, since {cause}.")


def add_clean_model(cube: InputCube, reader: Reader) -> tuple[InputCube, Layer | None]:
    """The cube with the layer 'cleaned', the CLEAN model's polarised flux in each pixel, and the dirty beam.

    They come from the `.residual` and the `.psf` that tclean leaves beside an image. Without those, the cube
    stays as it is, and the beam is None.
    """
    image, grid, inputs = cube.image, cube.image.grid, []
    psf = reader.read_companion(image, tclean_names(image.name, "psf"))
    response = reader.primary_beam_beside(image)
    if not (psf and grid and "beam" in image.unit.per) or (primary_beam_names(image.name) and not response):
        return cube, None
    for name in "QU":
        (own, number), layer = cube.stokes.planes[name], cube.stokes.layers[name]
        residual = reader.read_companion(own, tclean_names(own.name, "residual"))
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


def _uncleaned_flux(table: FluxTable) -> np.ndarray:
    """The polarised flux that is not in the CLEAN model, as (aperture, channel).

    The noise bias that a method leaves must not count. Where that is not known, the net flux stands in for
    the flux, since it is a lower limit without bias.
    """
    fluxes = table.fluxes
    unbiased = np.where(np.isfinite(fluxes.floor), fluxes.flux.value - fluxes.floor, fluxes.netflux.value)
    return unbiased - table.sums.cleaned


def _uncleaned_bias(table: FluxTable, psf: Layer) -> np.ndarray:
    """By how much uncleaned flux may bias `flux`, as (aperture, channel). It is 0 where none is detected.

    What CLEAN left in the residual is in Jy per dirty beam, but is summed as if per restoring beam. With
    natural weighting the two areas can differ severalfold. They are compared within the aperture's radius,
    which is right for a uniform angle. Where the angle varies, the far sidelobes cancel, and the true bias is
    usually smaller.
    """
    cube, members = table.chain.source.pixels, table.chain.members
    uncleaned = _uncleaned_flux(table)
    area_ratio = np.ones(uncleaned.shape)
    is_detected = uncleaned > _UNCLEANED_SNR * table.fluxes.flux.error
    y, x = (side // 2 for side in cube.bounds.shape)  # where tclean puts the peak
    half = min(y - 1, x - 1, _MAX_PSF_RADIUS)
    window = Window(y, y + 1, x, x + 1).grow(half, cube.bounds)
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
