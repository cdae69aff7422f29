"""Files that each hold a channel, or a few, as one cube in order of frequency."""

from __future__ import annotations

import os
import re
from dataclasses import replace
from typing import Any, Hashable, Sequence

import numpy as np

from ...errors import PolbiasError
from ...imaging.limits import check_sides
from ..formats.cards import FREQUENCY_TYPE, Cards
from ..formats.image_file import ImageFile
from ..formats.pixels import SeriesPixels
from .channels import HERTZ
from .description import Image, check_beams
from .layer import check_same_grid, unit_factor

_BAND_AVERAGE = re.compile(r"-MFS-")  # in the names that WSClean gives
_SAME_FREQUENCY = 1e-9  # as a share of it
_HERTZ = {unit.upper(): scale for unit, scale in {**HERTZ, "": 1.0}.items()}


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
    from ..formats.stand_in import write_stand_in  # only now, since it imports astropy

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
