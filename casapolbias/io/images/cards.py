"""Coordinate cards."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any, Hashable

from .image import HERTZ
from .image_file import FREQUENCY_TYPE, Cards, ImageFile

_HERTZ = {unit.upper(): scale for unit, scale in {**HERTZ, "": 1.0}.items()}


def likeness(file: ImageFile) -> Hashable | None:
    """The same for files of one channel whose coordinates differ at most in its frequency and width."""
    axis = _only_channel(file.cards)
    if file.cards is None or axis is None:
        return None
    free = (f"CRVAL{axis}", f"CDELT{axis}", "DATE-OBS", "MJD-OBS", "RESTFRQ", "RESTFREQ", "ALTRVAL")
    return (
        file.cards.shape,
        file.label,
        tuple(item for item in file.cards.values.items() if item[0] not in free),
    )


def _only_channel(cards: Cards | None) -> int | None:
    """The number of a plain frequency axis whose one pixel is its reference."""
    for axis, length in enumerate(cards.shape if cards else (), 1):
        assert cards is not None
        numbers = [cards.values.get(f"{stem}{axis}") for stem in ("CRVAL", "CDELT")]
        if (
            FREQUENCY_TYPE.fullmatch(cards.text(f"CTYPE{axis}"))
            and (length, cards.values.get(f"CRPIX{axis}"), cards.values.get(f"PC{axis}_{axis}", 1))
            == (1, 1, 1)
            and all(isinstance(number, (int, float)) and number for number in numbers)
            and cards.text(f"CUNIT{axis}") in _HERTZ
        ):
            return axis
    return None


_ON_THE_SKY = re.compile(r"RA\b|DEC\b|.LON|.LAT|..L[NT]-")


_SPECTRAL = re.compile(r"FREQ|V(ELO|RAD|OPT)|FELO|WAV[EN]|AWAV|ENER|AFRQ|ZOPT|BETA")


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


def _with_dropped_axes(file: ImageFile, is_channel: bool) -> ImageFile:
    """A plane that was cut from a cube keeps its label and its frequency in the cards of absent axes."""
    if file.cards is None:
        return file
    shape = labelled = file.cards.shape
    while kind := re.match("FREQ|STOKES", file.cards.text(f"CTYPE{len(shape) + 1}")):
        shape += (1,)
        labelled = shape if is_channel or kind[0] == "STOKES" else labelled
    return with_cards(file, replace(file.cards, shape=labelled))
