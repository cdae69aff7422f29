"""Finding Q, U, I and V among the planes of the input, and checking that they belong together."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from typing import Callable, Iterable, NamedTuple, Sequence

from ...arrays.beams import Beam
from ...arrays.planes import PixelBeam
from ...arrays.units import Unit
from ...casa.tools import TaskLog
from ...errors import PolbiasError
from .image import Image
from .layer import ImageLayer, check_same_grid, unit_factor

BEAM_TOLERANCE = 0.01
_MOST_LISTED = 6  # images in a message
_CORRELATIONS = re.compile(r"[RLXY]{2}")
_DERIVED = re.compile(r"PF?(linear|total)|Pangle")


class StokesPlane(NamedTuple):
    """An image, and the number of one of its Stokes planes."""

    image: Image
    number: int

    def beam(self, channel: int) -> Beam | None:
        """The beam of a channel, or None."""
        return self.image.beam(channel, self.number)


@dataclass(frozen=True)
class StokesInput:
    """Layers are in Q's unit and follow the IAU. I and V are among them only if they fit Q."""

    planes: dict[str, StokesPlane]
    layers: dict[str, ImageLayer]
    without_i: str
    """Why I cannot be used, with the fix; '' if it can, or if there is none."""

    @property
    def image(self) -> Image:
        """The image that holds Stokes Q."""
        return self.planes["Q"].image

    def beam(self, channel: int) -> Beam | None:
        """The beam of Stokes Q in a channel, or None."""
        return self.planes["Q"].beam(channel) or self.planes["U"].beam(channel)

    def pixel_beam(self, channel: int, name: str = "Q") -> PixelBeam | None:
        """The beam of a Stokes plane, or else that of Q, on the pixels. None for a placeholder."""
        beam = (self.planes[name].beam(channel) if name in self.planes else None) or self.beam(channel)
        found = self.image.grid.in_pixels(beam) if beam and self.image.grid else None
        is_real = found and found.major < max(self.image.sky_shape)
        return found if is_real else None

    @property
    def pixel_beams(self) -> list[PixelBeam | None]:
        """The beam of Q in each channel, on the pixels."""
        return [self.pixel_beam(channel) for channel in range(self.image.channels)]

    def with_images(self, changed: Callable[[Image], Image]) -> StokesInput:
        """The same planes with other descriptions of their images, as after a step that changes them."""
        planes = {name: plane._replace(image=changed(plane.image)) for name, plane in self.planes.items()}
        return replace(self, planes=planes)

    def misfit(self, name: str, channels: Iterable[int]) -> str:
        """Why a plane's beam is not that of Q in these channels, with the fix; '' if it is."""
        try:
            self.check_beams(name, channels)
        except PolbiasError as error:
            return str(error)
        return ""

    def require_i(self, who: str, channels: Iterable[int] = ()) -> None:
        """Refuse an input without a usable Stokes I, or one with another beam than Q in these channels."""
        if "I" not in self.layers:
            lack = self.without_i or f"There is none in {self.image.name}. Add it to imagename."
            raise PolbiasError(f"{who} needs Stokes I. {lack}")
        self.check_beams("I", channels)

    def check_beams(self, name: str, channels: Iterable[int]) -> None:
        """Refuse a plane whose beam is not that of Q."""
        for channel in channels:
            ours, theirs = self.planes["Q"].beam(channel), self.planes[name].beam(channel)
            if ours and theirs and ours != theirs and ours.mismatch(theirs) > BEAM_TOLERANCE:
                where = f" in channel {channel}" * (self.image.channels > 1)
                raise PolbiasError(
                    f"The beams of Q in {self.image.name} ({ours}) and of {name} in "
                    f"{self.planes[name].image.name} ({theirs}) are over {BEAM_TOLERANCE:.0%} "
                    f"apart{where}. Give them one beam with imsmooth."
                )


