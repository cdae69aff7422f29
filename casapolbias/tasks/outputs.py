"""What a run leaves behind: its images, and the report of its self-checks in the log and the result."""

from __future__ import annotations

import math
import os
import statistics
from collections import Counter
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import partial
from typing import Any, Callable, Collection, Iterable, Mapping, Sequence

import numpy as np

from .._version import __version__
from ..arrays.beams import Beam
from ..arrays.planes import Window
from ..casa.tools import TaskLog, plain_name
from ..errors import PolbiasError
from ..faraday.maps import band_warnings
from ..io.files import require_space
from ..io.images.image import Image
from ..io.images.image_file import ProductHeader, inherited_keywords
from ..io.images.reader import Reader
from ..io.products import ProductWriter, stored_size
from ..io.regions.geometry import Record
from ..io.regions.selection import Selection
from ..io.staging import check_targets, open_stage, output_name
from ..maps.checks import CheckSums, CubeChecks
from ..maps.choice import Choice
from ..maps.job import ChunkProducts
from ..maps.products import Product
from ..parameters import Parameters
from ..prepare.chain import Chain

_MAX_BLANK_MEAN = 0.15  # σ; noise leaves about 0.05 in one channel of 400 beams
_MAX_LOGGED_RM = 1e5  # rad/m²; hardly any source has more
_MAX_CHANNEL_OFFSET = 0.1  # of a step; channels closer than this to an even grid count as evenly spaced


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
        """The grid of the selected part of the cube that a chain makes."""
        stokes, geometry = chain.stokes, chain.source.geometry
        files = [plane.image.file for plane in stokes.planes.values()]
        per_channel = any(file.beams is not None and len(file.beams) > 1 for file in files)
        channels = selection.span if per_channel else selection.span[:1]
        beams = [stokes.beam(channel) for channel in channels]
        coordinates = partial(geometry.cropped_coordinates, selection.span, selection.window)
        if chain.bins:
            coordinates = partial(chain.bins.coordinates, geometry, selection.window)
        return cls(stokes.image, selection.span, selection.window, coordinates, beams)


