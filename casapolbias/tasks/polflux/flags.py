"""Why a row of `polflux` needs care: its flags, and the warnings that explain them."""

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
from ...io.images.image import Image
from ...io.images.layer import ConstantLayer, ImageLayer
from ...io.images.reader import Reader
from ...limits import LOWEST_FREQUENCY
from ...maps.checks import ChannelCheck
from ...maps.settings import MapSettings
from ...noise.correlation import Correlation
from ...photometry.apertures import Areas
from ...photometry.points import Extent, Points
from ...prepare.chain import Chain
from ...prepare.inputs import InputCube
from ...prepare.layers import ComputedLayer
from .table import COLUMNS, FluxTable

# Flux that CLEAN left in the residual is in Jy per dirty beam, but is summed as if per restoring beam.
#
# The two areas can differ severalfold, above all with natural weighting. This
# only finds the rows that it bears on, from the `.residual` and the `.psf` that tclean leaves beside an
# image.

_CLEARLY_UNCLEANED = 3.0  # errors; on blank sky the dirty beam has nothing to bear on
_LEAST_AREA = 0.1  # of the restoring beam's; a dirty beam's sidelobes cancel its peak far enough out
_FURTHEST = 256  # pixels from the peak of the dirty beam


def with_clean_model(cube: InputCube, reader: Reader) -> tuple[InputCube, Layer | None]:
    """Add the layer 'cleaned', the model's polarised flux in each pixel, and give the dirty beam too.

    The cube stays as it is unless the residuals of Q and U and the dirty beam lie beside them.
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
    pb = _first_plane(response) if response else ConstantLayer(1.0)
    layers = {**cube.pixels.layers, "cleaned": ComputedLayer(_model_flux, (*inputs, pb, to_flux))}
    return replace(cube, pixels=replace(cube.pixels, layers=layers)), _first_plane(psf)


def is_off(table: FluxTable, chain: Chain, psf: Layer) -> np.ndarray:
    """Where the uncleaned part of `flux` is wrong by more than its error, as (aperture, channel)."""
    cube, members = chain.source, chain.members
    channels = [members[c][0] if members and members[c] else c for c in chain.channels]  # of the input
    flux, error = table.fluxes.flux
    uncleaned, areas = flux - table.sums.cleaned, np.ones(flux.shape)
    is_clear = uncleaned > _CLEARLY_UNCLEANED * error
    bounds = cube.pixels.bounds
    y, x = (n // 2 for n in bounds.shape)  # where tclean puts the peak
    half = min(y - 1, x - 1, _FURTHEST)
    radius = np.rint(np.hypot(*np.mgrid[-half : half + 1, -half : half + 1])).astype(int).ravel()
    with psf.opened() as read:
        for column in np.flatnonzero(is_clear.any(axis=0)).tolist():
            channel = channels[column]
            if beam := cube.pixels.beams[channel]:
                window = Window(y, y + 1, x, x + 1).grown(half, bounds)
                beams = (
                    read(range(channel, channel + 1), window, 1),
                    Correlation.gaussian(beam).at_pixels(half),
                )
                dirty, restoring = (
                    np.bincount(radius, np.nan_to_num(b).ravel()).cumsum()[:half] for b in beams
                )
                within = np.sqrt(table.sums.pixels[:, column] / math.pi)
                areas[:, column] = np.interp(within, np.arange(half), dirty / restoring)
    return np.asarray(is_clear & (uncleaned * np.abs(1 - 1 / np.maximum(areas, _LEAST_AREA)) > error))


def _first_plane(image: Image) -> Layer:
    return ImageLayer.of(image, 0)


def _model_flux(
    q: np.ndarray, q_left: np.ndarray, u: np.ndarray, u_left: np.ndarray, pb: np.ndarray, to_flux: np.ndarray
) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.nan_to_num(np.hypot(q - q_left / pb, u - u_left / pb) * to_flux, posinf=0)


_LEAST_BEAMS = 3.0  # a circle of this area holds 95% of a point source
_RM_PROBES = 512  # pixels a side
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
# They get a line in the log, and no warning.
_ORDINARY = ("wide noise", "noise floor", "wide channel", "Faraday rotated")
_MOST_WITHOUT_RM = 0.1
_WIDE_NOISE = 1.2  # on the error


def flags_of(
    table: FluxTable,
    checks: Mapping[int, ChannelCheck],
    settings: MapSettings,
    chain: Chain,
    psf: Layer | None,
    extents: Mapping[int, Extent] | None = None,
) -> dict[str, np.ndarray]:
    """For each flag, where it is raised, as (aperture, channel).

    `psf` is the dirty beam, if it is known, and `extents` has the resolved sources of a catalogue.
    """
    sums, apertures, each = table.sums, table.listed.apertures, [checks[c] for c in table.channels]
    measured = {
        "uncorrected": np.array([settings.allow_uncorrected and not check.corrected for check in each]),
        "under 3 beams": isinstance(apertures, Areas) & (table.beams < _LEAST_BEAMS),
        "I incomplete": (sums.i_pixels > 0) & (sums.i_pixels < sums.pixels),
        "V incomplete": (sums.v_pixels > 0) & (sums.v_pixels < sums.pixels),
        "wide noise": sums.wide_variance > (_WIDE_NOISE**2 - 1) * sums.plain_variance,
        "noise floor": table.fluxes.floor > table.fluxes.flux.error,
        "wide channel": np.array([chain.rm_limit(channel) < USUAL_RM_LIMIT for channel in table.channels]),
    }
    if table.spiral and "rm" not in chain.source.pixels.layers:
        frequency = COLUMNS["frequency"](table)
        measured["Faraday rotated"] = (frequency > LOWEST_FREQUENCY) & (frequency < ROTATED_BELOW)
    flags = {name: np.zeros(sums.pixels.shape, bool) for name in _MEANINGS}
    flags.update({name: flags[name] | raised[:, None] for name, raised in table.listed.flags.items()})
    flags.update({name: raised & (sums.pixels > 0) for name, raised in measured.items()})
    flags["empty"] = (sums.pixels == 0) & ~flags["off image"] & ~flags["no position"]
    flags["RM masked"] = sums.without_rm > _MOST_WITHOUT_RM * (sums.pixels + sums.without_rm)
    for number, extent in (extents or {}).items():
        flags["part of more"][number] = extent.inside is None
        flags["blended"][number] |= extent.is_shared
    if psf:
        flags["uncleaned"] = is_off(table, chain, psf)
    return flags


def warn_of_rows(table: FluxTable, log: TaskLog) -> None:
    """One warning for each kind of trouble, which names the first row that has it."""
    image = table.image
    filled, is_peak = table.has_row & (table.sums.pixels > 0), isinstance(table.listed.apertures, Points)
    units = {unit for unit, any_data in zip(table.units, filled.any(axis=0)) if any_data}
    if any(unit == image.unit.text if is_peak else unit.endswith("pixel") for unit in units):
        lacks_beam = "beam" in image.unit.per or (is_peak and image.unit.base == "Jy")
        cause = "no beam" if lacks_beam else f"{image.unit.text and 'the unit '}{image.unit}"
        fix = " Give the beam as inputbeam." * lacks_beam
        what = "the map's own values" if is_peak else "plain sums of pixels"
        log.warn(f"{image.name} has {cause}, so the fluxes are {what}, not flux densities in Jy.{fix}")
    if (filled & ~np.isfinite(table.fluxes.flux.error)).any():
        cause = "the noise could not be measured. Pass sigma and noisecorrelation"
        if np.isnan(table.fluxes.leaked).any():
            cause = "the image of leakage is masked there. Fill it, or give one share"
        log.warn(f"Some errors are missing, since {cause}.")
    for flag, meaning in _MEANINGS.items():
        raised = table.flags[flag] & table.has_row
        if count := int(raised.sum()):
            number, column = np.unravel_index(raised.argmax(), raised.shape)
            name, more = table.listed.labels[number]["name"], f" and {count - 1} more rows" * (count > 1)
            noun = "Source" if is_peak else "Region"
            say = log.info if flag in _ORDINARY else log.warn
            say(f"{noun} {name!r} (channel {table.channels[column]}{more}) {meaning}.")


def warn_of_unknown_rm(cube: Cube, channel: int, log: TaskLog) -> None:
    """Q and U cannot be summed where `derotate` is masked. A sample of the pixels shows whether it is."""
    if "rotation" not in cube.layers:
        return
    bounds = cube.bounds
    with cube.layers["rotation"].opened() as read:
        rm = read(range(channel, channel + 1), bounds, bounds.step_for(_RM_PROBES))
    if not np.isfinite(rm).all():
        log.warn("Pixels where derotate is masked were left out of all sums. npixels counts the others.")
