"""`polplot`: figures and vector lists from the products of a run, or from a table of fluxes."""

from __future__ import annotations

import os
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, Mapping

import numpy as np

from ..._version import __version__
from ...arrays.planes import Window
from ...casa.tools import TaskLog
from ...errors import PolbiasError
from ...io.files import exists, resolve_name
from ...io.images.image import Image
from ...io.images.reader import Reader
from ...io.regions import regions
from ...io.regions.geometry import Geometry
from ...io.regions.selection import read_channels
from ...io.staging import check_targets, open_stage, output_names
from ...io.text import write_csv
from ...parameters import Parameters
from ...plots.canvas import canvas_of
from ...plots.check_page import save_check_page
from ...plots.figure import FORMATS
from ...plots.flux_figures import TABLE_FIGURES
from ...plots.flux_table import read_table
from ...plots.map_figure import MOST_PANELS, draw_map, save_channel_maps, save_map
from ...plots.other_image import OtherImage, open_other_image
from ...plots.quantities import product_named
from ...plots.scene import Field, build_scenes, choose_field, is_none
from ...plots.vectors import COLUMNS, Vectors, place_vectors, read_step
from .earlier_run import EarlierRun, IntegratedLine
from .products import Products, prefix_of


def run(p: Parameters, log: TaskLog) -> dict[str, Any]:
    """Write the figure, the table and the region file that the parameters ask for, and return the result."""
    outputs = _output_names(p)
    with ExitStack() as stack:
        stages = {name: stack.enter_context(open_stage(path)) for name, path in outputs.items()}
        paths = {name: stage.path(outputs[name]) for name, stage in stages.items()}
        if p.kind in TABLE_FIGURES:
            table = os.path.expanduser(p.prefix)
            check_targets(outputs.values(), [os.path.realpath(table)], p.overwrite)
            TABLE_FIGURES[p.kind](paths["plotfile"], read_table(table), p, log.warn)
            counts = {"nvectors": 0, "step": 0}
        else:
            reader = Reader(stack)
            earlier, images = _open_run(p, reader, stack, log), _open_images(p, reader, stack, log)
            region_files = [resolve_name(p.view)[0]] if isinstance(p.view, str) and exists(p.view) else []
            check_targets(outputs.values(), [*reader.paths, *region_files], p.overwrite)
            field = choose_field(p, earlier, _window(p, earlier.products.image, stack, log), log)
            is_only_check = p.kind == "check" and paths.keys() == {"plotfile"}
            vectors = [] if is_only_check else _vectors(p, earlier, field, log)
            if "plotfile" in paths:
                _save_figure(paths["plotfile"], p, earlier, field, vectors, images, log)
            if "tablefile" in paths:
                rows = (row for each in vectors for row in each.rows(earlier.unit.text))
                write_csv(paths["tablefile"], COLUMNS, rows)
            if "regionfile" in paths:
                is_ds9 = p.regionfile.lower().endswith(".reg")
                Path(paths["regionfile"]).write_text(vectors[0].region_file(is_ds9))
            counts = {"nvectors": sum(map(len, vectors)), "step": read_step(p.step, field.view)}
        for stage in stages.values():
            stage.publish()
    log.info(f"Wrote {', '.join(outputs.values())}")
    return {"outputs": outputs, **counts, "warnings": log.warnings, "version": __version__}


def draw(axes: Any, with_colour_bar: bool, p: Parameters, log: TaskLog) -> dict[str, Any]:
    """Draw the map onto a matplotlib Axes, for `polplot_axes`."""
    with ExitStack() as stack:
        reader = Reader(stack)
        earlier, images = _open_run(p, reader, stack, log), _open_images(p, reader, stack, log)
        if len(earlier.channels) > 1:
            raise PolbiasError(f"channel={p.channel!r} is several, and an Axes holds one. Use polplot.")
        field = choose_field(p, earlier, _window(p, earlier.products.image, stack, log), log)
        view = replace(field.view, title=_title(p, earlier))
        canvas = canvas_of(axes, view)
        if canvas.kept_grid:
            # The title of an earlier map would name another channel than the one that covers it.
            covers_our_map = canvas.holds_our_map and not is_none(p.background)
            view = replace(view, origin=None, title=view.title if covers_our_map else p.title.strip())
            if p.offsets and not canvas.holds_our_map:
                log.warn("offsets has no effect, since axes keeps the coordinates of what it shows.")
        [scene] = build_scenes(p, earlier, field, [view], _vectors(p, earlier, field, log), images, log)
        draw_map(canvas, scene, with_colour_bar)
    return {"warnings": log.warnings}


