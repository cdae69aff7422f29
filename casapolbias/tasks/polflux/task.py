"""The entry of `polflux`: it measures one field or a sample, writes the files and prints the tables."""

from __future__ import annotations

from contextlib import ExitStack
from typing import Any, Mapping, Sequence

from ...casa.tools import TaskLog
from ...errors import PolbiasError
from ...io.files import exists, resolve_name
from ...io.staging import check_targets, open_stage, output_names
from ...io.text import write_csv
from ...parameters import Parameters, read_rm_range
from .measurement import measure_field
from .printout import format_result, has_line
from .rm_table import write_rm_file
from .sample import find_sample, measure_sample

# Below the first, the interval of a faint net flux can be empty. The second is 6 σ.
_LOWEST_CONFIDENCE, _HIGHEST_CONFIDENCE = 0.65, 0.999999998
# A CSV file has these columns only if one of the parameters is set. A name stands for all that begin with it.
_COLUMNS_BY_PARAMETER = {
    ("catalog", "rings"): ("x", "y", "ra", "dec"),
    ("rings",): ("radius", "pitch", "qphi", "uphi"),
    ("lags",): ("dispersion",),
    ("sectors",): ("azimuth",),
    ("ibins",): ("i", "alpha", "slope"),
}
_LINE_COLUMNS = ("velocity", "integral", "iintegral")
_STRUCTURE_KEYS = ("lag", "value", "error", "lag_low", "lag_high", "intercept", "slope")


def run(p: Parameters, log: TaskLog) -> dict[str, Any]:
    """Measure the fluxes, print them, and return the task's result."""
    if not _LOWEST_CONFIDENCE <= p.confidence <= _HIGHEST_CONFIDENCE:
        raise PolbiasError(
            f"confidence={p.confidence:g} is not allowed. "
            f"Give a probability from {_LOWEST_CONFIDENCE} to {_HIGHEST_CONFIDENCE}, such as 0.95."
        )
    if p.tablefile and not p.channelrows:
        raise PolbiasError("With channelrows=False there are no rows for tablefile. Use bandfile instead.")
    outputs = output_names(p, ("tablefile", "bandfile", "rmtable"))
    read_rm_range(p.rmrange)  # refuses a bad range before any image is read

    with ExitStack() as stack:
        stages = {name: stack.enter_context(open_stage(path)) for name, path in outputs.items()}
        paths = {name: stage.path(outputs[name]) for name, stage in stages.items()}
        sample = find_sample(p)
        check_targets(outputs.values(), _input_paths(p, sample), p.overwrite)
        if sample:
            measurement = measure_sample(p, sample, outputs.values(), log)
        else:
            measurement = measure_field(p, outputs.values(), log)
        result = {**measurement.result, "outputs": outputs}
        if p.rmtable:
            write_rm_file(paths["rmtable"], measurement.rm_columns, log)
        if p.tablefile:
            rows = _add_structure(result["rows"], result.get("structure"))
            _write_table(paths["tablefile"], rows, p, has_line(result))
        if p.bandfile:
            _write_table(paths["bandfile"], result["band"], p, has_line(result))
        for stage in stages.values():
            stage.publish()
    log.show(format_result(result, p, measurement.has_rm, measurement.is_continuum))
    return result


def _input_paths(p: Parameters, sample: list[str]) -> list[str]:
    """The paths of the region files, the catalogue and a sample's images, which no table may replace."""
    regions = p.region if isinstance(p.region, list) else [p.region]
    names = (*regions, p.noiseregion, p.catalog, *sample)
    return [resolve_name(name)[0] for name in names if isinstance(name, str) and exists(name)]


def _write_table(path: str, rows: Sequence[Mapping[str, Any]], p: Parameters, is_line: bool) -> None:
    """Write the rows or the band as CSV, without the columns that do not apply to the call."""
    unused = {name for name in _LINE_COLUMNS if not is_line or all(row.get(name) is None for row in rows)}
    for parameters, columns in _COLUMNS_BY_PARAMETER.items():
        if all(p.get(name) in ("", []) for name in parameters):
            unused.update(columns)
    write_csv(path, [name for name in rows[0] if name.partition("_")[0] not in unused], rows)


def _add_structure(rows: list[dict[str, Any]], curves: list[dict[str, Any]] | None) -> list[dict[str, Any]]:
    """The rows with their structure functions, if any. Each list goes into one cell, for `polplot`."""

    def cell(value: Any) -> Any:
        return " ".join(f"{number:.5g}" for number in value) if isinstance(value, list) else value

    if not curves:
        return rows
    return [
        {**row, **{f"structure_{key}": cell(curve[key]) for key in _STRUCTURE_KEYS}}
        for row, curve in zip(rows, curves)
    ]
