"""`polplot`: figures and vector lists from the products of a run, or from a table of fluxes."""

from __future__ import annotations

import os
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, Mapping

import numpy as np

from ..._version import __version__
from ...arrays.planes import Window
from ...casa.tools import TaskLog
from ...errors import PolbiasError
from ...io.files import exists, locate
from ...io.images.image import Image
from ...io.images.reader import Reader
from ...io.regions import regions
from ...io.regions.selection import chosen_channels
from ...io.regions.shapes import Geometry
from ...io.staging import check_targets, output_names, staged
from ...io.text import write_csv
from ...maps.products import Cuts
from ...parameters import Parameters
from ...plots import scene
from ...plots.canvas import canvas_of
from ...plots.check_page import draw_check
from ...plots.emission import Emission
from ...plots.figure import FORMATS
from ...plots.flux_figures import TABLE_FIGURES
from ...plots.flux_table import read_table
from ...plots.map_figure import MOST_PANELS, Scene, draw_map, save_channel_maps, save_map
from ...plots.other_image import open_other_image
from ...plots.quantities import product_named
from ...plots.sky import View
from ...plots.vectors import COLUMNS, Vectors, place_vectors, read_cuts, read_step
from .earlier_run import EarlierRun, IntegratedLine
from .products import Products, prefix_of


class SkyMaps:
    """Opens every input through `reader` at once, and reads the maps when they are first needed."""

    def __init__(self, p: Parameters, reader: Reader, stack: ExitStack, log: TaskLog) -> None:
        self._p, self._stack, self._log = p, stack, log
        self.run = _open_run(p, reader, stack, log)
        earlier_notes = len(reader.notes)
        self._images = {
            parameter: open_other_image(parameter, given, reader, stack)
            for parameter, given in (("background", p.background), ("contourimage", p.contourimage))
            if given and not (product_named(given) or scene.is_none(given))
        }
        for note in reader.notes[earlier_notes:]:
            log.warn(note)

    @property
    def view(self) -> View:
        """That which all channels share."""
        return self._survey[0]

    @cached_property
    def vectors(self) -> list[Vectors]:
        """Those of each channel; empty if none are asked for."""
        run = self.run
        if self._p.vectorscale == "none":
            return []
        if not run.products.has("pola"):
            raise PolbiasError(
                f"Vectors need {run.products.prefix}.pola from the same run as {run.name}. "
                "Repeat the run with both in products, or set vectorscale='none'."
            )
        return place_vectors(self._p, self.run, *self._survey, self._log.warn)

    def save(self, path: str) -> None:
        """Write the map, the channel maps or the check page."""
        if self._p.kind == "check":
            self._save_check(path)
        elif len(self.run.channels) == 1:
            save_map(path, *self._scenes([replace(self.view, title=self._title)]))
        else:
            views = [
                replace(self.view, beam=beam, title=self.run.channel_label(channel) or f"Channel {channel}")
                for channel, beam in zip(self.run.channels, self.run.beams)
            ]
            save_channel_maps(path, self._scenes(views), self._title)

    def draw(self, axes: Any, with_colour_bar: bool) -> None:
        """Draw the map onto a matplotlib Axes."""
        if len(self.run.channels) > 1:
            raise PolbiasError(f"channel={self._p.channel!r} is several, and an Axes holds one. Use polplot.")
        view = replace(self.view, title=self._title)
        canvas = canvas_of(axes, view)
        if canvas.kept_grid:
            # The title of an earlier map would name another channel than the one that now covers it.
            covers_ours = canvas.holds_our_map and not scene.is_none(self._p.background)
            view = replace(view, origin=None, title=view.title if covers_ours else self._p.title.strip())
            if self._p.offsets and not canvas.holds_our_map:
                self._log.warn("offsets has no effect, since axes keeps the coordinates of what it shows.")
        draw_map(canvas, self._scenes([view])[0], with_colour_bar)

    def _scenes(self, views: list[View]) -> list[Scene]:
        _, emission, cuts = self._survey
        return scene.scenes_of(
            self._p, self.run, views, emission, cuts, self.vectors, self._images, self._log.warn
        )

    @cached_property
    def _survey(self) -> tuple[View, Emission, Cuts]:
        """Settle the view, and find the emission in it."""
        p, run, log = self._p, self.run, self._log
        view = scene.view_of(run, _window(p, run, self._stack, log))
        emission = scene.emission_in(run, view)
        for channel, values in zip(run.channels, emission.maps["poli"]):
            if not np.isfinite(values).any():
                log.warn(f"Channel {channel} of {run.name} holds no data here.")
        # The cuts differ only where a run without any noise drops snrcut, which its empty channels keep.
        each = [read_cuts(p, run, emission.of_channel(n), log.warn) for n in range(len(run.channels))]
        cuts = min(each, key=lambda cuts: cuts.snr or 0)
        if p.kind == "map" and not (p.box or p.view):
            close = scene.closed_in(run, view, emission, cuts, p.background)
            if close.window != view.window:
                view, emission = close, scene.emission_in(run, close)
                y0, y1, x0, x1 = view.window
                log.info(
                    f"All emission lies in box='{x0},{y0},{x1 - 1},{y1 - 1}'. view='all' shows the whole map."
                )
        return scene.with_origin(view, run, p.offsets, None), emission, cuts

    @property
    def _title(self) -> str:
        if self._p.title:
            return str(self._p.title).strip()
        run, image = self.run, self.run.products.image
        return ", ".join(
            filter(None, [image.file.object_name.strip(), run.description * (len(self.run.channels) == 1)])
        )

    def _save_check(self, path: str) -> None:
        run, view = self.run, replace(self.view, title=self._title)
        maps = {name: values[0] for name, values in self._survey[1].maps.items()}
        method = run.products.keyword("pbmethod") or "unknown method"
        before = run.uncorrected(view.window, view.stride)
        shown = {
            "Classical peak" if run.is_band else "Uncorrected": before,
            f"Corrected ({method})": maps["poli"],
        }
        sigma = maps.get("rms", np.full_like(maps["poli"], np.nan))
        draw_check(path, view, shown, sigma, run.blank_sky(view.window, view.stride))


