"""The channels of a run that `polplot` shows: their view, their vectors, and the figures of them."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ...errors import PolbiasError
from ...imaging.window import Window
from ...io.casa.log import TaskLog
from ...io.images.image import Image, Reader
from ...io.selection import regions
from ...io.selection.chans import chosen_channels
from ...io.selection.geometry import Geometry
from ...parameters import Parameters
from ...plots import scene
from ...plots.canvas import KeptCanvas, canvas_of
from ...plots.channel_maps import MOST_PANELS, save_channel_maps
from ...plots.check_page import draw_check
from ...plots.emission import Emission
from ...plots.map_figure import Scene, draw_map, save_map
from ...plots.other_image import open_image
from ...plots.panel import View
from ...plots.placement import place_vectors, read_cuts
from ...plots.shown_map import product_named
from ...plots.vectors import Vectors
from ...products.product import Cuts
from ...provenance.written import Products, prefix_of
from .channel_text import channel_text
from .channels import IntegratedLine, brightest_channel
from .earlier_run import EarlierRun


class SkyMaps:
    """Opens every input through `reader` at once, and reads the maps when they are first needed."""

    def __init__(self, p: Parameters, reader: Reader, stack: ExitStack, log: TaskLog) -> None:
        self._p, self._stack, self._log = p, stack, log
        self.runs = _chosen_runs(p, reader, stack, log)
        earlier_notes = len(reader.notes)
        self._images: dict[str, Image] = {
            parameter: open_image(parameter, given, reader)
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
        run = self.runs[0]
        if self._p.vectorscale == "none":
            return []
        if not run.products.has("pola"):
            raise PolbiasError(
                f"Vectors need {run.products.prefix}.pola from the same run as {run.name}. "
                "Repeat the run with both in products, or set vectorscale='none'."
            )
        return place_vectors(self._p, self.runs, *self._survey, self._log.warn)

    def save(self, path: str) -> None:
        """Write the map, the channel maps or the check page."""
        if self._p.kind == "check":
            self._save_check(path)
        elif len(self.runs) == 1:
            save_map(path, *self._scenes([replace(self.view, title=self._title)]))
        else:
            views = [replace(self.view, beam=run.beam, title=_panel_title(run)) for run in self.runs]
            save_channel_maps(path, self._scenes(views), self._title)

    def draw(self, axes: Any, with_colour_bar: bool) -> None:
        """Draw the map onto a matplotlib Axes."""
        if len(self.runs) > 1:
            raise PolbiasError(f"channel={self._p.channel!r} is several, and an Axes holds one. Use polplot.")
        view = replace(self.view, title=self._title)
        canvas = canvas_of(axes, view)
        if isinstance(canvas, KeptCanvas):
            # The title of an earlier map would name another channel than the one that now covers it.
            covers_ours = canvas.is_ours and not scene.is_none(self._p.background)
            view = replace(view, origin=None, title=view.title if covers_ours else self._p.title.strip())
            if self._p.offsets and not canvas.is_ours:
                self._log.warn("offsets has no effect, since axes keeps the coordinates of what it shows.")
        draw_map(canvas, self._scenes([view])[0], with_colour_bar)

    def _scenes(self, views: list[View]) -> list[Scene]:
        _, emission, cuts = self._survey
        return scene.scenes_of(
            self._p, self.runs, views, emission, cuts, self.vectors, self._images, self._log.warn
        )

    @cached_property
    def _survey(self) -> tuple[View, Emission, Cuts]:
        """Settle the view, and find the emission in it."""
        p, runs, log = self._p, self.runs, self._log
        view = scene.view_of(runs, _window(p, runs[0], self._stack, log))
        emission = scene.emission_in(runs, view)
        for run, values in zip(runs, emission.maps["poli"]):
            if not np.isfinite(values).any():
                log.warn(f"Channel {run.channel} of {run.name} holds no data here.")
        # The cuts differ only where a run without any noise drops snrcut, which its empty channels keep.
        each = [read_cuts(p, run, emission.of_channel(n), log.warn) for n, run in enumerate(runs)]
        cuts = min(each, key=lambda cuts: cuts.snr or 0)
        if p.kind == "map" and not (p.box or p.view):
            close = scene.closed_in(runs, view, emission, cuts, p.background)
            if close.window != view.window:
                view, emission = close, scene.emission_in(runs, close)
                y0, y1, x0, x1 = view.window
                log.info(
                    f"All emission lies in box='{x0},{y0},{x1 - 1},{y1 - 1}'. view='all' shows the whole map."
                )
        return scene.with_origin(view, runs[0], p.offsets, None), emission, cuts

    @property
    def _title(self) -> str:
        if self._p.title:
            return str(self._p.title).strip()
        run, image = self.runs[0], self.runs[0].products.image
        return ", ".join(filter(None, [image.file.object_name.strip(), run.place * (len(self.runs) == 1)]))

    def _save_check(self, path: str) -> None:
        [run], view = self.runs, replace(self.view, title=self._title)
        assert run.replay is not None
        maps = run.maps(("poli", "rms"), view.window, view.stride)
        method = run.products.keyword("pbmethod") or "unknown method"
        before = np.where(np.isnan(maps["poli"]), np.nan, run.replay.uncorrected(view.window, view.stride))
        shown = {
            "Classical peak" if run.is_band else "Uncorrected": before,
            f"Corrected ({method})": maps["poli"],
        }
        sigma = maps.get("rms", np.full_like(maps["poli"], np.nan))
        draw_check(path, view, shown, sigma, run.replay.blank_sky(view.window, view.stride))


def _chosen_runs(p: Parameters, reader: Reader, stack: ExitStack, log: TaskLog) -> list[EarlierRun]:
    """The run at each of the channels that `channel` names."""

    def at(channel: int) -> EarlierRun:
        return EarlierRun(Parameters(**{**vars(p), "channel": channel}), reader, stack, log)

    if str(p.channel).strip().lower() == "all" and p.kind == "map":
        return [IntegratedLine(p, reader, stack, log)]
    if p.channel in ("", []):
        return [at(brightest_channel(Products(prefix_of(p.prefix), 0, reader).image))]
    if str(p.channel).strip().isdecimal():
        return [at(int(p.channel))]
    first = at(0)
    channels = chosen_channels(p.channel, Geometry(_with_velocities(first), stack), "channel")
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
    return [at(channel) if channel else first for channel in channels]


def _with_velocities(run: EarlierRun) -> Image:
    """The intensity with the velocities that the titles give. Only the input knows their convention."""
    image, known = run.products.image, run.channel_axis
    if not (image.channel_axis and known and known.velocities is not None):
        return image
    order = np.argsort(known.values)
    velocities = np.interp(image.channel_axis.values, known.values[order], known.velocities[order])
    return replace(image, channel_axis=image.channel_axis._replace(velocities=velocities))


def _panel_title(run: EarlierRun) -> str:
    return channel_text(run.channel_axis, run.channel_on_axis, brief=True) or f"Channel {run.channel}"


def _window(p: Parameters, earlier: EarlierRun, stack: ExitStack, log: TaskLog) -> Window:
    if p.box and p.view:
        raise PolbiasError("box and view both choose the part to show. Give only one.")
    if p.box:
        return regions.from_box(p.box, Geometry(earlier.products.image, stack)).window
    if p.view and p.view != "all":
        return regions.from_region(p.view, Geometry(earlier.products.image, stack, log), "view").window
    return Window.of(earlier.shape)
