"""From names to images: which format a file has, and which files make one cube.

The modules that need astropy are imported only where they are used, so that a CASA image is read without it.
"""

from __future__ import annotations

import os
from contextlib import ExitStack
from dataclasses import replace
from typing import Hashable, Sequence

import numpy as np

from ...arrays.beams import Beam
from ...arrays.units import Unit
from ...casa.tools import TaskLog, image_coordinates, plain_name, temporary_folder, translate_casa_errors
from ...errors import PolbiasError
from ..files import exists, expand_pattern, missing_file_error, primary_beam_names, resolve_name
from ..number_file import ListedQuantity, ListEntry, read_numbers
from . import cards, casa_image, miriad, series
from .image import Image, check_beams, describe_image
from .image_file import ImageFile, is_fits
from .layer import check_same_grid
from .regrid import regrid_bands

_MAX_STOKES_FILES = 4  # I, Q, U and V; a longer list must be one of channels
_MAX_KEPT_OPEN = 32  # CASA images, which are slow to open, but hold several files each


class Reader:
    """Reads the headers of images. The links and temporary files that they need last as long as `stack`."""

    def __init__(self, stack: ExitStack, scratch: str | None = None) -> None:
        self._stack = stack
        self._local = stack.enter_context(temporary_folder())
        self._gunzipped: dict[str, str] = {}
        self._header_cache: dict[Hashable, Image] = {}
        self.scratch = scratch or self._local
        """The folder for unpacked files, which workers on other machines can reach."""
        self.paths: list[str] = []
        """The path of every file that was read."""
        self.notes: list[str] = []
        """Warnings for the user about what was read."""
        self.regridded = ""
        """What was done to bring bands to one grid, for the log."""
        self.error_maps: dict[str, str] = {}
        """The names of the noise images for 'Q' and 'U', if they came in the same FITS file."""
        self.frequencies: np.ndarray | None = None
        """In Hz. While they are set, they replace those of every cube that has as many channels."""

    def read(self, name: str) -> Image:
        """Return the image of a name, or the cube of a pattern that fits a file for each channel."""
        if exists(name):
            return self._apply_frequencies(self._read_one(name))
        first, *others = self.read_all([name])
        if others:
            raise PolbiasError(
                f"{name} fits several images, such as {first.name} and {others[0].name}. Narrow it to one, "
                "or to the channels of one cube."
            )
        return first

    def read_all(self, names: Sequence[str], planes: int = 0, beam: Beam | None = None) -> list[Image]:
        """Return the images of some names and patterns. Files that differ only in frequency become one cube.

        `planes` is the number of Stokes planes that the user has labelled, or 0. If there are labels, each
        pattern is a cube of its own, since the files' labels may be wrong. `beam` replaces the files' own.
        """
        files, pattern_of = [], {}
        for name in names:
            found = expand_pattern(name)
            if not found:
                raise missing_file_error(name)
            files += found
            pattern_of.update({file: "" if file == name else name for file in found})
        files = series.without_band_averages(files, self.notes)
        are_channels = len(files) > _MAX_STOKES_FILES or any(pattern_of.values())
        if not are_channels:
            files = [plane for name in files for plane in self._stokes_extensions(name)]
        images = [self._read_one(name, is_channel=are_channels, is_part=True, beam=beam) for name in files]
        if planes == sum(len(image.stokes) for image in images):
            return list(map(self._apply_frequencies, images))

        if len(images) > 1 and self.frequencies is None:
            images, regridded = regrid_bands(images, self.scratch, self.notes)
            self.regridded = self.regridded or regridded
        groups: dict[Hashable, list[Image]] = {}
        for image in images:
            groups.setdefault((image.stokes, pattern_of.get(image.name) if planes else None), []).append(
                image
            )
        cubes = []
        for group in groups.values():
            patterns = {pattern_of.get(image.name, "") for image in group}
            pattern = patterns.pop() if len(patterns) == 1 else ""
            # A pattern names a cube only if it found no other.
            cubes += self._join(group, pattern, pattern if len(groups) == len(names) else "")
        return list(map(self._apply_frequencies, cubes if len(cubes) < len(images) else images))

    def read_channel_numbers(
        self, name: str, shown: str, quantity: ListedQuantity, log: TaskLog
    ) -> list[ListEntry]:
        """Read a text file with a number for each channel, and log its units. `shown` is for messages."""
        self.paths.append(path := resolve_name(name)[0])
        entries = read_numbers(path, shown, quantity)
        if units := sorted({entry.unit for entry in entries} - {""}):
            log.info(f"{shown} was read in {' and '.join(units)}.")
        return entries

    def primary_beam_beside(self, image: Image) -> Image | None:
        """Return the primary beam that the imager left beside an image named .pbcor, or None."""
        return self.read_companion(image, primary_beam_names(image.name))

    def read_companion(self, image: Image, names: Sequence[str]) -> Image | None:
        """Return the first of `names` that can be read and lies on the grid of `image`, or None.

        The user did not ask for these files, so they raise no error and leave no warning.
        """
        for name in filter(exists, names):
            earlier_notes = len(self.notes)
            try:
                companion = self.read(name)
                check_same_grid(companion, image, any_channels=companion.channels == 1)
                return companion
            except (PolbiasError, OSError):
                continue
            finally:
                del self.notes[earlier_notes:]
        return None

    def _join(self, group: list[Image], pattern: str, name: str) -> list[Image]:
        """Return one cube if the images are its channels, or else the images. `pattern` found them."""
        given, count = self.frequencies, sum(image.channels for image in group)
        if given is not None and len(given) != count and len(group) > _MAX_STOKES_FILES:
            raise PolbiasError(
                f"frequencies has {len(given)} values, and the files {group[0].name} to {group[-1].name} "
                f"hold {count} channels. Give one for each. Files without Stokes labels need a pattern for "
                "each Stokes plane, and inputstokes."
            )
        have_channel_axes = all(image.axes.channel is not None for image in group)
        if given is not None and len(given) == count and len(group) > 1 and have_channel_axes:
            return [series.join_in_given_order(group, given, pattern, name, self._local)]
        if series.is_series(group):
            return [series.join_by_frequency(group, pattern, name, self._local)]
        return group

    def _apply_frequencies(self, image: Image) -> Image:
        given = self.frequencies
        if given is None or len(given) != image.channels or image.axes.channel is None:
            return image
        with translate_casa_errors(
            f"{image.name} cannot take the given frequencies", "Export it to FITS first."
        ):
            return series.with_given_frequencies(image, given, self.notes)

    def _stokes_extensions(self, name: str) -> list[str]:
        """Return the extensions of a FITS file that has one for each Stokes plane, or else the name."""
        path, extension = resolve_name(name)
        if extension is not None or not is_fits(path):
            return [name]
        from . import fits

        planes, errors = fits.stokes_extensions(self._gunzip(path, name), name)
        if len(errors) == 2:
            self.error_maps = {label: f"{name}[{error}]" for label, error in errors.items()}
        return [f"{name}[{plane}]" for plane in planes] or [name]

    def _gunzip(self, path: str, name: str) -> str:
        from . import fits

        if path not in self._gunzipped:
            self._gunzipped[path] = fits.gunzip(path, name, self.scratch)
        return self._gunzipped[path]

    def _read_one(
        self, name: str, is_channel: bool = False, is_part: bool = False, beam: Beam | None = None
    ) -> Image:
        """Read one file, which may be a part of a cube (`is_part`) or one of many (`is_channel`)."""
        path, extension = resolve_name(name)
        self.paths.append(path)
        with translate_casa_errors(
            f"{name} cannot be opened as an image", "Check that it is whole, or copy it again."
        ):
            file = self._read_header(name, path, extension)
            if beam:
                file.beams, file.beam_notes = np.array([[beam]]), []
            if not file.cards:
                with image_coordinates(file.handle) as system:
                    return describe_image(name, path, extension, file, system)

            cards.restore_dropped_axes(file, needs_frequency=is_channel)
            if self.frequencies is not None:
                _, length = cards.find_channel_axis(file.cards, file.pixels.shape)
                if is_part or length == len(self.frequencies) > 1:
                    cards.ensure_frequency_axis(file)
            key = cards.header_cache_key(file) if is_channel else None
            if key in self._header_cache:  # this spares astropy and CASA thousands of calls
                return _describe_like(self._header_cache[key], name, path, extension, file)
            from .stand_in import coordinates_from_cards

            with coordinates_from_cards(file, name, self._local) as system:
                image = describe_image(name, path, extension, file, system)
        if key:
            self._header_cache[key] = image
        self.notes += file.beam_notes + file.notes
        return image

    def _read_header(self, name: str, path: str, extension: str | None) -> ImageFile:
        if is_fits(path):
            from . import fits

            unpacked = self._gunzip(path, name)
            file = fits.read_fits(unpacked, extension, name, self.scratch)
            file.opens_in_casa &= unpacked == path
            return file
        if extension is not None:
            raise PolbiasError(f"{name}: only a FITS file has extensions. Leave out [{extension}].")
        if casa_image.is_table(path) or casa_image.is_virtual(path):
            read = casa_image.read_casa_image if casa_image.is_table(path) else casa_image.read_virtual_image
            handle = self._stack.enter_context(plain_name(path))
            with ExitStack() as briefly:
                return read(path, handle, name, self._stack if len(self.paths) <= _MAX_KEPT_OPEN else briefly)
        if miriad.is_miriad(path):
            return miriad.read_miriad(path, name)
        if os.path.isdir(path):
            os.listdir(path)  # a missing permission is the likelier cause, and raises here
        cause = "is empty" if os.path.isfile(path) and not os.path.getsize(path) else "is not an image"
        raise PolbiasError(f"{name} {cause}. Give a CASA, FITS or MIRIAD image.")


def _describe_like(model: Image, name: str, path: str, extension: str | None, file: ImageFile) -> Image:
    """Describe a file with the coordinates of another that has the same `header_cache_key`."""
    frequency, width = cards.frequency_and_width(file)
    file.handle = model.file.handle
    image = replace(model, name=name, path=path, extension=extension, file=file, unit=Unit.parse(file.unit))
    image = image.at_frequencies(np.array([frequency]), np.array([width]))
    check_beams(image)
    return image
