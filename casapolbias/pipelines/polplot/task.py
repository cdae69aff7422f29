"""`polplot`: figures and vector lists from the products of a run, or from a table of fluxes."""

from __future__ import annotations

import os
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Mapping

import numpy as np

from ..._version import __version__
from ...errors import PolbiasError
from ...imaging.window import Window
from ...io.casa.log import TaskLog
from ...io.images.image import Reader, exists, locate
from ...io.output.staging import check_targets, output_names, staged
from ...io.output.tables import write_csv
from ...io.selection import regions
from ...io.selection.geometry import Geometry
from ...parameters import Parameters
from ...plots import scene
from ...plots.check_page import draw_check
from ...plots.emission import Emission
from ...plots.figure import FORMATS
from ...plots.flux_figures import TABLE_FIGURES
from ...plots.flux_table import read_table
from ...plots.map_figure import draw_map, save_map
from ...plots.panel import View
from ...plots.placement import place_vectors, read_cuts, read_step
from ...plots.vectors import COLUMNS, Vectors
from ...products.product import Cuts
from ...provenance.written import prefix_of
from .channel_text import channel_text
from .earlier_run import EarlierRun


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
            earlier = EarlierRun(p, reader, stack, log)
            files = [locate(p.view)[0]] if isinstance(p.view, str) and exists(p.view) else []
            check_targets(outputs.values(), [*reader.paths, *files], p.overwrite)
            counts = _write(p, earlier, paths, stack, log)
        for stage in stages.values():
            stage.publish()
    log.info(f"Wrote {', '.join(outputs.values())}")
    return {"outputs": outputs, **counts, "warnings": log.warnings, "version": __version__}


def draw(axes: Any, with_colour_bar: bool, p: Parameters, log: TaskLog) -> dict[str, Any]:
    """Draw the map onto a matplotlib Axes."""
    with ExitStack() as stack:
        earlier = EarlierRun(p, Reader(stack), stack, log)
        view, emission, cuts = _survey(p, earlier, stack, log)
        vectors = _vectors(p, earlier, view, emission, cuts, log)
        draw_map(axes, scene.scene_of(p, earlier, view, emission, cuts, vectors, log.warn), with_colour_bar)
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


def _write(
    p: Parameters, earlier: EarlierRun, paths: Mapping[str, str], stack: ExitStack, log: TaskLog
) -> dict[str, int]:
    view, emission, cuts = _survey(p, earlier, stack, log)
    only_check = p.kind == "check" and paths.keys() == {"plotfile"}
    vectors = None if only_check else _vectors(p, earlier, view, emission, cuts, log)
    if "plotfile" in paths and p.kind == "map":
        save_map(paths["plotfile"], scene.scene_of(p, earlier, view, emission, cuts, vectors, log.warn))
    elif "plotfile" in paths:
        _draw_check(paths["plotfile"], earlier, view)
    if vectors is None:
        return {"nvectors": 0, "step": read_step(p.step, view)}
    if "tablefile" in paths:
        write_csv(paths["tablefile"], COLUMNS, vectors.rows(view.unit.text))
    if "regionfile" in paths:
        Path(paths["regionfile"]).write_text(vectors.region_file(ds9=p.regionfile.lower().endswith(".reg")))
    return {"nvectors": len(vectors), "step": vectors.step}


def _survey(
    p: Parameters, earlier: EarlierRun, stack: ExitStack, log: TaskLog
) -> tuple[View, Emission, Cuts]:
    """Settle the view, and find the emission in it."""
    view = scene.view_of(earlier, _window(p, earlier, stack, log), _title(p, earlier))
    emission = scene.emission_in(earlier, view)
    if not np.isfinite(emission.maps["poli"]).any():
        log.warn(f"Channel {p.channel} of {earlier.name} holds no data here.")
    cuts = read_cuts(p, earlier, emission, log.warn)
    if p.kind == "map" and not (p.box or p.view):
        close = scene.closed_in(earlier, view, emission, cuts, p.background)
        if close.window != view.window:
            view, emission = close, scene.emission_in(earlier, close)
            y0, y1, x0, x1 = view.window
            log.info(
                f"All emission lies in box='{x0},{y0},{x1 - 1},{y1 - 1}'. view='all' shows the whole map."
            )
    return scene.with_origin(view, earlier, p.offsets, None), emission, cuts


def _window(p: Parameters, earlier: EarlierRun, stack: ExitStack, log: TaskLog) -> Window:
    if p.box and p.view:
        raise PolbiasError("box and view both choose the part to show. Give only one.")
    if p.box:
        return regions.from_box(p.box, Geometry(earlier.products.image, stack)).window
    if p.view and p.view != "all":
        return regions.from_region(p.view, Geometry(earlier.products.image, stack, log), "view").window
    return Window.of(earlier.shape)


def _title(p: Parameters, earlier: EarlierRun) -> str:
    if p.title:
        return str(p.title).strip()
    image = earlier.products.image
    place = channel_text(earlier.channel_axis, earlier.channel_on_axis)
    if image.channels > 1:
        place = f"{place} (channel {p.channel})" if place else f"channel {p.channel}"
    return ", ".join(filter(None, [image.file.object_name.strip(), place]))


def _vectors(
    p: Parameters, earlier: EarlierRun, view: View, emission: Emission, cuts: Cuts, log: TaskLog
) -> Vectors | None:
    if p.vectorscale == "none":
        return None
    if not earlier.products.has("pola"):
        raise PolbiasError(
            f"Vectors need {earlier.products.prefix}.pola from the same run as {earlier.name}. "
            "Repeat the run with both in products, or set vectorscale='none'."
        )
    return place_vectors(p, earlier, view, emission, cuts, log.warn)


def _draw_check(path: str, earlier: EarlierRun, view: View) -> None:
    assert earlier.replay is not None
    maps = earlier.maps(("poli", "rms"), view.window, view.stride)
    method = earlier.products.keyword("pbmethod") or "unknown method"
    before = np.where(np.isnan(maps["poli"]), np.nan, earlier.replay.uncorrected(view.window, view.stride))
    shown = {
        "Classical peak" if earlier.is_band else "Uncorrected": before,
        f"Corrected ({method})": maps["poli"],
    }
    sigma = maps.get("rms", np.full_like(maps["poli"], np.nan))
    draw_check(path, view, shown, sigma, earlier.replay.blank_sky(view.window, view.stride))
