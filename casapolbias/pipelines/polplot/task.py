"""`polplot`: figures and vector lists from the products of a run, or from a table of fluxes."""

from __future__ import annotations

import os
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Mapping

from ..._version import __version__
from ...errors import PolbiasError
from ...io.casa.log import TaskLog
from ...io.images.image import Reader, exists, locate
from ...io.output.staging import check_targets, output_names, staged
from ...io.output.tables import write_csv
from ...parameters import Parameters
from ...plots.figure import FORMATS
from ...plots.flux_figures import TABLE_FIGURES
from ...plots.flux_table import read_table
from ...plots.placement import read_step
from ...plots.vectors import COLUMNS
from ...provenance.written import prefix_of
from .sky_maps import SkyMaps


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
