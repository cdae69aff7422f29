"""One cube from files that each hold a channel, and cubes whose frequencies the user gives."""

from __future__ import annotations

import os
import re
from dataclasses import replace
from typing import Any, Sequence

import numpy as np

from ...casa.startup import LOCK, casatools
from ...casa.tools import closing
from ...errors import PolbiasError
from ...limits import LOWEST_FREQUENCY, check_sides
from .cards import _HERTZ, _PLACEHOLDER, _only_channel
from .image import Image, Record, check_beams, spacings
from .image_file import Cards, ImageFile
from .layer import check_same_grid, unit_factor
from .pixels import SeriesPixels

# Files that each hold a channel, or a few, as one cube in order of frequency.

_BAND_AVERAGE = re.compile(r"-MFS-")  # in the names that WSClean gives
_SAME_FREQUENCY = 1e-9  # as a share of it


def without_band_averages(names: Sequence[str], notes: list[str]) -> list[str]:
    """The names without those of WSClean's images of the whole band, if they stand among its channels."""
    averages = [name for name in names if _BAND_AVERAGE.search(os.path.basename(name))]
    kept = [name for name in names if not _BAND_AVERAGE.search(os.path.basename(name))]
    if not averages or not any(re.search(r"-\d{4,}-", os.path.basename(name)) for name in kept):
        return list(names)
    listed = ", ".join(averages[:4]) + " and more" * (len(averages) > 4)
    notes.append(f"{listed}: an -MFS- image averages the band and is no channel, so it was left out.")
    return kept


def is_series(images: Sequence[Image]) -> bool:
    """Whether images of the same Stokes planes differ in frequency, and so make a cube."""
    firsts = [image.frequency(0) for image in images]
    known = [frequency for frequency in firsts if frequency is not None]
    return len(known) == len(firsts) and bool(np.ptp(known) > _SAME_FREQUENCY * max(known))


def joined(images: Sequence[Image], pattern: str, is_listed: bool, folder: str) -> Image:
    """The cube of these images. `pattern` names it, if there is one, and its stand-in goes to `folder`."""
    listed = [(image, own) for image in images for own in range(image.channels)]
    order = np.argsort([image.frequency(own) or 0.0 for image, own in listed], kind="stable").tolist()
    places = [listed[index] for index in order]
    frequencies = np.array([image.frequency(own) for image, own in places])
    for index in np.flatnonzero(np.diff(frequencies) <= _SAME_FREQUENCY * frequencies[1:])[:1]:
        (one, own), (other, _) = places[index : index + 2]
        raise PolbiasError(
            f"{one.name} and {other.name} both hold {' '.join(one.stokes).strip() or 'a plane'} at "
            f"{one.channel_label(own)}. Give one file for each channel and Stokes plane: "
            "narrow the list or pattern."
        )
    widths = np.array([image.channel_widths[own] for image, own in places])
    cube = stacked(places, pattern, folder).at_frequencies(frequencies, widths)
    return replace(cube, listed_places=order) if is_listed and order != sorted(order) else cube


def stacked(places: Sequence[tuple[Image, int]], pattern: str, folder: str) -> Image:
    """The cube of some channels of some images, in this order. It has yet to be given their frequencies."""
    from .stand_in import write_stand_in  # only now, since it imports astropy

    first, last = places[0][0], places[-1][0]
    for image in dict.fromkeys(image for image, _ in places):
        _check_part(image, first)
    axis = first.axes.channel
    assert axis is not None
    name = pattern or f"{first.name} ... {last.name}"
    check_sides(name, *first.sky_shape[::-1], len(places))
    shape = (*first.shape[:axis], len(places), *first.shape[axis + 1 :])
    names = {f"CTYPE{n}": f"AXIS{n}" for n in range(1, len(shape) + 1)}
    file = replace(
        first.file,
        handle=write_stand_in(names, shape, folder),
        pixels=SeriesPixels([(image.pixels, own, unit_factor(image, first)) for image, own in places], axis),
        beams=_beams(places),
        cards=Cards(names, shape),
        opens_in_casa=False,
    )
    return replace(first, name=name, shape=shape, file=file)


def like(model: Image, **own: Any) -> Image:
    """Describe a file from one of the same likeness, which spares astropy and CASA thousands of calls."""
    file: ImageFile = own["file"]
    assert file.cards is not None
    axis = _only_channel(file.cards)
    scale = _HERTZ[file.cards.text(f"CUNIT{axis}")]
    frequency, width = (np.array([file.cards.values[f"{stem}{axis}"] * scale]) for stem in ("CRVAL", "CDELT"))
    file.handle = model.file.handle
    image = replace(model, unit=model.unit.parse(file.unit), **own).at_frequencies(frequency, np.abs(width))
    check_beams(image)
    return image


