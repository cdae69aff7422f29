"""From names to images: which format a file has, and which files make one cube."""

from __future__ import annotations

import os
import re
from contextlib import ExitStack
from dataclasses import replace
from typing import Hashable, Sequence

from ...errors import PolbiasError
from ..casa.tools import explained, plain_name, temporary_folder
from ..formats import miriad, paged
from ..formats.cards import is_fits
from ..formats.image_file import ImageFile
from ..names import exists, locate, matches, missing, primary_beam_names
from . import series
from .description import Image, describe
from .layer import check_same_grid

__all__ = ["Image", "Reader", "exists", "locate"]

_MOST_STOKES_FILES = 4  # a longer list must be one of channels


class Reader:
    """Describes images. The links and temporary files that they need last as long as `stack`."""

    def __init__(self, stack: ExitStack, scratch: str | None = None) -> None:
        self._stack = stack
        self._local = stack.enter_context(temporary_folder())
        self.scratch = scratch or self._local
        """The folder for unpacked files, which workers on other machines can reach."""
        self._unpacked: dict[str, str] = {}
        self._models: dict[Hashable, Image] = {}
        self.paths: list[str] = []
        """Of all that was read."""
        self.notes: list[str] = []
        """Doubts about what was read, as warnings for the user."""
        self.error_maps: dict[str, str] = {}
        """The names of the noise images for 'Q' and 'U' that came in the same file as they."""

    def read(self, name: str) -> Image:
        """The image of a name, or the cube of a pattern that fits a file for each channel."""
        if exists(name):
            return self._one(name)
        first, *others = self.read_all([name])
        if others:
            raise PolbiasError(
                f"{name} fits several images, such as {first.name} and {others[0].name}. Narrow it to one, "
                "or to the channels of one cube."
            )
        return first

    def read_all(self, names: Sequence[str], planes: int = 0) -> list[Image]:
        """The images of some names and patterns. Files that differ only in frequency become one cube.

        `planes` is the number of Stokes planes that the user has labelled, or 0. Each pattern is then a cube
        of its own, since the files' labels may be wrong.
        """
        patterns = {found: "" if found == name else name for name in names for found in self._matches(name)}
        listed = [found for name in names for found in matches(name)]
        files = series.without_band_averages(listed, self.notes)
        many = len(files) > _MOST_STOKES_FILES or any(patterns.values())
        if not many:
            files = [plane for name in files for plane in self._planes_of(name)]
        images = [self._one(name, among_many=many) for name in files]
        if planes == sum(len(image.stokes) for image in images):
            return images
        groups: dict[Hashable, list[Image]] = {}
        for image in images:
            groups.setdefault((image.stokes, planes and patterns.get(image.name)), []).append(image)
        result = []
        for group in groups.values():
            pattern, *others = {patterns.get(image.name, "") for image in group}
            is_whole = not others and len(groups) == len(names)
            result += (
                [series.joined(group, pattern * is_whole, self._local)] if series.is_series(group) else group
            )
        return result if len(result) < len(images) else images

    def primary_beam_beside(self, image: Image) -> Image | None:
        """The primary beam that the imager left beside an image named .pbcor, if it lies on the same grid."""
        return self.beside(image, primary_beam_names(image.name))

    def beside(self, image: Image, names: Sequence[str]) -> Image | None:
        """The first of these images that exists and lies on the same grid."""
        for name in filter(exists, names):
            notes = len(self.notes)
            try:
                response = self._one(name)
                check_same_grid(response, image, any_channels=response.channels == 1)
                return response
            except (PolbiasError, OSError):
                continue  # nobody asked for this file, so it must not stop the run
            finally:
                del self.notes[notes:]
        return None

    def _matches(self, name: str) -> list[str]:
        found = matches(name)
        if not found:
            raise missing(name)
        return found

    def _planes_of(self, name: str) -> list[str]:
        """The extensions of a FITS file that has one for each Stokes plane, or else the name itself."""
        path, extension = locate(name)
        if extension is not None or not (os.path.isfile(path) and is_fits(path)):
            return [name]
        from ..formats import fits  # only now, since it imports astropy

        planes, errors = fits.named_planes(self._plain_fits(path, name), name)
        if len(errors) == 2:
            self.error_maps = {label: f"{name}[{error}]" for label, error in errors.items()}
        return [f"{name}[{plane}]" for plane in planes] or [name]

    def _plain_fits(self, path: str, name: str) -> str:
        from ..formats import fits

        if path not in self._unpacked:
            self._unpacked[path] = fits.unpacked(path, name, self.scratch)
        return self._unpacked[path]

    def _one(self, name: str, among_many: bool = False) -> Image:
        path, extension = locate(name)
        self.paths.append(path)
        with explained(f"{name} cannot be opened as an image", "Check that it is whole, or copy it again."):
            file = self._stored(name, path, extension)
            if among_many:
                file = _with_dropped_axes(file)
            likeness = series.likeness(file) if among_many else None
            if likeness in self._models:
                return series.like(
                    self._models[likeness], name=name, path=path, extension=extension, file=file
                )
            image = self._described(name, path, extension, file)
        if likeness:
            self._models[likeness] = image
        self.notes += file.notes
        return image

    def _described(self, name: str, path: str, extension: str | None, file: ImageFile) -> Image:
        if file.cards is None:
            return describe(name, path, extension, file, None)
        from ..formats import stand_in  # only now, since it imports astropy

        header = stand_in.read_coordinates(file.cards, name, file.notes)
        file.handle = stand_in.write_stand_in(header.cards, file.cards.shape, self._local)
        file.keywords.update(header.keywords)
        return describe(name, path, extension, file, header)

    def _stored(self, name: str, path: str, extension: str | None) -> ImageFile:
        if os.path.isfile(path) and is_fits(path):
            from ..formats import fits

            plain = self._plain_fits(path, name)
            file = fits.read_fits(plain, extension, name, self.scratch)
            file.opens_in_casa &= plain == path
            return file
        if extension is not None:
            raise PolbiasError(f"{name}: only a FITS file has extensions. Leave out [{extension}].")
        for is_kind, read in ((paged.is_table, paged.read_paged), (paged.is_virtual, paged.read_virtual)):
            if is_kind(path):
                return read(path, self._stack.enter_context(plain_name(path)), name)
        if miriad.is_miriad(path):
            return miriad.read_miriad(path, name)
        if os.path.isdir(path):
            os.listdir(path)  # a missing permission is the likelier cause, and raises here
        cause = "is empty" if os.path.isfile(path) and not os.path.getsize(path) else "is not an image"
        raise PolbiasError(f"{name} {cause}. Give a CASA, FITS or MIRIAD image.")


def _with_dropped_axes(file: ImageFile) -> ImageFile:
    """A channel that was saved as a plane keeps its frequency and label in the cards of absent axes."""
    if file.cards is None:
        return file
    shape = file.cards.shape
    while re.match("FREQ|STOKES", file.cards.text(f"CTYPE{len(shape) + 1}")):
        shape += (1,)
    if shape == file.cards.shape:
        return file
    pixels = replace(file.pixels, shape=shape)  # type: ignore[type-var]
    return replace(file, pixels=pixels, cards=replace(file.cards, shape=shape), opens_in_casa=False)