def _open_run(p: Parameters, reader: Reader, stack: ExitStack, log: TaskLog) -> EarlierRun:
    """Open the run at the channels that `channel` names."""
    products, given = Products(prefix_of(p.prefix), reader), str(p.channel).strip()
    image = products.image
    if given.lower() == "all" and p.kind == "map":
        return IntegratedLine(products, p, reader, stack, log)
    if p.channel in ("", []):
        channels = [products.brightest_channel()]
    elif given.isdecimal():
        channels = [int(given)]
        if channels[0] >= image.channels:
            raise PolbiasError(
                f"channel={channels[0]} is not in {image.name}. Give one from 0 to {image.channels - 1}."
            )
    else:
        with_velocities = _with_velocities(EarlierRun(products, [0], p, reader, stack, log))
        channels = list(chosen_channels(p.channel, Geometry(with_velocities, stack), "channel"))
    if len(channels) > 1 and (p.kind == "check" or p.regionfile):
        raise PolbiasError(
            f"channel={p.channel!r} is several, and {'regionfile' if p.regionfile else 'the check page'} "
            "holds one. Give one channel."
        )
    if len(channels) > MOST_PANELS:
        raise PolbiasError(
            f"channel={p.channel!r} is {len(channels)} channels, and a page holds {MOST_PANELS}. "
            "Choose fewer, or run polbias with binchans."
        )
    return EarlierRun(products, channels, p, reader, stack, log)


def _with_velocities(run: EarlierRun) -> Image:
    """The intensity with the velocities that the titles give. Only the input knows their convention."""
    image, known = run.products.image, run.channel_axis
    if not (image.channel_axis and known and known.velocities is not None):
        return image
    order = np.argsort(known.values)
    velocities = np.interp(image.channel_axis.values, known.values[order], known.velocities[order])
    return replace(image, channel_axis=image.channel_axis._replace(velocities=velocities))