def _check_part(image: Image, first: Image) -> None:
    check_same_grid(image, first, any_channels=True)
    differences = {
        "the order of their axes": image.axes != first.axes,
        "having sky coordinates": (image.grid is None) != (first.grid is None),
        "POLCCONV": (image.convention or "IAU") != (first.convention or "IAU"),
    }
    for what in (what for what, differs in differences.items() if differs):
        raise PolbiasError(
            f"{image.name} and {first.name} differ in {what}. Give channels of one imaging run."
        )


def _beams(places: Sequence[tuple[Image, int]]) -> np.ndarray | None:
    planes = range(len(places[0][0].stokes))
    beams = np.array(
        [[image.beam(own, plane) or (0, 0, 0) for plane in planes] for image, own in places], float
    )
    return None if not beams.any() else beams[:1] if (beams == beams[0]).all() else beams


# Images whose frequencies the user gives, in place of whatever their headers say.

# It stands until the given frequencies replace it. A width of 1 Hz is the usual mark of an unknown one.


def at_given(image: Image, frequencies: np.ndarray, notes: list[str]) -> Image:
    """The image with these frequencies in Hz, one for each channel. A doubt is added to `notes`."""
    own = np.array([image.frequency(channel) or 0 for channel in (0, -1)])
    is_sound = own.min() > LOWEST_FREQUENCY and np.ptp(own) > len(frequencies) * _PLACEHOLDER["CDELT"]
    if (
        is_sound
        and not isinstance(image.pixels, SeriesPixels)
        and (own[1] - own[0]) * (frequencies[-1] - frequencies[0]) < 0
    ):
        notes.append(
            f"frequencies run against those in the header of {image.name}, which go from "
            f"{image.channel_label(0)} to {image.channel_label(-1)}. If the header is right, every RM has "
            "the wrong sign: reverse the list."
        )
    own_width = image.channel_widths if image.is_spectral else np.array([_PLACEHOLDER["CDELT"]])
    widths = spacings(frequencies) if len(frequencies) > 1 else own_width
    spectral = replace(image, coordinates=_spectral_coordinates(image), has_given_frequencies=True)
    return spectral.at_frequencies(frequencies, widths)


def _spectral_coordinates(image: Image) -> Record:
    """CASA's record of an image's coordinates, with a spectral one along its channels."""
    if image.is_spectral:
        return image.coordinates
    record = dict(image.coordinates)
    own = [
        key
        for key in record
        if (match := re.fullmatch(r"(?:linear|tabular)(\d+)", key))
        and list(record[f"pixelmap{match[1]}"]) == [image.axes.channel]
    ]
    if not own or any(key.startswith("spectral") for key in record):
        raise PolbiasError(
            f"{image.name} has no axis of its own that could take the frequencies. "
            "Export it with exportfits, and give the FITS file."
        )
    with LOCK, closing(casatools().coordsys()) as maker, closing(maker.newcoordsys(spectral=True)) as system:
        system.setrestfrequency(0.0)
        system.setreferencecode("Undefined", "spectral", adjust=False)
        record[re.sub("linear|tabular", "spectral", own[0])] = system.torecord()["spectral0"]
    del record[own[0]]
    return record


def in_given_order(images: Sequence[Image], frequencies: np.ndarray, pattern: str) -> list[Image]:
    """Files that each hold some channels, in the order of the given frequencies.

    That is by their own frequencies if those all differ. Otherwise it is the order of their list, or of
    the numbers in their names if `pattern` found them.
    """
    own = [image.frequency(0) or 0.0 for image in images]
    if len(set(own)) == len(own):
        direction = np.sign(frequencies[-1] - frequencies[0])
        return [images[index] for index in np.argsort(direction * np.array(own))]
    if not pattern:
        return list(images)
    whole, decimal = (
        sorted(images, key=lambda image: _counting(image.name, number))
        for number in (r"\d+", r"\d+(?:\.\d+)?")
    )
    if whole != decimal:
        raise PolbiasError(
            f"The names that fit {pattern} leave the order of their channels in doubt. "
            "Give the files as a list, in the order of frequencies."
        )
    return whole


def _counting(name: str, number: str) -> list[float | str]:
    """A key by which 'c9' comes before 'c10'."""
    return [float(part) if n % 2 else part for n, part in enumerate(re.split(f"({number})", name))]
