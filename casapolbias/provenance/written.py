"""The products that an earlier run has written."""

from __future__ import annotations

import os
import re
from typing import Any

import numpy as np

from ..errors import PolbiasError
from ..imaging.sky import Beam
from ..imaging.window import Window
from ..io.images.image import Image, Reader, exists, locate
from ..io.images.layer import ImageLayer, check_same_grid
from ..io.images.stokes import BEAM_TOLERANCE


def prefix_of(name: str) -> str:
    """The outfile of a run, given as that or as the name of its intensity map."""
    prefix = os.path.expanduser(name).rstrip("/")
    if exists(f"{prefix}.poli") or exists(f"{prefix}.poli.fits"):
        return prefix
    return re.sub(r"\.poli(\.fits)?$", "", prefix)


class Products:
    """The files of a run, in the format of its latest intensity map."""

    def __init__(self, prefix: str, channel: int, reader: Reader) -> None:
        self.prefix, self.channel, self._reader = prefix, channel, reader
        found = [suffix for suffix in ("", ".fits") if exists(f"{prefix}.poli{suffix}")]
        if not found:
            table = (
                " For a table of polflux, set kind to 'spectrum' or another figure of a table."
                * os.path.isfile(prefix)
            )
            raise PolbiasError(
                f"{prefix}.poli does not exist. Set prefix to the outfile of a polbias or polrm run.{table}"
            )
        self._suffix = max(found, key=lambda suffix: os.path.getmtime(locate(f"{prefix}.poli{suffix}")[0]))
        self.image = reader.read(f"{prefix}.poli{self._suffix}")
        if channel >= self.image.channels:
            raise PolbiasError(
                f"channel={channel} is not in {self.image.name}. "
                f"Give one from 0 to {self.image.channels - 1}."
            )
        self._images: dict[str, Image | None] = {"poli": self.image}

    def keyword(self, key: str, product: str = "poli") -> Any:
        """A keyword of a product's header, or None."""
        image = self._image(product)
        return image and image.file.keywords.get(key)

    def has(self, name: str) -> bool:
        """Whether the product is there, and belongs to the same run as the intensity."""
        return self._image(name) is not None

    def has_beam(self, beam: Beam | None) -> bool:
        """Whether the intensity has this beam, as far as both are known. It may have been smoothed since."""
        own = self.image.beam(self.channel, 0)
        return not (own and beam) or own.mismatch(beam) <= BEAM_TOLERANCE

    def read(self, name: str, window: Window, step: int, channel: int | None = None) -> np.ndarray:
        """Every `step`-th pixel of a window of a product that is there, as (y, x)."""
        image, channel = self._image(name), self.channel if channel is None else channel
        assert image is not None
        with ImageLayer.of(image, 0).opened() as read:
            return read(range(channel, channel + 1), window, step)[0]

    def _image(self, name: str) -> Image | None:
        if name not in self._images:
            path = f"{self.prefix}.{name}{self._suffix}"
            image = self._reader.read(path) if exists(path) else None
            if image and image.file.keywords.get("pbrun") != self.keyword("pbrun"):
                image = None
            if image:
                check_same_grid(image, self.image)
            if image and name != "pola" and not self.has_beam(image.beam(self.channel, 0)):
                image = None
            self._images[name] = image
        return self._images[name]
