"""The images that a run of `polbias` or `polrm` has written."""

from __future__ import annotations

import os
import re
from typing import Any

import numpy as np

from ...arrays.beams import Beam
from ...arrays.planes import Window
from ...arrays.statistics import robust_rms
from ...errors import PolbiasError
from ...io.files import exists, resolve_name
from ...io.images.image import Image
from ...io.images.layer import ImageLayer, check_same_grid
from ...io.images.reader import Reader
from ...io.images.stokes import BEAM_TOLERANCE

SEARCHED_ACROSS = 256
"""How many pixels along a side of each channel are searched for emission."""
_EMISSION_SNR = 5.5  # noise reaches it in about one of a thousand such planes
_CHANNELS_PER_READ = 32


def prefix_of(name: str) -> str:
    """Return the outfile of a run, given that or the name of its intensity map."""
    prefix = os.path.expanduser(name).rstrip("/")
    if exists(f"{prefix}.poli") or exists(f"{prefix}.poli.fits"):
        return prefix
    return re.sub(r"\.poli(\.fits)?$", "", prefix)


class Products:
    """The products with one prefix. `image` is the intensity map: in CASA or FITS, whichever is newer."""

    def __init__(self, prefix: str, reader: Reader) -> None:
        self.prefix, self._reader = prefix, reader
        suffixes = [suffix for suffix in ("", ".fits") if exists(f"{prefix}.poli{suffix}")]
        if not suffixes:
            fix = "Set prefix to the outfile of a polbias or polrm run."
            if os.path.isfile(prefix):
                fix += " For a table of polflux, set kind to 'spectrum' or another figure of a table."
            raise PolbiasError(f"{prefix}.poli does not exist. {fix}")
        self._suffix = max(suffixes, key=lambda end: os.path.getmtime(resolve_name(f"{prefix}.poli{end}")[0]))
        self.image = reader.read(f"{prefix}.poli{self._suffix}")
        self._images: dict[str, Image | None] = {"poli": self.image}

    def keyword(self, key: str, product: str = "poli") -> Any:
        """Return a keyword of a product's header, or None."""
        image = self._open(product)
        return image and image.file.keywords.get(key)

    def has(self, name: str) -> bool:
        """Whether the product exists, and belongs to the same run as the intensity."""
        return self._open(name) is not None

    def has_beam(self, beam: Beam | None, channel: int) -> bool:
        """Whether a channel of the intensity has this beam, or either is unknown. Users smooth products."""
        own = self.image.beam(channel, 0)
        return not (own and beam) or own.mismatch(beam) <= BEAM_TOLERANCE

    def read(self, name: str, channel: int, window: Window, step: int) -> np.ndarray:
        """Read every `step`-th pixel of a window of an existing product, as (y, x)."""
        image = self._open(name)
        assert image is not None
        return read_plane(image, channel, window, step)

    def brightest_channel(self) -> int:
        """Return the channel with the most significant polarised flux, or else the first that holds data."""
        count, bounds, fluxes = self.image.channels, Window.of(self.image.sky_shape), []
        if count == 1:
            return 0
        with ImageLayer.of(self.image, 0).opened() as read:
            for start in range(0, count, _CHANNELS_PER_READ):
                channels = range(start, min(start + _CHANNELS_PER_READ, count))
                for plane in read(channels, bounds, bounds.step_for(SEARCHED_ACROSS)):
                    values = plane[np.isfinite(plane)]
                    emission = values[values > _EMISSION_SNR * robust_rms(values)]
                    fluxes.append(emission.sum(dtype=float) if values.size else -1.0)
        return int(np.argmax(fluxes))

    def _open(self, name: str) -> Image | None:
        if name not in self._images:
            path = f"{self.prefix}.{name}{self._suffix}"
            image = self._reader.read(path) if exists(path) else None
            self._images[name] = image if image and self._belongs(image, name) else None
        return self._images[name]

    def _belongs(self, image: Image, name: str) -> bool:
        if image.file.keywords.get("pbrun") != self.keyword("pbrun"):
            return False
        check_same_grid(image, self.image)
        # Angles still serve if the intensity has been smoothed since. Errors and noise levels do not.
        return name == "pola" or all(self.has_beam(image.beam(n, 0), n) for n in range(image.channels))


def read_plane(image: Image, channel: int, window: Window, step: int) -> np.ndarray:
    """Read every `step`-th pixel of a window in one channel of an image, as (y, x)."""
    with ImageLayer.of(image, 0).opened() as read:
        return read(range(channel, channel + 1), window, step)[0]
