"""A task as its XML file describes it, and the check of each value against that."""

from __future__ import annotations

import importlib
import os
import textwrap
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, Callable, Iterator, Mapping, NamedTuple, Sequence
from xml.etree import ElementTree

import numpy as np

from ..errors import PolbiasError, unknown_choice

TASKS = ("polbias", "polflux", "polplot", "polrm")
_PARSERS: dict[str, Callable[[str], Any]] = {"int": int, "double": float, "bool": lambda text: text == "True"}
# CASA's types, as an error message describes them.
_TYPE_NAMES = {
    "string": "text",
    "path": "a file name",
    "int": "a whole number",
    "double": "a number",
    "bool": "True or False",
    "record": "a region record",
    "stringVec": "a list of texts",
    "pathVec": "a list of file names",
    "intVec": "a list of whole numbers",
    "doubleVec": "a list of numbers",
}
_UNFIT = object()  # stands for a value that has none of the allowed types
_MAX_NUMBER = 1e300  # refuses infinity, and integers that no float holds


class Condition(NamedTuple):
    """A sub-parameter applies if the parameter `parent` equals `value`, or if it does not."""

    parent: str
    value: str
    equal: bool


@dataclass(frozen=True)
class Parameter:
    """One parameter of a task: its types, default, help and limits."""

    name: str
    types: tuple[str, ...]
    """CASA's names, such as 'double' and 'stringVec'."""
    default: Any
    summary: str
    description: str
    choices: tuple[str, ...]
    minimum: float | None
    must_exist: bool
    conditions: tuple[Condition, ...]
    is_rare: bool
    """Whether `inp` lists it only if it was changed, or if `showall` is set. It applies in any case."""

    def applies(self, values: Mapping[str, Any]) -> bool:
        """Whether it has an effect, given the values of all parameters. A sub-parameter may have none."""
        return not self.conditions or any(
            (str(values[parent]).strip().lower() == value) == equal
            for parent, value, equal in self.conditions
        )


@dataclass(frozen=True)
class Task:
    """A task with its parameters, in the order of the XML."""

    name: str
    category: str
    summary: str
    paragraphs: tuple[str, ...]
    parameters: Mapping[str, Parameter]
    returns: str
    example: str

    @property
    def defaults(self) -> dict[str, Any]:
        """The default of each parameter."""
        return {name: parameter.default for name, parameter in self.parameters.items()}

    @property
    def positional(self) -> list[str]:
        """The parameters that may be given by position: the input, and the output file if it comes next."""
        first, second, *_ = self.parameters
        return [first, second] if second.endswith("file") else [first]

    @property
    def required(self) -> list[str]:
        """The parameters that have no default."""
        return [name for name in self.positional if name != "plotfile"]


@lru_cache(maxsize=None)
def load_task(name: str) -> Task:
    """Read a task from its XML file."""
    folder = Path(str(importlib.import_module("casapolbias.task_xml").__file__)).parent
    [task] = ElementTree.parse(folder / f"{name}.xml").getroot()
    parameters = [_read_parameter(element, task) for element in task.iterfind("{*}input/{*}param")]
    return Task(
        name=name,
        category=task.attrib["category"],
        summary=_text(task, "shortdescription"),
        paragraphs=tuple(
            " ".join(text.split()) for text in task.findtext("{*}description", "").split("\n\n")
        ),
        parameters={parameter.name: parameter for parameter in parameters},
        returns=_text(task, "returns"),
        example=textwrap.dedent(task.findtext("{*}example", "")).strip(),
    )


def _text(element: ElementTree.Element, tag: str) -> str:
    return " ".join(element.findtext(f"{{*}}{tag}", "").split())


def _read_parameter(element: ElementTree.Element, task: ElementTree.Element) -> Parameter:
    name = element.attrib["name"]
    types = tuple(str(kind.text) for kind in element.iterfind("{*}type")) or (element.attrib["type"],)
    [value] = element.iterfind("{*}value")
    kind = value.get("type", types[0])
    default = [item.text for item in value] if kind == "vector" else _PARSERS.get(kind, str)(value.text or "")
    minimum = element.findtext("{*}allowed/{*}value[@range='min']")
    conditions = [
        Condition(when.attrib["param"], case.attrib["value"], not case.tag.endswith("notequals"))
        for when in task.iterfind("{*}input/{*}constraints/{*}when")
        for case in when
        if case.find(f"{{*}}default[@param='{name}']") is not None
    ]
    return Parameter(
        name=name,
        types=types,
        default=default,
        summary=_text(element, "shortdescription"),
        description=_text(element, "description"),
        choices=tuple(str(item.text) for item in element.iterfind("{*}allowed[@kind='enum']/{*}value")),
        minimum=None if minimum is None else float(minimum),
        must_exist=element.get("mustexist") == "true",
        conditions=tuple(each for each in conditions if each.parent != "showall"),
        is_rare=any(each.parent == "showall" for each in conditions),
    )


