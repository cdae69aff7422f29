"""The images that a run writes, from the first check of their names to their publication."""

from __future__ import annotations

import os
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import partial
from typing import Any, Callable, Collection, Mapping, Sequence

import numpy as np

from .._version import __version__
from ..errors import PolbiasError
from ..imaging.sky import Beam
from ..imaging.window import Window
from ..io.casa.log import TaskLog
from ..io.casa.tools import plain_name
from ..io.disk import require_space
from ..io.header import Header, inherited_keywords
from ..io.images.image import Image, Reader
from ..io.output.staging import check_targets, output_name, staged
from ..io.output.writer import ProductWriter, stored_size
from ..io.selection.geometry import Record
from ..io.selection.selection import Selection
from ..jobs.result import ChunkProducts
from ..parameters import Parameters
from ..prepare.chain import Chain
from ..products.product import Product


@dataclass(frozen=True)
class OutputGrid:
    """The pixels, channels and beams of the products. Their channels need not be those of the input."""

    image: Image
    """The input, whose axis order, unit and header the products take."""
    channels: range
    window: Window
    coordinates: Callable[[str], Record]
    """CASA's coordinate system, for a Stokes label."""
    beams: Sequence[Beam | None]
    """One for each channel, or one for all."""

    @classmethod
    def of(cls, chain: Chain, selection: Selection) -> OutputGrid:
        """The selected part of the cube that a chain makes."""
        stokes, geometry = chain.stokes, chain.source.geometry
        files = [plane.image.file for plane in stokes.planes.values()]
        per_channel = any(file.beams is not None and len(file.beams) > 1 for file in files)
        beams = [stokes.beam(channel) for channel in selection.span[: None if per_channel else 1]]
        coordinates = partial(geometry.cropped_coordinates, selection.span, selection.window)
        if chain.bins:
            coordinates = partial(chain.bins.coordinates, geometry, selection.window)
        return cls(stokes.image, selection.span, selection.window, coordinates, beams)


class ProductFiles:
    """Call `reserve`, `create`, `write` for each chunk, and `publish`. Until then no output is visible."""

    def __init__(self, p: Parameters, table: Mapping[str, Product], stack: ExitStack, log: TaskLog) -> None:
        self._prefix, self._overwrite = output_name("outfile", p.outfile), p.overwrite
        self._suffix = ".fits" if p.outformat == "fits" else ""
        self._table, self._stack, self._log = table, stack, log
        self._stage = stack.enter_context(staged(self._prefix))
        self._writers: dict[str, ProductWriter] = {}
        self.scratch = str(self._stage.folder)
        """A folder beside the outputs, which goes when the run ends."""
        self.reader = Reader(stack, scratch=self.scratch)
        """For the inputs, so that no output can replace one."""

    def reserve(self, names: Collection[str], grid: OutputGrid) -> None:
        """Refuse, before any long work, products that may not or cannot be written."""
        self._grid = grid
        check_targets(self._paths(names).values(), self.reader.paths, self._overwrite, images=True)
        size = stored_size((len(grid.channels), *grid.window.shape))
        require_space(str(self._stage.new), [size] * (len(names) + bool(self._suffix)), f"{self._prefix}.*")

    def create(self, names: Collection[str]) -> None:
        """Make the empty images."""
        grid, stage = self._grid, self._stage
        folder = os.path.join(self._stack.enter_context(plain_name(str(stage.folder))), stage.new.name)
        for name in names:
            place = grid.image.axes, grid.channels, grid.window, grid.coordinates(self._table[name].stokes)
            writer = ProductWriter(os.path.join(folder, name), *place)
            self._writers[name] = self._stack.enter_context(closing(writer))

    def write(self, done: ChunkProducts, kept: np.ndarray | None = None) -> None:
        """Store the products of one chunk, masked where `kept` is false."""
        dropped = kept is not None and not kept.all()
        for name, values in done.maps.items():
            values = np.where(kept, values, np.float32(np.nan)) if kept is not None and dropped else values
            self._writers[name].write(done.channels, done.window, values, dropped or name in done.with_masked)

    def publish(self, keywords: Mapping[str, Any], history: Sequence[str]) -> dict[str, str]:
        """Add the headers, and give all products their names. Returns the path of each."""
        paths, image, log = self._paths(self._writers), self._grid.image, self._log
        self._warn_of_leftovers(paths.values(), keywords["pbrun"])
        if self._suffix:
            self._warn_of_uneven_channels()
        history = [f"casapolbias {__version__}", log.call, *history, *(f"Warning: {w}" for w in log.warnings)]
        for name, writer in self._writers.items():
            unit = self._table[name].unit
            header = Header(
                unit=image.unit.text if unit is None else unit,
                beams=self._grid.beams,
                object_name=image.file.object_name,
                keywords={**inherited_keywords(image.file.keywords), **keywords},
                earlier_history=image.file.history,
                history=[*history, f"Product: {name}"],
            )
            writer.finish(header)
            if self._suffix:
                writer.convert_to_fits(header)
            os.rename(self._stage.new / f"{name}{self._suffix}", self._stage.path(paths[name]))
        check_targets(paths.values(), self.reader.paths, self._overwrite, images=True)
        self._stage.publish()
        log.info(f"Wrote {', '.join(paths.values())}")
        return paths

    def _paths(self, names: Collection[str]) -> dict[str, str]:
        return {name: f"{self._prefix}.{name}{self._suffix}" for name in names}

    def _warn_of_leftovers(self, written: Collection[str], run: str) -> None:
        def is_stale(path: str) -> bool:
            try:
                return bool(Reader(self._stack).read(path).file.keywords.get("pbrun", run) != run)
            except (PolbiasError, OSError):
                return False

        others = [f"{self._prefix}.{name}{suffix}" for name in self._table for suffix in ("", ".fits")]
        stale = ", ".join(
            path for path in others if path not in written and os.path.exists(path) and is_stale(path)
        )
        if stale:
            self._log.warn(
                f"From an earlier run with other inputs or settings: {stale}. Remove or remake them."
            )

    def _warn_of_uneven_channels(self) -> None:
        values, channels = self._grid.image.channel_values, self._grid.channels
        if values is not None and len(channels) > 2:
            values = values[channels.start : channels.stop]
            even = np.linspace(values[0], values[-1], len(values))
            if np.abs(values - even).max() > 0.1 * abs(even[1] - even[0]):
                self._log.warn(
                    "The channels are unevenly spaced, but CRVAL and CDELT in FITS can give only their mean "
                    "step, and most programs read no more. Exact frequencies are in the extension WCS-TAB, "
                    "which these tasks read. outformat='casa' keeps them for all of CASA."
                )
