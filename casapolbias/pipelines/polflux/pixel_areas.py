"""The solid angle of each pixel, on a map so wide that its projection stretches them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...imaging.units import SOLID_ANGLES
from ...io.sky import local_matrices
from ...prepare.inputs import InputCube
from ...prepare.layers import InterpolatedLayer


def with_pixel_areas(cube: InputCube) -> InputCube:
    """Add the layer 'area', each pixel's solid angle over the grid's, if the flux depends on it.

    An interferometer's beam is stretched as the pixels of its SIN projection are, so there it does not.
    """
    image, grid = cube.image, cube.image.grid
    per = image.unit.per[0] if image.unit.per else ""
    if (
        not grid
        or grid.is_flat(image.sky_shape)
        or not (per in SOLID_ANGLES or (per == "beam" and grid.projection != "SIN"))
    ):
        return cube
    area = InterpolatedLayer.of(
        lambda pixels: np.abs(np.linalg.det(local_matrices(grid, pixels))) / grid.pixel_area,
        cube.pixels.bounds,
    )
    return replace(cube, pixels=replace(cube.pixels, layers={**cube.pixels.layers, "area": area}))
