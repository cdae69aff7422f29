"""One cube from files that each hold a channel or a few, and cubes whose frequencies the user gives."""

from __future__ import annotations

import os
import re
from dataclasses import replace
from typing import Sequence

import numpy as np

from ...casa.tools import new_coordinates
from ...errors import PolbiasError
from ...limits import LOWEST_FREQUENCY, check_sides
from .cards import UNKNOWN_WIDTH
from .image import Image, Record, channel_spacings
from .layer import check_same_grid, unit_factor
from .pixels import SeriesPixels

_SAME_FREQUENCY = 1e-9  # relative; only rounding makes a smaller difference
_MAX_LISTED = 4  # names in a warning


def without_band_averages(names: Sequence[str], notes: list[str]) -> list[str]:
    """Drop the names of WSClean's -MFS- images if they stand among its channels, and say so in `notes`."""
    averages = [name for name in names if "-MFS-" in os.path.basename(name)]
    kept = [name for name in names if "-MFS-" not in os.path.basename(name)]
    if not averages or not any(re.search(r"-\d{4,}-", os.path.basename(name)) for name in kept):
        return list(names)
    listed = ", ".join(averages[:_MAX_LISTED]) + (" and more" if len(averages) > _MAX_LISTED else "")
    notes.append(f"{listed}: an -MFS- image averages the band and is no channel, so it was left out.")
    return kept


def is_series(images: Sequence[Image]) -> bool:
    """Whether images of the same Stokes planes differ in frequency, and so make a cube."""
    firsts = [image.frequency(0) for image in images]
    known = [frequency for frequency in firsts if frequency is not None]
    return len(known) == len(firsts) and bool(np.ptp(known) > _SAME_FREQUENCY * max(known))


def join_by_frequency(images: Sequence[Image], pattern: str, name: str, folder: str) -> Image:
    """Return the cube of the images' channels, in order of rising frequency.

    `pattern` is what found the files, or '' for a list. The cube gets `name`, or one made from those of
    its files, and its stand-in goes to `folder`.
    """
    listed = [(image, channel) for image in images for channel in range(image.channels)]
    order = np.argsort([image.frequency(channel) or 0.0 for image, channel in listed], kind="stable").tolist()
    channels = [listed[index] for index in order]
    frequencies = np.array([image.frequency(channel) for image, channel in channels])
    repeated = np.flatnonzero(np.diff(frequencies) <= _SAME_FREQUENCY * frequencies[1:])
    if len(repeated):
        (one, channel), (other, _) = channels[repeated[0] : repeated[0] + 2]
        raise PolbiasError(
            f"{one.name} and {other.name} both hold {' '.join(one.stokes).strip() or 'a plane'} at "
            f"{one.channel_label(channel)}. Give one file for each channel and Stokes plane: "
            "narrow the list or pattern."
        )
    widths = np.array([image.channel_widths[channel] for image, channel in channels])
    cube = _stack(channels, name, folder).at_frequencies(frequencies, widths)
    return replace(cube, listed_places=order) if not pattern and order != sorted(order) else cube


def join_in_given_order(
    images: Sequence[Image], frequencies: np.ndarray, pattern: str, name: str, folder: str
) -> Image:
    """Like `join_by_frequency`, for a cube that is then passed to `with_given_frequencies`.

    If the files' own frequencies all differ, they set the order, rising or falling like `frequencies`.
    Otherwise a list keeps its order, and the files of a pattern follow the numbers in their names.
    """
    own = [image.frequency(0) or 0.0 for image in images]
    if len(set(own)) == len(own):
        direction = np.sign(frequencies[-1] - frequencies[0])
        images = [images[index] for index in np.argsort(direction * np.array(own))]
    elif pattern:
        by_decimals = sorted(images, key=lambda image: _natural_key(image.name, r"\d+(?:\.\d+)?"))
        images = sorted(images, key=lambda image: _natural_key(image.name, r"\d+"))
        if images != by_decimals:
            raise PolbiasError(
                f"The names that fit {pattern} leave the order of their channels in doubt. "
                "Give the files as a list, in the order of frequencies."
            )
    return _stack([(image, channel) for image in images for channel in range(image.channels)], name, folder)


