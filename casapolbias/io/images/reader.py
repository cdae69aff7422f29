"""From names to images: which format a file has, and which files make one cube."""

from __future__ import annotations

import os
from contextlib import ExitStack
from typing import Hashable, Sequence

import numpy as np

from ...arrays.beams import Beam
from ...casa.tools import TaskLog, explained, plain_name, temporary_folder
from ...errors import PolbiasError
from ..files import exists, locate, matches, missing, primary_beam_names
from ..number_file import Listed, Quantity, read_numbers
from . import casa_image as paged
from . import miriad, series
from . import series as given_frequencies
from .cards import _with_dropped_axes, channel_axis_in, with_frequency_axis
from .cards import likeness as likeness_of
from .image import Image, describe
from .image_file import ImageFile, is_fits
from .layer import check_same_grid
from .regrid import on_one_grid, overlap

__all__ = ["Image", "Reader", "exists", "locate", "overlap"]

_MOST_STOKES_FILES = 4  # a longer list must be one of channels
_MOST_KEPT_OPEN = 32  # CASA images, which are slow to open, but hold several files each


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
        self.regridded = ""
        """What was done to bring bands to one grid, for the log."""
        self.error_maps: dict[str, str] = {}
        """The names of the noise images for 'Q' and 'U' that came in the same file as they."""
        self.frequencies: np.ndarray | None = None
        """In Hz. Once set, they replace those of every cube that is read and has as many channels."""

    def read(self, name: str) -> Image:
        """The image of a name, or the cube of a pattern that fits a file for each channel."""
        if exists(name):
            return self._with_given(self._one(name))
        first, *others = self.read_all([name])
        if others:
            raise PolbiasError(
                f"{name} fits several images, such as {first.name} and {others[0].name}. Narrow it to one, "
                "or to the channels of one cube."
            )
        return first

    def read_all(self, names: Sequence[str], planes: int = 0, beam: Beam | None = None) -> list[Image]:
        """The images of some names and patterns. Files that differ only in frequency become one cube.

        `planes` is the number of Stokes planes that the user has labelled, or 0. Each pattern is then a cube
        of its own, since the files' labels may be wrong. `beam` replaces the files' own.
        """
        patterns = {found: "" if found == name else name for name in names for found in self._matches(name)}
        listed = [found for name in names for found in matches(name)]
        files = series.without_band_averages(listed, self.notes)
        many = len(files) > _MOST_STOKES_FILES or any(patterns.values())
        if not many:
            files = [plane for name in files for plane in self._planes_of(name)]
        images = [self._one(name, among_many=many, is_part=True, beam=beam) for name in files]
        if planes == sum(len(image.stokes) for image in images):
            return list(map(self._with_given, images))
        if len(images) > 1 and self.frequencies is None:
            images, regridded = on_one_grid(images, self.scratch, self.notes)
            self.regridded = self.regridded or regridded
        groups: dict[Hashable, list[Image]] = {}
        for image in images:
            groups.setdefault((image.stokes, planes and patterns.get(image.name)), []).append(image)
        result = []
        for group in groups.values():
            pattern, *others = {patterns.get(image.name, "") for image in group}
            is_whole = not others and len(groups) == len(names)
            result += self._joined(group, "" if others else pattern, pattern * is_whole)
        return list(map(self._with_given, result if len(result) < len(images) else images))

    def numbers(self, name: str, shown: str, quantity: Quantity, log: TaskLog) -> list[Listed]:
        """The entries of a text file with a number for each channel. `shown` names it in messages."""
        self.paths.append(path := locate(name)[0])
        entries = read_numbers(path, shown, quantity)
        if units := sorted({entry.unit for entry in entries} - {""}):
            log.info(f"{shown} was read in {' and '.join(units)}.")
        return entries

    def _joined(self, group: list[Image], pattern: str, name: str) -> list[Image]:
        """One cube if the images, which `pattern` may have found, are its channels. Else the images."""
        given, count = self.frequencies, sum(image.channels for image in group)
        has_axes = all(image.axes.channel is not None for image in group)
        if given is not None and len(given) != count and len(group) > _MOST_STOKES_FILES:
            raise PolbiasError(
                f"frequencies has {len(given)} values, and the files {group[0].name} to {group[-1].name} "
                f"hold {count} channels. Give one for each. Files without Stokes labels need a pattern for "
                "each Stokes plane, and inputstokes."
            )
        if given is None or len(given) != count or len(group) == 1 or not has_axes:
            return (
                [series.joined(group, name, not pattern, self._local)] if series.is_series(group) else group
            )
        ordered = given_frequencies.in_given_order(group, given, pattern)
        places = [(image, own) for image in ordered for own in range(image.channels)]
        return [series.stacked(places, name, self._local)]

    def _with_given(self, image: Image) -> Image:
        given = self.frequencies
        if given is None or len(given) != image.channels or image.axes.channel is None:
            return image
        with explained(f"{image.name} cannot take the given frequencies", "Export it to FITS first."):
            return given_frequencies.at_given(image, given, self.notes)

    def primary_beam_beside(self, image: Image) -> Image | None:
        """The primary beam that the imager left beside an image named .pbcor, if it lies on the same grid."""
        return self.beside(image, primary_beam_names(image.name))

    def beside(self, image: Image, names: Sequence[str]) -> Image | None:
        """The first of these images that exists and lies on the same grid."""
        for name in filter(exists, names):
            notes = len(self.notes)
            try:
                response = self._with_given(self._one(name))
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
        if extension is not None or not is_fits(path):
            return [name]
        from . import fits  # only now, since it imports astropy

        planes, errors = fits.named_planes(self._plain_fits(path, name), name)
        if len(errors) == 2:
            self.error_maps = {label: f"{name}[{error}]" for label, error in errors.items()}
        return [f"{name}[{plane}]" for plane in planes] or [name]

    def _plain_fits(self, path: str, name: str) -> str:
        from . import fits

        if path not in self._unpacked:
            self._unpacked[path] = fits.unpacked(path, name, self.scratch)
        return self._unpacked[path]

    def _one(
        self, name: str, among_many: bool = False, is_part: bool = False, beam: Beam | None = None
    ) -> Image:
        """`is_part` is for a file that may hold only some of the channels."""
        path, extension = locate(name)
        self.paths.append(path)
        with explained(f"{name} cannot be opened as an image", "Check that it is whole, or copy it again."):
            file = self._stored(name, path, extension)
            if beam:
                file.beams = np.array([[beam]])
                file.notes = [note for note in file.notes if "inputbeam" not in note]  # they were heeded
            file = _with_dropped_axes(file, among_many)
            if file.cards and self.frequencies is not None:
                length = channel_axis_in(file.cards)[1]
                if is_part or length == len(self.frequencies) > 1:
                    file = with_frequency_axis(file)
            likeness = likeness_of(file) if among_many else None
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
        from . import stand_in  # only now, since it imports astropy

        header = stand_in.read_coordinates(file.cards, name, file.notes)
        file.handle = stand_in.write_stand_in(header.cards, file.cards.shape, self._local)
        file.keywords.update(header.keywords)
        return describe(name, path, extension, file, header)

    def _stored(self, name: str, path: str, extension: str | None) -> ImageFile:
        if is_fits(path):
            from . import fits

            plain = self._plain_fits(path, name)
            file = fits.read_fits(plain, extension, name, self.scratch)
            file.opens_in_casa &= plain == path
            return file
        if extension is not None:
            raise PolbiasError(f"{name}: only a FITS file has extensions. Leave out [{extension}].")
        for is_kind, read in ((paged.is_table, paged.read_paged), (paged.is_virtual, paged.read_virtual)):
            if is_kind(path):
                handle = self._stack.enter_context(plain_name(path))
                with ExitStack() as briefly:
                    is_kept = len(self.paths) <= _MOST_KEPT_OPEN
                    return read(path, handle, name, self._stack if is_kept else briefly)
        if miriad.is_miriad(path):
            return miriad.read_miriad(path, name)
        if os.path.isdir(path):
            os.listdir(path)  # a missing permission is the likelier cause, and raises here
        cause = "is empty" if os.path.isfile(path) and not os.path.getsize(path) else "is not an image"
        raise PolbiasError(f"{name} {cause}. Give a CASA, FITS or MIRIAD image.")