def _window(p: Parameters, earlier: EarlierRun, stack: ExitStack, log: TaskLog) -> Window:
    if p.box and p.view:
        raise PolbiasError("box and view both choose the part to show. Give only one.")
    if p.box:
        return regions.from_box(p.box, Geometry(earlier.products.image, stack)).window
    if p.view and p.view != "all":
        return regions.from_region(p.view, Geometry(earlier.products.image, stack, log), "view").window
    return Window.of(earlier.shape)


def run(p: Parameters, log: TaskLog) -> dict[str, Any]:
    """Write the figure, the table and the region file that the parameters ask for."""
    outputs = _outputs(p)
    with ExitStack() as stack:
        stages = {name: stack.enter_context(staged(path)) for name, path in outputs.items()}
        paths = {name: stage.path(outputs[name]) for name, stage in stages.items()}
        if p.kind in TABLE_FIGURES:
            table = os.path.expanduser(p.prefix)
            check_targets(outputs.values(), [os.path.realpath(table)], p.overwrite)
            TABLE_FIGURES[p.kind](paths["plotfile"], read_table(table), p, log.warn)
            counts = {"nvectors": 0, "step": 0}
        else:
            reader = Reader(stack)
            maps = SkyMaps(p, reader, stack, log)
            files = [locate(p.view)[0]] if isinstance(p.view, str) and exists(p.view) else []
            check_targets(outputs.values(), [*reader.paths, *files], p.overwrite)
            counts = _write(p, maps, paths)
        for stage in stages.values():
            stage.publish()
    log.info(f"Wrote {', '.join(outputs.values())}")
    return {"outputs": outputs, **counts, "warnings": log.warnings, "version": __version__}


def draw(axes: Any, with_colour_bar: bool, p: Parameters, log: TaskLog) -> dict[str, Any]:
    """Draw the map onto a matplotlib Axes."""
    with ExitStack() as stack:
        SkyMaps(p, Reader(stack), stack, log).draw(axes, with_colour_bar)
    return {"warnings": log.warnings}


def _outputs(p: Parameters) -> dict[str, str]:
    outputs = output_names(p, ("plotfile", "tablefile", "regionfile"))
    if outputs.keys() - {"plotfile"} and (p.kind in TABLE_FIGURES or p.vectorscale == "none"):
        cause = f"kind={p.kind!r}" if p.kind in TABLE_FIGURES else "vectorscale='none'"
        raise PolbiasError(f"With {cause} there are no vectors to write. Leave out tablefile and regionfile.")
    stem = (
        os.path.splitext(os.path.expanduser(p.prefix))[0] if p.kind in TABLE_FIGURES else prefix_of(p.prefix)
    )
    outputs = outputs or {"plotfile": f"{stem}.{p.kind}.png"}
    if Path(outputs.get("plotfile", "_.png")).suffix[1:].lower() not in FORMATS:
        raise PolbiasError(f"plotfile={p.plotfile!r} names no format. End it in .{', .'.join(FORMATS)}.")
    return outputs


def _write(p: Parameters, maps: SkyMaps, paths: Mapping[str, str]) -> dict[str, int]:
    if "plotfile" in paths:
        maps.save(paths["plotfile"])
    only_check = p.kind == "check" and paths.keys() == {"plotfile"}
    vectors = [] if only_check else maps.vectors
    if "tablefile" in paths:
        rows = (row for each in vectors for row in each.rows(maps.view.unit.text))
        write_csv(paths["tablefile"], COLUMNS, rows)
    if "regionfile" in paths:
        Path(paths["regionfile"]).write_text(
            vectors[0].region_file(ds9=p.regionfile.lower().endswith(".reg"))
        )
    return {"nvectors": sum(map(len, vectors)), "step": read_step(p.step, maps.view)}