def _output_names(p: Parameters) -> dict[str, str]:
    outputs, is_table = output_names(p, ("plotfile", "tablefile", "regionfile")), p.kind in TABLE_FIGURES
    if outputs.keys() - {"plotfile"} and (is_table or p.vectorscale == "none"):
        cause = f"kind={p.kind!r}" if is_table else "vectorscale='none'"
        raise PolbiasError(f"With {cause} there are no vectors to write. Leave out tablefile and regionfile.")
    if not outputs:
        stem = os.path.splitext(os.path.expanduser(p.prefix))[0] if is_table else prefix_of(p.prefix)
        return {"plotfile": f"{stem}.{p.kind}.png"}
    if "plotfile" in outputs and Path(outputs["plotfile"]).suffix[1:].lower() not in FORMATS:
        raise PolbiasError(f"plotfile={p.plotfile!r} names no format. End it in .{', .'.join(FORMATS)}.")
    return outputs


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
        channels = list(read_channels(p.channel, Geometry(with_velocities, stack), "channel"))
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


def _open_images(p: Parameters, reader: Reader, stack: ExitStack, log: TaskLog) -> dict[str, OtherImage]:
    """Open what `background` and `contourimage` name, where that is a file."""
    earlier_notes = len(reader.notes)
    images = {
        parameter: open_other_image(parameter, given, reader, stack)
        for parameter, given in (("background", p.background), ("contourimage", p.contourimage))
        if given and not (product_named(given) or is_none(given))
    }
    for note in reader.notes[earlier_notes:]:
        log.warn(note)
    return images


def _window(p: Parameters, image: Image, stack: ExitStack, log: TaskLog) -> Window:
    if p.box and p.view:
        raise PolbiasError("box and view both choose the part to show. Give only one.")
    if p.box:
        return regions.read_box(p.box, Geometry(image, stack)).window
    if p.view and p.view != "all":
        return regions.read_region(p.view, Geometry(image, stack, log), "view").window
    return Window.of(image.sky_shape)


def _vectors(p: Parameters, earlier: EarlierRun, field: Field, log: TaskLog) -> list[Vectors]:
    if p.vectorscale == "none":
        return []
    if not earlier.products.has("pola"):
        raise PolbiasError(
            f"Vectors need {earlier.products.prefix}.pola from the same run as {earlier.name}. "
            "Repeat the run with both in products, or set vectorscale='none'."
        )
    return place_vectors(p, earlier, *field, log.warn)


def _title(p: Parameters, earlier: EarlierRun) -> str:
    if p.title:
        return str(p.title).strip()
    channel = earlier.description if len(earlier.channels) == 1 else ""
    return ", ".join(filter(None, [earlier.products.image.file.object_name.strip(), channel]))


def _save_figure(
    path: str,
    p: Parameters,
    earlier: EarlierRun,
    field: Field,
    vectors: list[Vectors],
    images: Mapping[str, OtherImage],
    log: TaskLog,
) -> None:
    """Write the check page, the map or the channel maps."""
    view = replace(field.view, title=_title(p, earlier))
    if p.kind == "check":
        maps, method = field.emission.of_channel(0).maps, earlier.products.keyword("pbmethod")
        shown = {
            "Classical peak" if earlier.is_band else "Uncorrected": earlier.uncorrected(
                view.window, view.stride
            ),
            f"Corrected ({method or 'unknown method'})": maps["poli"],
        }
        sigma = maps.get("rms", np.full_like(maps["poli"], np.nan))
        save_check_page(path, view, shown, sigma, earlier.blank_sky(view.window, view.stride))
    elif len(earlier.channels) == 1:
        save_map(path, build_scenes(p, earlier, field, [view], vectors, images, log)[0])
    else:
        views = [
            replace(view, beam=beam, title=earlier.channel_label(channel) or f"Channel {channel}")
            for channel, beam in zip(earlier.channels, earlier.beams)
        ]
        save_channel_maps(path, build_scenes(p, earlier, field, views, vectors, images, log), view.title)
