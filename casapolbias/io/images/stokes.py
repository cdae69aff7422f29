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

BEAM_TOLERANCE = 0.01  # relative, in width; imagers fit slightly different beams to the Stokes planes
_MAX_LISTED = 6  # images in a message
_CORRELATIONS = re.compile(r"[RLXY]{2}")
_DERIVED = re.compile(r"PF?(linear|total)|Pangle")


class StokesPlane(NamedTuple):
    """An image, and the number of one of its Stokes planes."""

    image: Image
    number: int

    def beam(self, channel: int) -> Beam | None:
        """Return the beam of a channel, or None."""
        return self.image.beam(channel, self.number)


@dataclass(frozen=True)
class StokesInput:
    """The Stokes planes of a run, by their letters. I and V are among them only if they fit Q."""

    planes: dict[str, StokesPlane]
    layers: dict[str, ImageLayer]
    """The pixels of each plane, in Q's unit and with the IAU's sign of U."""
    without_i: str
    """Why Stokes I cannot be used, with the fix; '' if it can, or if there is none."""

    @property
    def image(self) -> Image:
        """The image that holds Stokes Q."""
        return self.planes["Q"].image

    def beam(self, channel: int) -> Beam | None:
        """Return the beam of Q in a channel, or else that of U, or None."""
        return self.planes["Q"].beam(channel) or self.planes["U"].beam(channel)

    def pixel_beam(self, channel: int, name: str = "Q") -> PixelBeam | None:
        """Return the beam of a Stokes plane, or else that of Q, in pixels.

        Returns None if there is no beam or no grid, or if the beam is wider than the image.
        """
        beam = (self.planes[name].beam(channel) if name in self.planes else None) or self.beam(channel)
        found = self.image.grid.in_pixels(beam) if beam and self.image.grid else None
        return found if found and found.major < max(self.image.sky_shape) else None

    @property
    def pixel_beams(self) -> list[PixelBeam | None]:
        """The beam of Q in each channel, in pixels."""
        return [self.pixel_beam(channel) for channel in range(self.image.channels)]

    def with_images(self, changed: Callable[[Image], Image]) -> StokesInput:
        """Return the same planes with `changed` applied to each image, as after smoothing or binning."""
        planes = {name: plane._replace(image=changed(plane.image)) for name, plane in self.planes.items()}
        return replace(self, planes=planes)

    def beam_mismatch(self, name: str, channels: Iterable[int]) -> str:
        """Return the message with which `check_beams` would refuse a plane, or ''."""
        try:
            self.check_beams(name, channels)
        except PolbiasError as error:
            return str(error)
        return ""

    def require_i(self, who: str, channels: Iterable[int] = ()) -> None:
        """Refuse an input without a Stokes I that has Q's beam in these channels. `who` needs it."""
        if "I" not in self.layers:
            lack = self.without_i or f"There is none in {self.image.name}. Add it to imagename."
            raise PolbiasError(f"{who} needs Stokes I. {lack}")
        self.check_beams("I", channels)

    def check_beams(self, name: str, channels: Iterable[int]) -> None:
        """Refuse the Stokes plane `name` if its beam differs from Q's in any of these channels."""
        for channel in channels:
            ours, theirs = self.planes["Q"].beam(channel), self.planes[name].beam(channel)
            if ours and theirs and ours != theirs and ours.mismatch(theirs) > BEAM_TOLERANCE:
                where = f" in channel {channel}" if self.image.channels > 1 else ""
                raise PolbiasError(
                    f"The beams of Q in {self.image.name} ({ours}) and of {name} in "
                    f"{self.planes[name].image.name} ({theirs}) are over {BEAM_TOLERANCE:.0%} "
                    f"apart{where}. Give them one beam with imsmooth."
                )


