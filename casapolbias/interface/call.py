"""One call of a task, whichever way it came in."""

from __future__ import annotations

import errno
from typing import Any, Callable, Iterable, Mapping

from ..errors import PolbiasError, suggest
from ..io.casa.log import TaskLog
from ..parameters import Parameters
from ..pipelines.polbias import task as polbias
from ..pipelines.polflux import task as polflux
from ..pipelines.polrm import task as polrm
from .schema import Task, load
from .values import checked

_FIXES = {
    errno.EFBIG: "Raise the limit with ulimit -f",
    errno.ENOSPC: "Free some space beside the outputs and in TMPDIR",
    errno.EDQUOT: "Free some space beside the outputs and in TMPDIR",
}


def _polplot(p: Parameters, log: TaskLog) -> dict[str, Any]:
    from ..pipelines.polplot import task as polplot  # only now, since it needs the plot extra

    return polplot.run(p, log)


_PIPELINES = {"polbias": polbias.run, "polflux": polflux.run, "polplot": _polplot, "polrm": polrm.run}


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
    """Check the arguments, and run the task's pipeline, or the given one, inside its frame in the log."""
    task = load(name)
    log = TaskLog(name)
    with log.framed():
        values = {key: checked(parameter, arguments[key]) for key, parameter in task.parameters.items()}
        log.state_call(values)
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
            fix = _FIXES.get(error.errno or 0, "Check the name and its permissions")
            raise PolbiasError(f"{where}{error.strerror or error}. {fix}.") from error
