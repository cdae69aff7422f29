"""Flux that CLEAN left in the residual is in Jy per dirty beam, but is summed as if per restoring beam.

The two areas can differ severalfold, above all with natural weighting. This
only finds the rows that it bears on, from the `.residual` and the `.psf` that tclean leaves beside an image.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ...engine.cube import Layer
from ...imaging.units import flux_scale
from ...imaging.window import Window
from ...io.images.image import Image, Reader
from ...io.images.layer import ConstantLayer, ImageLayer
from ...io.names import primary_beam_names, tclean_names
from ...noise.correlation import Correlation
from ...prepare.chain import Chain
from ...prepare.inputs import InputCube
from ...prepare.layers import ComputedLayer
from .table import FluxTable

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