class ProductFiles:
    """The output images of a run. `table` describes all products that the task can write.

    Call `reserve`, then `create`, then `write` for each chunk, then `publish`. No output is visible before.
    """

    def __init__(self, p: Parameters, table: Mapping[str, Product], stack: ExitStack, log: TaskLog) -> None:
        self._prefix, self._overwrite = output_name("outfile", p.outfile), p.overwrite
        self._suffix = ".fits" if p.outformat == "fits" else ""
        self._table, self._stack, self._log = table, stack, log
        self._stage = stack.enter_context(open_stage(self._prefix))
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
        count = len(names) + 1 if self._suffix else len(names)  # one at a time is copied into FITS
        require_space(str(self._stage.new), [size] * count, f"{self._prefix}.*")

    def create(self, names: Collection[str]) -> None:
        """Make the empty images."""
        grid, stage = self._grid, self._stage
        folder = os.path.join(self._stack.enter_context(plain_name(str(stage.folder))), stage.new.name)
        for name in names:
            place = grid.image.axes, grid.channels, grid.window, grid.coordinates(self._table[name].stokes)
            writer = ProductWriter(os.path.join(folder, name), *place)
            self._writers[name] = self._stack.enter_context(closing(writer))

    def write(self, chunk: ChunkProducts, kept: np.ndarray | None) -> None:
        """Store the products of one chunk. They are masked where `kept`, as (channel, y, x), is false."""
        is_masked = kept is not None and not kept.all()
        for name, values in chunk.maps.items():
            if kept is not None and is_masked:
                values = np.where(kept, values, np.float32(np.nan))
            self._writers[name].write(
                chunk.channels, chunk.window, values, is_masked or name in chunk.products_with_nan
            )

    def publish(self, keywords: Mapping[str, Any], history: Sequence[str]) -> dict[str, str]:
        """Add the headers, and give all products their names. Returns the path of each."""
        paths, image, log = self._paths(self._writers), self._grid.image, self._log
        self._warn_of_leftovers(paths.values(), keywords["pbrun"])
        if self._suffix:
            self._warn_of_uneven_channels()
        history = [f"casapolbias {__version__}", log.call, *history, *(f"Warning: {w}" for w in log.warnings)]
        for name, writer in self._writers.items():
            unit = self._table[name].unit
            header = ProductHeader(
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
            if np.abs(values - even).max() > _MAX_CHANNEL_OFFSET * abs(even[1] - even[0]):
                self._log.warn(
                    "The channels are unevenly spaced, but CRVAL and CDELT in FITS can give only their mean "
                    "step, and most programs read no more. Exact frequencies are in the extension WCS-TAB, "
                    "which these tasks read. outformat='casa' keeps them for all of CASA."
                )


def finite_or_none(value: float | None) -> float | None:
    """A Python float, or None for NaN and infinity, so that a result can go into JSON."""
    return float(value) if value is not None and math.isfinite(value) else None


def report_checks(
    checks: CubeChecks, choice: Choice, chain: Chain, channels: range, log: TaskLog
) -> dict[str, Any]:
    """Log the self-checks and their warnings. Returns the keys that `polbias` and `polflux` share.

    The lists of the result have an entry for each of `channels`, which is None for one that was skipped.
    """
    image = chain.stokes.image
    for text in checks.warnings(name_channels=image.channels > 1):
        log.warn(text)
    _report_band(choice, checks, log)
    per_channel = [checks.channels.get(channel) for channel in channels]
    result: dict[str, Any] = {
        "method": choice.settings.method,
        "reason": choice.reason,
        "channels": list(channels),
        "unit": image.unit.text,
        "sigma": [check and finite_or_none(check.sigma) for check in per_channel],
        "noisecorrelation": [check and finite_or_none(check.correlation_fwhm) for check in per_channel],
        "blankmean": [check and finite_or_none(check.sums.blank_mean) for check in per_channel],
        "sigma0": chain.input_levels({c: check.sigma0 for c, check in checks.channels.items()}),
        "sigmacentre": [check and finite_or_none(check.centre) for check in per_channel],
        "sigmasource": [check and check.source for check in per_channel],
        "warnings": log.warnings,
    }
    if chain.bins:
        result["bins"] = chain.members
    for line in (*format_checks(result), *checks.notes(name_channels=image.channels > 1)):
        log.info(line)
    if (rm := lowest_rm_limit(chain)) < _MAX_LOGGED_RM:
        log.info(
            f"Faraday rotation within a channel cancels 10% of the polarisation at an RM of {rm:.3g} rad/m2, "
            "and more above. For such RMs, image the band as a cube of narrower channels, and use polrm."
        )
    return result


def lowest_rm_limit(chain: Chain) -> float:
    """The lowest RM, in rad/m², at which rotation within a channel cancels 10% of its polarisation."""
    return min(chain.rm_limit(chain.channels[0]), chain.rm_limit(chain.channels[-1]))


def _report_band(choice: Choice, checks: CubeChecks, log: TaskLog) -> None:
    """Describe the band that a method used, if it used one."""
    settings = choice.settings
    if settings.wideband is None:
        return
    band, depths = settings.wideband.band, settings.wideband.depths
    log.info(
        f"Band: {len(band.channels)} channels, with RMs from {depths.low:.5g} to {depths.high:.5g} rad/m2"
    )
    for text in band_warnings(band, depths, choice.beyond, gives_rm=False):
        log.warn(text)
    blank_mean = sum((check.sums for check in checks.channels.values()), CheckSums()).blank_mean
    if blank_mean > _MAX_BLANK_MEAN:
        log.warn(
            f"What looks blank in each channel averages {blank_mean:+.2f} sigma in the result. Either "
            "faint emission fills the map, or all channels share part of their noise, as with sidelobes "
            f"or confusion, and method={settings.method!r} takes that for emission. Compare with "
            "method='adaptive', which corrects each channel on its own."
        )


def format_checks(result: Mapping[str, Any]) -> list[str]:
    """The method and the self-checks of a result, as text for the log, the history and the shell."""
    return [
        f"Method: {result['method']} ({result['reason']})",
        f"Noise: {_format_median(result['sigma'], '.4g', result['unit'])}{_format_noise_sources(result)}",
        f"Noise at the centre: {_format_median(result['sigmacentre'], '.4g', result['unit'])}",
        f"Noise correlation length: {_format_median(result['noisecorrelation'], '.1f', 'px')}",
        f"Mean of blank sky in the result: {_format_median(result['blankmean'], '+.2f', 'sigma')}",
    ]


def _format_noise_sources(result: Mapping[str, Any]) -> str:
    """Where the noise level came from, with the number of channels if that differs among them."""
    counts = Counter(source for source, sigma in zip(result["sigmasource"], result["sigma"]) if sigma)
    if len(counts) == 1:
        return f", {next(iter(counts))}"
    return "".join(f", {source} in {count}" for source, count in counts.most_common())


def _format_median(values: Iterable[float | None], layout: str, unit: str) -> str:
    """The median of the channels' values, and their range if there are several."""
    known = [value for value in values if value is not None]
    if not known:
        return "not known"
    text = f"{statistics.median(known):{layout}} {unit}".rstrip()
    if len(known) > 1:
        text += f" (median of {len(known)} channels, {min(known):{layout}} to {max(known):{layout}})"
    return text
