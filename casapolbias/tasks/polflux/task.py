"""`polflux`: flux densities in regions, at the positions of a catalogue, or in rings."""

from __future__ import annotations

from contextlib import ExitStack
from typing import Any, Mapping, Sequence

from ...casa.tools import TaskLog
from ...errors import PolbiasError
from ...io.files import exists, locate
from ...io.staging import check_targets, output_names, staged
from ...io.text import write_csv
from ...parameters import Parameters, read_rm_range
from . import rm_table
from .measurement import Measurement, measure
from .printout import printout
from .sample import measure_sample, sample_of
from .table import COLUMNS

# The CSV files of `polflux`. Each holds the columns that apply to its call.

# The beginnings of the columns that need one of some parameters.
_NEEDING = {
    ("catalog", "rings"): ("x", "y", "ra", "dec"),
    ("rings",): ("radius", "pitch", "qphi", "uphi"),
    ("lags",): ("dispersion",),
    ("sectors",): ("azimuth",),
    ("ibins",): ("i", "alpha", "slope"),
}
_OF_A_CURVE = ("lag", "value", "error", "lag_low", "lag_high", "intercept", "slope")
_OF_A_LINE = ("velocity", "integral", "iintegral")


def write_table(
    path: str, rows: Sequence[Mapping[str, Any]], p: Parameters, curves: Sequence[Mapping[str, Any]] = ()
) -> None:
    """Write the rows or the band. What the band alone has stands after its angle.

    `curves` is the result's `structure`, whose lists go into single cells for `polplot`.
    """
    unused = {
        stem
        for needs, stems in _NEEDING.items()
        if all(p.get(n) in ("", []) for n in needs)
        for stem in stems
    }
    unused |= {name for name in _OF_A_LINE if all(row.get(name) is None for row in rows)}
    order = list(COLUMNS)
    names = [name for name in rows[0] if name.partition("_")[0] not in unused]
    names.sort(key=lambda name: order.index(name if name in order else "angle_error"))
    if curves:
        more = [{f"structure_{key}": _cell(curve[key]) for key in _OF_A_CURVE} for curve in curves]
        names, rows = [*names, *more[0]], [{**row, **own} for row, own in zip(rows, more)]
    write_csv(path, names, rows)


def _cell(value: Any) -> Any:
    return " ".join(f"{each:.5g}" for each in value) if isinstance(value, list) else value


# Below the first, the interval of a short vector can be empty. The second is 6 σ.
_CONFIDENCES = (0.65, 0.999999998)


def run(p: Parameters, log: TaskLog) -> dict[str, Any]:
    """Measure the fluxes, print them, and return the task's result."""
    if not _CONFIDENCES[0] <= p.confidence <= _CONFIDENCES[1]:
        raise PolbiasError(
            f"confidence={p.confidence:g} is not allowed. "
            f"Give a probability from {_CONFIDENCES[0]} to {_CONFIDENCES[1]}, such as 0.95."
        )
    outputs = _outputs(p)
    read_rm_range(p.rmrange)

    def of_one_image(name: str, own_log: TaskLog) -> Measurement:
        return measure(
            Parameters(**{**vars(p), "imagename": name}), outputs.values(), own_log, in_sample=True
        )

    with ExitStack() as stack:
        stages = {name: stack.enter_context(staged(path)) for name, path in outputs.items()}
        paths = {name: stage.path(outputs[name]) for name, stage in stages.items()}
        sample = sample_of(p)
        check_targets(outputs.values(), _other_inputs(p, sample), p.overwrite)
        done = measure_sample(sample, of_one_image, log) if sample else measure(p, outputs.values(), log)
        result = {**done.result, "outputs": outputs}
        if p.rmtable:
            rm_table.write(paths["rmtable"], done.rm_columns, log)
        if p.tablefile:
            write_table(paths["tablefile"], result["rows"], p, result.get("structure", ()))
        if p.bandfile:
            write_table(paths["bandfile"], result["band"], p)
        for stage in stages.values():
            stage.publish()
    log.show(printout(result, p.confidence, done.has_rms, done.is_continuum))
    return result


def _outputs(p: Parameters) -> dict[str, str]:
    if p.tablefile and not p.channelrows:
        raise PolbiasError("With channelrows=False there are no rows for tablefile. Use bandfile instead.")
    return output_names(p, ("tablefile", "bandfile", "rmtable"))


def _other_inputs(p: Parameters, sample: list[str]) -> list[str]:
    """The paths of the region files, the catalogue and a sample's images, which no table may replace."""
    names = (*(p.region if isinstance(p.region, list) else [p.region]), p.noiseregion, p.catalog, *sample)
    return [locate(name)[0] for name in names if isinstance(name, str) and exists(name)]