def to_builtin(value: Any) -> Any:
    """Convert paths and numpy's types to Python's own, and quantities to text such as '12.0 arcsec'."""
    if isinstance(value, (os.PathLike, bytes)):
        return os.fsdecode(value)
    if isinstance(value, dict) and value.keys() == {"value", "unit"}:
        return _with_unit(to_builtin(value["value"]), value["unit"])
    if hasattr(value, "unit") and hasattr(value, "value"):
        return _with_unit(to_builtin(value.value), value.unit)
    if isinstance(value, (np.ndarray, np.generic)):
        return to_builtin(value.tolist())
    if isinstance(value, (list, tuple, range, Iterator)):
        return [to_builtin(item) for item in value]
    return value


def is_dask_client(value: Any) -> bool:
    """Whether a value is a Dask client. Its attributes tell, so that Dask need not be installed."""
    return all(hasattr(value, name) for name in ("submit", "nthreads", "scheduler"))


def check_value(parameter: Parameter, given: Any) -> Any:
    """Convert a user's value to one of the parameter's types or choices, or refuse it.

    None gives the default, and so does an empty text or list unless the parameter has choices.
    """
    if parameter.name == "parallel" and is_dask_client(given):
        return given
    value = to_builtin(given)
    if value is None or (isinstance(value, (str, list)) and not value and not parameter.choices):
        return to_builtin(parameter.default)
    if parameter.choices:
        return _check_choices(parameter, value)
    # A parameter with a minimum allows text only as its empty default.
    types = [kind for kind in parameter.types if parameter.minimum is None or kind != "string"]
    result = _convert_list(value, types) if isinstance(value, list) else _convert(value, types)
    if result is _UNFIT or (parameter.minimum is not None and result < parameter.minimum):
        *others, last = (_TYPE_NAMES[kind] for kind in types)
        allowed = f"{', '.join(others)} or {last}" if others else last
        bound = "" if parameter.minimum is None else f" from {parameter.minimum:g}"
        shown = " ".join(repr(given).split())
        shown = shown if len(shown) <= 80 else f"{shown[:77]}..."
        raise PolbiasError(f"{parameter.name}={shown} is not allowed. Give {allowed}{bound}.")
    return result


def _with_unit(value: Any, unit: Any) -> Any:
    if isinstance(value, list):
        return [_with_unit(item, unit) for item in value]
    return f"{value!r} {unit}" if str(unit) else value


def _check_choices(parameter: Parameter, value: Any) -> Any:
    several = parameter.types[0].endswith("Vec")
    items = value if several and isinstance(value, list) else [value]
    names = [name for item in items for name in str(item).lower().replace(",", " ").split()]
    for name in names:
        if name not in parameter.choices:
            raise unknown_choice(parameter.name, name if several else value, parameter.choices)
    if not names or (len(names) > 1 and not several):
        raise unknown_choice(parameter.name, value, parameter.choices)
    return names if several else names[0]


def _convert_list(values: list[Any], types: Sequence[str]) -> Any:
    kinds = [kind[:-3] for kind in types if kind.endswith("Vec")]
    if "string" in kinds and "record" in types:
        kinds.append("record")
    # None and NaN are allowed among numbers, since they mark the sigma of a channel without data.
    items = [
        None if str(value) in ("None", "nan") and "double" in kinds else _convert(value, kinds)
        for value in values
    ]
    if all(item is not _UNFIT for item in items):
        return items
    # A list of quantities has become a list of texts, which the task reads as one text with commas.
    is_text = {"string", "doubleVec"} <= set(types) and all(isinstance(value, str) for value in values)
    return _convert(",".join(values), types) if is_text else _UNFIT


def _convert(value: Any, types: Sequence[str]) -> Any:
    if isinstance(value, str):
        if "bool" in types and value.lower() in ("true", "false"):
            return value.lower() == "true"
        if "string" in types or "path" in types:
            return _UNFIT if "\0" in value else value
        try:
            value = float(value)
        except ValueError:
            return _UNFIT
    if isinstance(value, dict):
        return value if "record" in types else _UNFIT
    if not isinstance(value, (int, float)) or not abs(value) < _MAX_NUMBER:
        return _UNFIT
    if "bool" in types and value in (0, 1):
        return bool(value)
    if isinstance(value, bool):
        return _UNFIT
    if "int" in types and value == int(value):
        return int(value)
    return float(value) if "double" in types else _UNFIT
