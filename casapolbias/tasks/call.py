"""Checks the arguments of a task and runs it, for calls from Python, the CASA prompt and the shell."""

from __future__ import annotations

import errno
from functools import partial
from os import PathLike
from typing import Any, Callable, Iterable, Mapping

from ..casa.schema import Task, check_value, load_task
from ..casa.tools import TaskLog
from ..errors import PolbiasError, suggest
from ..parameters import Parameters
from . import polbias, polrm
from .polflux import task as polflux

_OS_ERROR_ADVICE = {
    errno.EFBIG: "Raise the limit with ulimit -f",
    errno.ENOSPC: "Free some space beside the outputs and in TMPDIR",
    errno.EDQUOT: "Free some space beside the outputs and in TMPDIR",
}
_FILE_PARAMETERS = ("plotfile", "kind", "tablefile", "regionfile", "overwrite")  # not for `polplot_axes`


def _run_polplot(p: Parameters, log: TaskLog) -> dict[str, Any]:
    from .polplot import task as polplot  # it needs the plot extra, which the other tasks do not

    return polplot.run(p, log)


_PIPELINES = {"polbias": polbias.run, "polflux": polflux.run, "polplot": _run_polplot, "polrm": polrm.run}


class UnknownParameter(PolbiasError, TypeError):
    """Python raises a TypeError for an unknown keyword, and callers may expect one."""


def check_names(task: Task, names: Iterable[str]) -> None:
    """Refuse a parameter that the task does not have, and suggest the nearest."""
    for name in names:
        if name not in task.parameters:
            raise UnknownParameter(
                f"{task.name} has no parameter {name!r}.{suggest(name, task.parameters)} "
                f"It takes {', '.join(task.parameters)}."
            )


def call(
    name: str, arguments: Mapping[str, Any], pipeline: Callable[..., Any] | None = None
) -> dict[str, Any]:
    """Check the arguments, run the task `name` between CASA's usual log lines, and return its result.

    `arguments` has a value for each parameter. A `pipeline` runs in place of the task's own.
    """
    task = load_task(name)
    log = TaskLog(name)
    with log.log_task():
        values = {key: check_value(parameter, arguments[key]) for key, parameter in task.parameters.items()}
        log.log_call(values)
        for key in task.required:
            if values[key] == "":
                raise PolbiasError(f"{key} is not set. {task.parameters[key].description}")
        for key, parameter in task.parameters.items():
            if not parameter.applies(values) and values[key] != parameter.default:
                parent = parameter.conditions[0].parent
                log.warn(f"{key} has no effect with {parent}={values[parent]!r}.")
                values[key] = parameter.default
        try:
            return (pipeline or _PIPELINES[name])(Parameters(**values), log)
        except OSError as error:
            where = f"{error.filename}: " if error.filename else ""
            fix = _OS_ERROR_ADVICE.get(error.errno or 0, "Check the name and its permissions")
            raise PolbiasError(f"{where}{error.strerror or error}. {fix}.") from error


def polplot_axes(axes: Any, prefix: str | PathLike, *, colorbar: bool = True, **options: Any) -> Any:
    """Draw the map of `polplot` onto a matplotlib Axes, and return that.

    Parameters
    ----------
    axes
        A plain Axes, or a WCSAxes. Afterwards its data coordinates are the pixels of the products, counted
        from 0, and `axes.coords` holds the sky coordinates' ticks and labels, as on any WCSAxes.
        But a WCSAxes that already shows something, or an Axes with an earlier map, keeps its coordinates,
        limits and labels. `background='none'` leaves its image uncovered.
    prefix
        The outfile of a `polbias` or `polrm` run.
    colorbar
        Whether to put a colour bar beside it. The image for a bar of your own is `axes.images[-1]`.
    options
        Any parameters of `polplot` that shape the map, such as `channel`, `view` and `colorrange`.
    """
    from .polplot import task as polplot  # it needs the plot extra, which the other tasks do not

    task = load_task("polplot")
    check_names(task, options)
    if not hasattr(axes, "imshow"):
        raise PolbiasError(
            f"axes is of the type {type(axes).__name__}. Give one matplotlib Axes, then the prefix."
        )
    for name in _FILE_PARAMETERS:
        if name in options:
            raise PolbiasError(f"polplot_axes only draws a map, so it takes no {name}. Use polplot for that.")
    call("polplot", {**task.defaults, "prefix": prefix, **options}, partial(polplot.draw, axes, colorbar))
    return axes