def find_stokes(images: Sequence[Image], inputstokes: str, log: TaskLog) -> StokesInput:
    """Find Q and U among the images' planes, and I and V if they are there and fit."""
    every = [StokesPlane(image, index) for image in images for index in range(len(image.stokes))]
    found = [plane.image.stokes[plane.number] for plane in every]
    labels = _relabelled(every, found, inputstokes, log) if inputstokes else found
    # Q, U, V and one more are I, Q, U and V under a header that is off by one.
    shifted = not inputstokes and any(image.stokes[:-1] == ("Q", "U", "V") for image in images)
    if shifted or labels.count("Q") != 1 or labels.count("U") != 1:
        raise _unlabelled(images, labels)
    planes = {name: every[labels.index(name)] for name in "QUIV" if labels.count(name) == 1}
    q, u = planes["Q"], planes["U"]
    if (q.image.absolute_name, q.number) == (u.image.absolute_name, u.number):
        raise PolbiasError(f"{q.image.name} was given as both Q and U. Give each its own image.")

    layers, without_i = {}, "Several planes are labelled I. Give only one." * (labels.count("I") > 1)
    for name, plane in planes.items():
        try:
            factor = _factor_to_q(name, plane.image, q.image)
        except PolbiasError as error:
            if name == "U":
                raise
            without_i = str(error) if name == "I" else without_i
            continue
        sign = _sign_of_u(u.image if u.image.convention else q.image, log) if name == "U" else 1
        layers[name] = ImageLayer.of(plane.image, plane.number, sign * factor)
    return StokesInput({name: planes[name] for name in layers}, layers, without_i)


def _factor_to_q(name: str, image: Image, q: Image) -> float:
    """What turns a Stokes plane into Q's unit. One that does not fit Q is refused."""
    # A Faraday cube is made from the whole band, and so has one Stokes I for all its depths.
    serves_all = name == "I" and image.channels == 1 and q.channel_kind == "Faraday depth"
    check_same_grid(image, q, any_channels=serves_all)
    if serves_all and "RMSF" in q.unit.per and "RMSF" not in image.unit.per:
        image = replace(image, unit=Unit.parse(f"{image.unit.text}/RMSF"))
    return unit_factor(image, q)


def _sign_of_u(image: Image, log: TaskLog) -> int:
    if image.convention not in ("", "IAU", "COSMO"):
        raise PolbiasError(f"{image.name} has POLCCONV={image.convention!r}. Set it to 'IAU' or 'COSMO'.")
    if image.convention != "COSMO":
        return 1
    log.warn(
        f"{image.name} follows the COSMO convention. The sign of U was turned: all results follow the IAU."
    )
    return -1


def _relabelled(every: list[StokesPlane], found: list[str], inputstokes: str, log: TaskLog) -> list[str]:
    labels = list(re.sub(r"[\s,]", "", inputstokes.upper()))
    if not {"Q", "U"} <= set(labels) <= set("IQUV") or len(set(labels)) < len(labels):
        raise PolbiasError(
            f"inputstokes={inputstokes!r} is not allowed. Give Q and U, and perhaps I and V, "
            "once each and in the order of the images, such as 'IQU'."
        )
    if len(labels) != len(every):
        raise PolbiasError(
            f"inputstokes={inputstokes!r} names {len(labels)} planes, but imagename holds {len(every)} "
            f"({_listed([plane.image for plane in every if plane.number == 0])}). Give one letter for each."
        )
    if any(new in "QU" and _CORRELATIONS.fullmatch(old) for old, new in zip(found, labels)):
        raise _unlabelled([plane.image for plane in every if plane.number == 0], found)
    wrong = [
        f"{plane.image.name} is labelled {old} but was taken as {new}"
        for plane, old, new in zip(every, found, labels)
        if old not in ("", new)
    ]
    if wrong:
        log.warn(f"{'; '.join(wrong)}, as inputstokes says.")
    return labels


def _unlabelled(images: Sequence[Image], labels: list[str]) -> PolbiasError:
    if any(map(_CORRELATIONS.fullmatch, labels)):
        return PolbiasError(
            f"The input holds correlations, not Stokes Q and U ({_listed(images)}). "
            "Image the data again with stokes='IQUV'."
        )
    if all(_DERIVED.fullmatch(label) for label in labels):
        return PolbiasError(
            f"The input was made from Stokes Q and U, and no longer holds them ({_listed(images)}). "
            "Give the Stokes image itself: the one with Q and U that polbias or immath was given."
        )
    return PolbiasError(
        f"One Stokes Q and one Stokes U are needed, and the labels do not show them ({_listed(images)}). "
        "Give both in imagename. Where labels are missing or wrong, say what the images are, "
        "as in inputstokes='QU'."
    )


def _listed(images: Sequence[Image]) -> str:
    shown = (f"{image.name}: {' '.join(image.stokes) or 'no Stokes axis'}" for image in images[:_MOST_LISTED])
    more = len(images) - _MOST_LISTED
    rest = (
        f"; and {more} more, which make no cube unless their headers or the parameter frequencies give "
        "one frequency for each"
    )
    return "; ".join(shown) + rest * (more > 0)