def with_given_frequencies(image: Image, frequencies: np.ndarray, notes: list[str]) -> Image:
    """Return the image with the user's frequencies in Hz, one for each channel. Warnings go to `notes`."""
    first, last = image.frequency(0) or 0, image.frequency(-1) or 0
    are_real = min(first, last) > LOWEST_FREQUENCY and abs(last - first) > len(frequencies) * UNKNOWN_WIDTH
    is_reversed = (last - first) * (frequencies[-1] - frequencies[0]) < 0
    if are_real and is_reversed and not isinstance(image.pixels, SeriesPixels):
        notes.append(
            f"frequencies run against those in the header of {image.name}, which go from "
            f"{image.channel_label(0)} to {image.channel_label(-1)}. If the header is right, every RM has "
            "the wrong sign: reverse the list."
        )
    if len(frequencies) > 1:
        widths = channel_spacings(frequencies)
    else:
        widths = image.channel_widths if image.is_spectral else np.array([UNKNOWN_WIDTH])
    coordinates = image.coordinates if image.is_spectral else _with_spectral_coordinate(image)
    image = replace(image, coordinates=coordinates, has_given_frequencies=True)
    return image.at_frequencies(frequencies, widths)


def _stack(channels: Sequence[tuple[Image, int]], name: str, folder: str) -> Image:
    """Return the cube of these channels of these images. It still has the first image's frequencies."""
    from .stand_in import write_stand_in  # late, since it imports astropy

    first, last = channels[0][0], channels[-1][0]
    for image in dict.fromkeys(image for image, _ in channels):
        _check_stackable(image, first)
    axis = first.axes.channel
    assert axis is not None
    name = name or f"{first.name} ... {last.name}"
    check_sides(name, *first.sky_shape[::-1], len(channels))
    shape = (*first.shape[:axis], len(channels), *first.shape[axis + 1 :])
    cards = {f"CTYPE{n}": f"AXIS{n}" for n in range(1, len(shape) + 1)}  # the stand-in gives only the shape
    parts = [(image.pixels, channel, unit_factor(image, first)) for image, channel in channels]
    file = replace(
        first.file,
        handle=write_stand_in(cards, shape, folder),
        pixels=SeriesPixels(parts, axis, shape),
        beams=_stack_beams(channels),
        cards=cards,
        opens_in_casa=False,
    )
    return replace(first, name=name, shape=shape, file=file)


def _check_stackable(image: Image, first: Image) -> None:
    check_same_grid(image, first, any_channels=True)
    if image.axes != first.axes:
        difference = "the order of their axes"
    elif (image.grid is None) != (first.grid is None):
        difference = "having sky coordinates"
    elif (image.convention or "IAU") != (first.convention or "IAU"):
        difference = "POLCCONV"
    else:
        return
    raise PolbiasError(
        f"{image.name} and {first.name} differ in {difference}. Give channels of one imaging run."
    )


def _stack_beams(channels: Sequence[tuple[Image, int]]) -> np.ndarray | None:
    planes = range(len(channels[0][0].stokes))
    beams = np.array(
        [[image.beam(n, plane) or (0, 0, 0) for plane in planes] for image, n in channels], float
    )
    if not beams.any():
        return None
    return beams[:1] if (beams == beams[0]).all() else beams


def _with_spectral_coordinate(image: Image) -> Record:
    """Return CASA's coordinates with a spectral one in place of the linear or tabular one of the channels."""
    record = dict(image.coordinates)
    along_channels = [
        match
        for key in record
        if (match := re.fullmatch(r"(?:linear|tabular)(\d+)", key))
        and list(record[f"pixelmap{match[1]}"]) == [image.axes.channel]
    ]
    if not along_channels or any(key.startswith("spectral") for key in record):
        raise PolbiasError(
            f"{image.name} has no axis of its own that could take the frequencies. "
            "Export it with exportfits, and give the FITS file."
        )
    old_key, number = along_channels[0].group(0, 1)
    del record[old_key]
    with new_coordinates(spectral=True) as system:
        system.setrestfrequency(0.0)
        system.setreferencecode("Undefined", "spectral", adjust=False)
        return {**record, f"spectral{number}": system.torecord()["spectral0"]}


def _natural_key(name: str, number_pattern: str) -> list[float | str]:
    """Return a key by which 'c9' sorts before 'c10'."""
    return [float(part) if n % 2 else part for n, part in enumerate(re.split(f"({number_pattern})", name))]
