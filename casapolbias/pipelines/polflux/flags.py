"""Why a row of `polflux` needs care: its flags, and the warnings that explain them."""

from __future__ import annotations

from typing import Mapping

import numpy as np

from ...diagnostics.bandwidth import ROTATED_BELOW, USUAL_RM_LIMIT
from ...diagnostics.self_check import ChannelCheck
from ...engine.cube import Cube, Layer
from ...imaging.limits import LOWEST_FREQUENCY
from ...io.casa.log import TaskLog
from ...photometry.areas import Areas
from ...photometry.extents import Extent
from ...photometry.points import Points
from ...prepare.chain import Chain
from ...products.settings import MapSettings
from .table import COLUMNS, FluxTable
from .uncleaned import is_off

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
