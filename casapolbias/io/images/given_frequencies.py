"""Images whose frequencies the user gives, in place of whatever their headers say."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any, Sequence

import numpy as np

from ...errors import PolbiasError
from ...imaging.limits import LOWEST_FREQUENCY
from ..casa.startup import LOCK, casatools
from ..casa.tools import closing
from ..formats.cards import FREQUENCY_TYPE, Cards
from ..formats.image_file import ImageFile
from ..formats.pixels import SeriesPixels
from .channels import HERTZ, Record, spacings
from .description import Image

_ON_THE_SKY = re.compile(r"RA\b|DEC\b|.LON|.LAT|..L[NT]-")
_SPECTRAL = re.compile(r"FREQ|V(ELO|RAD|OPT)|FELO|WAV[EN]|AWAV|ENER|AFRQ|ZOPT|BETA")
# It stands until the given frequencies replace it. A width of 1 Hz is the usual mark of an unknown one.
_PLACEHOLDER: dict[str, Any] = {"CTYPE": "FREQ", "CUNIT": "Hz", "CRVAL": 1e9, "CRPIX": 1.0, "CDELT": 1.0}


def channel_axis_in(cards: Cards) -> tuple[int, int]:
    """The number, from 1, and the length of the channel axis. If there is none, those of a new last axis."""
    kinds = {axis: cards.text(f"CTYPE{axis}") for axis in range(1, len(cards.shape) + 1)}
    sky = [axis for axis, kind in kinds.items() if _ON_THE_SKY.match(kind)] or [1, 2]
    others = [axis for axis, kind in kinds.items() if axis not in sky and kind != "STOKES"]
    fitting = [axis for axis in others if cards.shape[axis - 1] > 1]
    fitting += [axis for axis in others if _SPECTRAL.match(kinds[axis])]
    return (fitting[0], cards.shape[fitting[0] - 1]) if fitting else (len(cards.shape) + 1, 1)


def with_frequency_axis(file: ImageFile) -> ImageFile:
    """A FITS or MIRIAD file with a plain frequency axis, so that a missing or faulty one does no harm."""
    assert file.cards is not None
    cards, (axis, _) = file.cards, channel_axis_in(file.cards)
    numbers = [cards.values.get(f"{stem}{axis}") for stem in ("CRVAL", "CDELT")]
    if (
        axis <= len(cards.shape)
        and FREQUENCY_TYPE.fullmatch(cards.text(f"CTYPE{axis}"))
        and cards.text(f"CUNIT{axis}") in ("", *map(str.upper, HERTZ))
        and all(isinstance(number, (int, float)) and number for number in numbers)
    ):
        return file  # its frequencies may still tell the order of several files
    of_axis = re.compile(rf"(PC|CD)0*{axis}_?0*{axis}")
    values = {key: value for key, value in cards.values.items() if not of_axis.fullmatch(key)}
    values.update({f"{stem}{axis}": value for stem, value in _PLACEHOLDER.items()})
    if any(re.match(r"CD\d_", key) for key in values):
        values[f"CD{axis}_{axis}"] = _PLACEHOLDER["CDELT"]
    return with_cards(file, Cards(values, cards.shape + (1,) * (axis - len(cards.shape))))


def with_cards(file: ImageFile, cards: Cards) -> ImageFile:
    """The same pixels under other cards, which may add axes of length 1."""
    if file.cards and cards.shape == file.cards.shape:
        return replace(file, cards=cards)
    pixels = replace(file.pixels, shape=cards.shape)  # type: ignore[type-var]
    return replace(file, pixels=pixels, cards=cards, opens_in_casa=False)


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
