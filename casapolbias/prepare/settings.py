"""From the parameters to the products and cuts of a run, as far as the input allows them."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, Mapping, Sequence

from ..errors import PolbiasError
from ..estimators.block import checked_options
from ..faraday.band import checked_rmrange
from ..imaging.units import SPEED_OF_LIGHT, split_quantity
from ..io.casa.log import TaskLog
from ..noise.cube import CubeNoise
from ..parameters import Parameters
from ..products.settings import MapSettings, missing_noise
from ..products.table import PRODUCTS
from .inputs import InputCube, angle_in_degrees, level

_ROTATED_BELOW = 10e9  # Hz; above it, the usual RM turns the angle by under 3°
_USUAL_RM = 50  # rad/m²


def map_settings(p: Parameters, cube: InputCube, channels: Sequence[int], log: TaskLog) -> MapSettings:
    """The settings that the parameters ask for. Their method may still be 'auto'."""
    products, cuts = chosen_products(p, PRODUCTS, cube, channels, log), chosen_cuts(p, cube)
    if cuts != (None,) * 3 and not any(PRODUCTS[name].cut for name in products):
        log.warn("The cuts had no effect: they mask only pola, polf and their errors.")
    snrcut, icut, angleerrcut = cuts
    lowest = min(filter(None, map(cube.image.frequency, channels)), default=math.inf)
    if p.bfield and "pola" in products and cube.rm is None and lowest < _ROTATED_BELOW:
        turn = math.degrees(_USUAL_RM * (SPEED_OF_LIGHT / lowest) ** 2)
        log.warn(
            f"bfield only turns the angle by 90 deg. At {lowest / 1e9:.3g} GHz an RM of {_USUAL_RM} rad/m2 "
            f"turns it by another {turn:.0f} deg, so it may not show the magnetic field. Pass the RM as "
            "derotate, or measure it with polrm."
        )
    if cube.target and p.anglemode == "filtered":
        log.warn("anglemode had no effect: with smoothto, the angle is that of the smoothed Q and U.")
    return replace(
        estimator_settings(p, cube, channels, log),
        products=tuple(products),
        snrcut=snrcut,
        icut=icut,
        angleerrcut=angleerrcut,
        bfield=p.bfield,
        anglemode=p.anglemode,
    )


def estimator_settings(p: Parameters, cube: InputCube, channels: Sequence[int], log: TaskLog) -> MapSettings:
    """The settings that `polbias` and `polflux` share: those that decide P* and its error."""
    settings = MapSettings(
        p.method,
        checked_options(p.boxsize, p.cfactor, p.guide),
        rmrange=checked_rmrange(p.rmrange),
        target=cube.target,
    )
    if settings.is_guided and (obstacle := _why_i_does_not_fit(cube, channels)):
        log.info(f"Stokes I cannot guide the correction. {obstacle}")
        settings = replace(settings, options=replace(settings.options, guide=False))
    leakage = _share_of_i(p.leakage)
    if leakage:
        cube.stokes.require_i("leakage")
        cube.stokes.check_beams("I", channels)
    return replace(settings, leakage=leakage)


def _why_i_does_not_fit(cube: InputCube, channels: Sequence[int]) -> str:
    """Return '' for an I with the grid, unit and beam of Q, and for an input without I."""
    if "I" not in cube.stokes.layers:
        return cube.stokes.without_i
    try:
        cube.stokes.check_beams("I", channels)
    except PolbiasError as error:
        return str(error)
    return ""


def _share_of_i(given: Any) -> float:
    value, unit = (split_quantity(given) or (math.nan, "")) if isinstance(given, str) else (given, "")
    share = value * {"": 1.0, "%": 0.01, "percent": 0.01}.get(unit, math.nan)
    if not 0 <= share < 1:
        raise PolbiasError(
            f"leakage={given!r} is not allowed. Give a share of Stokes I below 1, such as 0.001 or '0.1%'."
        )
    return float(share)


def chosen_products(
    p: Parameters, table: Mapping[str, Any], cube: InputCube, channels: Sequence[int], log: TaskLog
) -> list[str]:
    """The names of the products to write. 'all' stands for those of the table that the input allows."""
    every = "all" in p.products
    products = list(table) if every else list(dict.fromkeys(p.products))
    fractions = [name for name in products if table[name].needs_i]
    if fractions:
        try:
            cube.stokes.require_i(fractions[0])
            cube.stokes.check_beams("I", channels)
        except PolbiasError as error:
            if not every:
                raise
            log.warn(f"{' and '.join(fractions)} were left out. {error}")
            products = [name for name in products if name not in fractions]
    return products


def chosen_cuts(p: Parameters, cube: InputCube) -> tuple[float | None, float | None, float | None]:
    """`snrcut`, `icut` in the unit of Q, and `angleerrcut` in degrees. None stands for no cut."""
    icut = None
    if p.icut != "":
        cube.stokes.require_i("icut")
        icut = level("icut", p.icut, cube.stokes.planes["I"].image) * cube.stokes.layers["I"].factor
    angleerrcut = None if p.angleerrcut == "" else angle_in_degrees(p.angleerrcut)
    if p.angleerrcut != "" and not (angleerrcut is not None and 0 < angleerrcut < math.inf):
        raise PolbiasError(
            f"angleerrcut={p.angleerrcut!r} is not allowed. Give an angle above 0, such as '10deg'."
        )
    return None if p.snrcut == "" else p.snrcut, icut, angleerrcut


def without_unmeasurable(
    settings: MapSettings, cube_noise: CubeNoise, p: Parameters, log: TaskLog
) -> MapSettings:
    """Refuse what needs a noise level that no sampled channel shows. products='all' goes without it."""
    noises = list(cube_noise.with_data.values())
    if not noises or any(noise.known for noise in noises):
        return settings
    settings.estimator_for(noises[0])
    needy = [name for name in settings.products if PRODUCTS[name].needs_sigma]
    cuts = [name for name in ("snrcut", "angleerrcut") if getattr(settings, name) is not None]
    if cuts or (needy and "all" not in p.products):
        raise missing_noise((cuts or needy)[0], noises[0])
    if needy:
        log.warn(f"{', '.join(needy)} were left out, since the noise could not be measured. Pass sigma.")
    return replace(settings, products=tuple(name for name in settings.products if name not in needy))