def find_stokes(images: Sequence[Image], inputstokes: str, log: TaskLog) -> StokesInput:
    """Find Q and U among the images' planes, and I and V if they are there and fit Q.

    `inputstokes` has a letter for each plane, such as 'IQU', or is '' if the headers' labels hold.
    """
    every = [StokesPlane(image, index) for image in images for index in range(len(image.stokes))]
    labels = [label for image in images for label in image.stokes]
    if inputstokes:
        labels = _given_labels(images, inputstokes, log)
    # The labels Q, U, V and one more mean a header that is off by one, over the planes I, Q, U and V.
    shifted = not inputstokes and any(image.stokes[:-1] == ("Q", "U", "V") for image in images)
    if shifted or labels.count("Q") != 1 or labels.count("U") != 1:
        raise _label_error(images, labels)
    planes = {name: every[labels.index(name)] for name in "QUIV" if labels.count(name) == 1}
    q, u = planes["Q"], planes["U"]
    if (q.image.absolute_name, q.number) == (u.image.absolute_name, u.number):
        raise PolbiasError(f"{q.image.name} was given as both Q and U. Give each its own image.")

    layers = {}
    without_i = "Several planes are labelled I. Give only one." if labels.count("I") > 1 else ""
    for name, plane in planes.items():
        try:
            factor = _factor_to_q(name, plane.image, q.image)
        except PolbiasError as error:
            if name == "U":
                raise
            if name == "I":
                without_i = str(error)
            continue
        sign = _sign_of_u(u.image if u.image.convention else q.image, log) if name == "U" else 1
        layers[name] = ImageLayer.of(plane.image, plane.number, sign * factor)
    return StokesInput({name: planes[name] for name in layers}, layers, without_i)


def _factor_to_q(name: str, image: Image, q: Image) -> float:
    """Return the factor from a Stokes plane's unit to Q's. A plane that does not fit Q is refused."""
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


def _given_labels(images: Sequence[Image], inputstokes: str, log: TaskLog) -> list[str]:
    """Return the letters of `inputstokes`, and warn of those that differ from the headers' labels."""
    found = [(image.name, label) for image in images for label in image.stokes]
    labels = list(re.sub(r"[\s,]", "", inputstokes.upper()))
    if not {"Q", "U"} <= set(labels) <= set("IQUV") or len(set(labels)) < len(labels):
        raise PolbiasError(
            f"inputstokes={inputstokes!r} is not allowed. Give Q and U, and perhaps I and V, "
            "once each and in the order of the images, such as 'IQU'."
        )
    if len(labels) != len(found):
        raise PolbiasError(
            f"inputstokes={inputstokes!r} names {len(labels)} planes, but imagename holds {len(found)} "
            f"({_list_labels(images)}). Give one letter for each."
        )
    if any(new in "QU" and _CORRELATIONS.fullmatch(old) for (_, old), new in zip(found, labels)):
        raise _label_error(images, [label for _, label in found])
    wrong = [
        f"{name} is labelled {old} but was taken as {new}"
        for (name, old), new in zip(found, labels)
        if old not in ("", new)
    ]
    if wrong:
        log.warn(f"{'; '.join(wrong)}, as inputstokes says.")
    return labels


def _label_error(images: Sequence[Image], labels: list[str]) -> PolbiasError:
    if any(map(_CORRELATIONS.fullmatch, labels)):
        return PolbiasError(
            f"The input holds correlations, not Stokes Q and U ({_list_labels(images)}). "
            "Image the data again with stokes='IQUV'."
        )
    if all(_DERIVED.fullmatch(label) for label in labels):
        return PolbiasError(
            f"The input was made from Stokes Q and U, and no longer holds them ({_list_labels(images)}). "
            "Give the Stokes image itself: the one with Q and U that polbias or immath was given."
        )
    return PolbiasError(
        "One Stokes Q and one Stokes U are needed, and the labels do not show them "
        f"({_list_labels(images)}). Give both in imagename. Where labels are missing or wrong, say what the "
        "images are, as in inputstokes='QU'."
    )


def _list_labels(images: Sequence[Image]) -> str:
    parts = [f"{image.name}: {' '.join(image.stokes) or 'no Stokes axis'}" for image in images[:_MAX_LISTED]]
    if len(images) > _MAX_LISTED:
        parts.append(
            f"and {len(images) - _MAX_LISTED} more, which make no cube unless their headers or the "
            "parameter frequencies give one frequency for each"
        )
    return "; ".join(parts)
